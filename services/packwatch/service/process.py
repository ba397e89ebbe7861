"""The service as a process: logging, signals and the event loop."""

import asyncio
import gc
import logging
import signal
import sys
import time
from collections.abc import Callable, Collection

import scipy.ndimage  # the methods would load these at first use, and stall a batch
import scipy.optimize  # noqa: F401
import uvloop

from packwatch.config import Settings
from packwatch.service.roles import Role
from packwatch.service.runner import running

log = logging.getLogger("packwatch")

# A batch makes tens of thousands of short-lived objects and no cycles. At the default threshold
# the collector would walk them many times over.
_GC_THRESHOLD = 100_000
# The event loop waits this long for a refit's thread after each read, write and array operation.
_SWITCH_INTERVAL_S = 0.0002


def run(
    settings: Settings, roles: Collection[Role], read: Callable[[], Settings] | None = None
) -> None:
    """Serve until SIGTERM or SIGINT. On SIGHUP, take up the settings that `read` then gives."""
    logging.Formatter.converter = time.gmtime
    logging.basicConfig(format="%(asctime)sZ %(levelname)s %(name)s: %(message)s")
    log.setLevel(settings.log_level.upper())
    # aiokafka logs each failed attempt to reach a broker; readiness says so once.
    quiet = logging.INFO if settings.log_level == "debug" else logging.CRITICAL
    logging.getLogger("aiokafka").setLevel(quiet)
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    gc.freeze()
    gc.set_threshold(_GC_THRESHOLD)
    uvloop.run(_serve(settings, roles, read or (lambda: settings)))


async def _serve(settings: Settings, roles: Collection[Role], read: Callable[[], Settings]) -> None:
    signals: asyncio.Queue[int] = asyncio.Queue()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, signals.put_nowait, number)
    async with running(settings, roles) as service:
        log.info("serving %s at %s", ", ".join(sorted(roles)), service.url)
        while await signals.get() == signal.SIGHUP:
            await service.reloader.reload(read)
        log.info("draining")
    log.info("stopped")
