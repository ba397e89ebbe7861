"""Runs a command's work so that Ctrl-C, SIGTERM and a closed terminal all end it tidily."""

import signal
from collections.abc import Coroutine

INTERRUPTED = 130  # the exit status of work that was cut short


def run_until_stopped(work: Coroutine[None, None, None]) -> bool:
    """True if the work ran to its end, false if a signal cancelled it."""
    import asyncio

    async def supervise() -> bool:
        task = asyncio.create_task(work)

        def stop() -> None:
            # A second signal must not cut the clean-up short.
            if not task.cancelling():
                task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                asyncio.get_running_loop().add_signal_handler(number, stop)
        try:
            await task
        except asyncio.CancelledError:
            return False
        return True

    return asyncio.run(supervise())
