"""An in-process view of the whole fleet, kept up to date from Redis.

A refresh reads every pulse, and the digest, alerts and outlook only of the packs that changed.
It works a few shards and a few packs at a time, because ingest shares the event loop.
"""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Sequence

from pydantic import ValidationError

from packwatch.health.alert import Alert
from packwatch.store.connection import STORE_ERRORS, Store
from packwatch.store.fleet_rows import PackRow, alert_key, pack_row, parse_alerts
from packwatch.store.fleet_snapshot import AlertFilter, Fleet
from packwatch.store.fleet_table import ShardTable
from packwatch.store.keys import SHARDS, shard_of
from packwatch.store.typed import Typed

log = logging.getLogger(__name__)

# A refresh costs in proportion to the fleet, so a snapshot is reused in that proportion too: a
# small fleet reads its own writes, and no fleet is more than MAX_AGE_S behind.
MAX_AGE_S = 1.0
REUSE_S_PER_PACK = 1e-4
# Keeps the backlog of changes short while nobody asks.
WARM_INTERVAL_S = 30.0
SHARDS_AT_ONCE = 8
PACKS_AT_ONCE = 32


class FleetView:
    """All methods raise the store's errors while Redis is away."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._shards = [_ShardView(store, shard) for shard in range(SHARDS)]
        self._lock = asyncio.Lock()
        self._fleet: Fleet | None = None
        self._good_until_s = -math.inf

    async def snapshot(self) -> Fleet:
        """The fleet as it was at most a second before this call."""
        asked_s = time.monotonic()
        async with self._lock:
            if self._fleet is None or asked_s > self._good_until_s:
                started_s = time.monotonic()
                self._fleet = await self._refresh()
                reuse_s = min(MAX_AGE_S, REUSE_S_PER_PACK * len(self._fleet))
                self._good_until_s = started_s + reuse_s
            return self._fleet

    async def alerts(self, wanted: AlertFilter, offset: int, limit: int) -> tuple[list[Alert], int]:
        """A page of the matching alerts, read afresh, and how many match in all."""
        fleet = await self.snapshot()
        places, total = await asyncio.to_thread(fleet.alerts, wanted, offset, limit)
        pipeline = self._store.redis.pipeline(transaction=False)
        for pack_id in {place.pack_id for place in places}:
            pipeline.hget(self._store.keys.alerts(shard_of(pack_id)), pack_id)
        stored = await pipeline.execute()

        def pick() -> list[Alert]:
            found = dict.fromkeys(places)
            for alerts_json in filter(None, stored):
                for alert in parse_alerts(alerts_json):
                    if (place := (alert.pack_id, alert_key(alert.id))) in found:
                        found[place] = alert
            return [alert for alert in found.values() if alert]

        return await asyncio.to_thread(pick), total

    async def outcomes(self) -> Counter[tuple[str, str]]:
        """How many alerts of each type have each outcome."""
        return await Typed(self._store).tallies()

    async def keep_warm(self) -> None:
        """Refresh now and then until cancelled, so that no request has to load the fleet."""
        while True:
            try:
                await self.snapshot()
            except STORE_ERRORS as error:
                log.debug("fleet view not refreshed: %s", type(error).__name__)
            await asyncio.sleep(WARM_INTERVAL_S)

    async def _refresh(self) -> Fleet:
        for first in range(0, SHARDS, SHARDS_AT_ONCE):
            group = self._shards[first : first + SHARDS_AT_ONCE]
            # Every shard must have stopped before the lock is released, also when one fails.
            outcomes = await asyncio.gather(*(s.refresh() for s in group), return_exceptions=True)
            for outcome in outcomes:
                if outcome is not None:
                    raise outcome
        return Fleet([s.table for s in self._shards], [s.pulses for s in self._shards])


class _ShardView:
    def __init__(self, store: Store, shard: int) -> None:
        self._store = store
        self._shard = shard
        self._rows: dict[bytes, PackRow] = {}
        self._newest_ms = -1  # the newest change that has been applied
        self._since_ms = 0
        self.table = ShardTable.of([])
        self.pulses: dict[bytes, bytes] = {}

    async def refresh(self) -> None:
        """Change nothing until all has been read, so that failing or being cancelled is safe."""
        keys = self._store.keys
        pipeline = self._store.redis.pipeline(transaction=False)
        pipeline.zrange(keys.changes(self._shard), -1, -1, withscores=True)
        pipeline.zrangebyscore(keys.changes(self._shard), self._since_ms, "+inf")
        pipeline.hgetall(keys.pulses(self._shard))
        newest, changed, pulses = await pipeline.execute()

        newest_ms = int(newest[0][1]) if newest else -1
        unread = {id_bytes for id_bytes in changed if id_bytes in pulses}
        erased: set[bytes] = set()
        if pulses.keys() != self.pulses.keys():
            unread |= pulses.keys() - self.pulses.keys()
            erased = self.pulses.keys() - pulses.keys()
        # Time runs backwards when Redis was wiped or rolled back: then nothing known is trusted.
        if newest_ms < self._newest_ms:
            unread = set(pulses)
        fresh = await self._read(list(unread))

        if fresh or erased:
            stale = [self._rows.pop(name) for name in unread | erased if name in self._rows]
            self._rows.update((row.id_bytes, row) for row in fresh)
            self.table = self.table.replacing(stale, fresh)
        self.pulses = pulses
        # More may have changed within the newest millisecond, so it is read a second time.
        self._since_ms = newest_ms + (newest_ms == self._newest_ms)
        self._newest_ms = newest_ms

    async def _read(self, ids: Sequence[bytes]) -> list[PackRow]:
        keys = self._store.keys
        rows: list[PackRow] = []
        for first in range(0, len(ids), PACKS_AT_ONCE):
            some = ids[first : first + PACKS_AT_ONCE]
            pipeline = self._store.redis.pipeline(transaction=False)
            pipeline.hmget(keys.digests(self._shard), some)
            pipeline.hmget(keys.alerts(self._shard), some)
            # Cluster pipelines refuse mget(), though these keys share a slot.
            pipeline.execute_command("MGET", *(keys.outlook(name.decode()) for name in some))
            rows += map(self._row, some, *await pipeline.execute())
        return rows

    def _row(
        self, id_bytes: bytes, digest: bytes | None, alerts: bytes | None, outlook: bytes | None
    ) -> PackRow:
        try:
            return pack_row(id_bytes, digest, alerts, outlook, self._rows.get(id_bytes))
        except ValidationError:
            log.warning("pack %r is listed without figures: its records are unreadable", id_bytes)
            return pack_row(id_bytes)
