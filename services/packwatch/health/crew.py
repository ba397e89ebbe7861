"""Processes that take jobs off this one's hands.

Unlike with an executor, no job is promised to a process before that is free to begin it. So nothing
waits for a process to start, and the caller can do whatever is left.
"""

import multiprocessing
import signal
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

Result = TypeVar("Result")


class Crew:
    """Jobs and their results must pickle. A job done elsewhere changes nothing here."""

    def __init__(self) -> None:
        self._waiting: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        self._processes: list[BaseProcess] = []

    def __len__(self) -> int:
        return len(self._processes)

    def hire(self, prepare: Callable[[], None]) -> None:
        """Start a process. It calls `prepare`, and so imports its module, before any job."""
        # Forking is unsafe here, where the progress bar has a thread.
        context = multiprocessing.get_context("spawn")
        near, far = context.Pipe()
        process = context.Process(target=_work, args=(far, prepare), daemon=True)
        # It inherits the mask and so leaves Ctrl-C to this one. The tracker's start clears masks.
        resource_tracker.ensure_running()
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            with far:
                process.start()
            self._processes.append(process)
            threading.Thread(target=self._supply, args=(near,), daemon=True).start()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    def dismiss(self) -> None:
        for process in self._processes:
            process.kill()
            self._waiting.put(None)
        while self._processes:
            self._processes.pop().join()

    def offer(self, job: Callable[[], Result]) -> Future[Result]:
        future: Future[Result] = Future()
        self._waiting.put((job, future))
        return future

    def finish(self, offered: Iterable[Future[Result]]) -> list[Result]:
        """Do here what no process has begun, and what one failed at or died of."""
        self._do_waiting()
        return [
            lost.job() if isinstance(lost := future.exception(), _Lost) else future.result()
            for future in offered
        ]

    def _do_waiting(self) -> None:
        with suppress(Empty):
            while True:
                if waiting := self._waiting.get_nowait():
                    job, future = waiting
                    future.set_result(job())

    def _supply(self, pipe: Connection) -> None:
        with pipe, suppress(EOFError, OSError):
            pipe.recv()
            while waiting := self._waiting.get():
                job, future = waiting
                try:
                    pipe.send(job)
                    future.set_result(pipe.recv())
                except Exception:
                    future.set_exception(_Lost(job))
                    return


class _Lost(Exception):
    def __init__(self, job: Callable[[], Any]) -> None:
        self.job = job


def _work(pipe: Connection, prepare: Callable[[], None]) -> None:
    """Once the parent has ended, however it did, this ends with the job in hand."""
    prepare()
    with suppress(EOFError, OSError):
        pipe.send(None)
        while True:
            pipe.send(pipe.recv()())
