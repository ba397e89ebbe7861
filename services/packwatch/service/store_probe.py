"""Whether Redis takes writes."""

import asyncio

from packwatch.store.connection import STORE_ERRORS, Store
from packwatch.stream.readiness import Readiness

PROBE_S = 0.5
TIMEOUT_S = 3.0


async def probe_store(store: Store, readiness: Readiness) -> None:
    try:
        async with asyncio.timeout(TIMEOUT_S):
            await store.try_writing()
    except STORE_ERRORS as error:
        readiness.failed("redis", error)
    else:
        readiness.working("redis")


async def keep_probing(store: Store, readiness: Readiness) -> None:
    while True:
        await asyncio.sleep(PROBE_S)
        await probe_store(store, readiness)
