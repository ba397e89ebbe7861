"""Waiting for Redis's replicas before a step that cannot be taken back.

A primary acknowledges a write before its replicas have it, so a failover can undo it. That is
harmless while its source still exists. So Kafka's offsets are committed, outbox entries removed
and HTTP senders answered only once every connected replica has the writes.
"""

import asyncio
import contextlib
import re
import time
from collections.abc import AsyncIterator
from typing import Any, NamedTuple

from redis.exceptions import RedisError, ResponseError

from packwatch.store.clients import follow_sentinels
from packwatch.store.connection import Store

# For steps that are tried again anyway, and hold up alerts while they wait.
BRIEFLY_S = 0.5
_LOOK_MS = 2
_LONGEST_LOOK_MS = 100


class NotReplicated(RedisError):
    """The writes were made, but may not last. Making them again is safe."""


class _Primary(NamedTuple):
    history: str  # changes whenever writes may have been undone; empty once it is demoted
    written: int
    replicated: list[int]  # how far each connected replica has come


@contextlib.asynccontextmanager
async def replicated(store: Store, within_s: float = BRIEFLY_S) -> AsyncIterator[None]:
    """Leave the block once all that was written or read in it would outlast a failover.

    Raises `NotReplicated` if a replica lags or a failover came between, and the store's errors.
    """
    if not store.waits_for_replicas:
        yield
        return
    before = await _primaries(store)
    yield
    await follow_sentinels(store.redis)
    after = await _primaries(store)
    if _histories(after) != _histories(before):
        raise NotReplicated("Redis has failed over")
    await asyncio.gather(*(_await_replicas(store, *each, within_s) for each in after))


def _histories(primaries: list[tuple[Any, _Primary]]) -> set[str]:
    return {primary.history for _, primary in primaries}


async def _primaries(store: Store) -> list[tuple[Any, _Primary]]:
    nodes = [None]
    if store.is_cluster:
        await store.redis.initialize()
        nodes = store.redis.get_primaries()
    return list(zip(nodes, await asyncio.gather(*(_ask(store, n) for n in nodes)), strict=True))


async def _await_replicas(store: Store, node: Any, then: _Primary, within_s: float) -> None:
    now, look_ms, deadline_s = then, _LOOK_MS, time.monotonic() + within_s
    while any(offset < then.written for offset in now.replicated):
        if time.monotonic() > deadline_s:
            raise NotReplicated(f"a replica of Redis is over {within_s:g} s behind")
        # WAIT vouches only for its own connection's writes. Asked for more replicas than there
        # are, it makes them all report now instead of within a second.
        try:
            await _call(store, node, "WAIT", len(now.replicated) + 1, look_ms)
        except ResponseError:
            await asyncio.sleep(look_ms / 1000)
        now, look_ms = await _ask(store, node), min(2 * look_ms, _LONGEST_LOOK_MS)
        if now.history != then.history:
            raise NotReplicated("Redis has failed over")


async def _ask(store: Store, node: Any) -> _Primary:
    try:
        facts = await _call(store, node, "INFO", "replication")
    except ResponseError as error:
        if str(error).startswith("BUSY"):
            raise
        facts = {}  # this user may not ask, which `packwatch check` tells
    if facts.get("role") == "slave":
        return _Primary("", 0, [])
    replicas = [each for name, each in facts.items() if re.fullmatch(r"slave\d+", name)]
    return _Primary(
        str(facts.get("master_replid")),
        facts.get("master_repl_offset", 0),
        [r["offset"] for r in replicas if "offset" in r and r["state"] == "online"],
    )


async def _call(store: Store, node: Any, *words: object) -> Any:
    return await store.redis.execute_command(*words, **({"target_nodes": node} if node else {}))
