"""The reading side of the outbox, and of the alerts that it tells about."""

from collections.abc import AsyncIterator, Sequence
from itertools import groupby
from typing import NamedTuple

from pydantic import TypeAdapter

from packwatch.health.alert import Alert
from packwatch.store.connection import Store
from packwatch.store.keys import SHARDS, shard_of

ENTRIES_PER_SHARD = 32
_ALERTS = TypeAdapter(list[Alert])


class Entry(NamedTuple):
    shard: int
    id: bytes
    body: bytes  # `AlertEvent` JSON


class Outbox:
    """The streams that commits add to. An entry stays until it is in every receiver's queue."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._shards = {store.keys.outbox(shard).encode(): shard for shard in range(SHARDS)}

    async def oldest(self, count: int = ENTRIES_PER_SHARD) -> list[Entry]:
        """The first entries of every shard, each shard's in order."""
        redis = self._store.redis
        if self._store.is_cluster:
            pipeline = redis.pipeline()
            for key in self._shards:
                pipeline.xrange(key, count=count)
            streams = zip(self._shards, await pipeline.execute(), strict=True)
        else:
            streams = await redis.xread(dict.fromkeys(self._shards, "0"), count)
        return [
            Entry(self._shards[key], entry_id, fields.get(b"event", b""))
            for key, entries in streams
            for entry_id, fields in entries
        ]

    async def remove(self, entries: Sequence[Entry]) -> None:
        pipeline = self._store.redis.pipeline(transaction=False)
        for shard, group in groupby(entries, lambda entry: entry.shard):
            pipeline.xdel(self._store.keys.outbox(shard), *(entry.id for entry in group))
        await pipeline.execute()


async def stored_alerts(store: Store, pack_id: str) -> list[Alert]:
    """A pack's alerts as they stand now."""
    stored = await store.redis.hget(store.keys.alerts(shard_of(pack_id)), pack_id)
    return _ALERTS.validate_json(stored) if stored else []


async def firing_alerts(store: Store) -> AsyncIterator[list[Alert]]:
    """Every firing alert of the fleet, a few packs' at a time."""
    for shard in range(SHARDS):
        cursor = None
        while cursor != 0:
            cursor, packs = await store.redis.hscan(
                store.keys.alerts(shard), cursor or 0, count=200
            )
            yield [
                alert
                for stored in packs.values()
                if b'"firing"' in stored  # most histories are all resolved, and need no parsing
                for alert in _ALERTS.validate_json(stored)
                if alert.status == "firing" and not alert.withheld
            ]
