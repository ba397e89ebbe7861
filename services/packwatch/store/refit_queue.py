"""The packs that await a refit. Any worker may take one; if it dies, another does later."""

from typing import NamedTuple

from packwatch.health.report import Outlook
from packwatch.store.connection import Store
from packwatch.store.keys import SHARDS, shard_of
from packwatch.store.outlooks import stored_outlook
from packwatch.store.scripts import Script

LEASE_MS = 30_000

_NOW_MS = "local t = redis.call('TIME'); local now = t[1] * 1000 + math.floor(t[2] / 1000)\n"
_CLAIM = Script(
    _NOW_MS
    + """
local found = redis.call('ZRANGEBYSCORE', KEYS[1], '-inf', now, 'LIMIT', 0, 1)
if not found[1] then return false end
redis.call('ZADD', KEYS[1], now + ARGV[1], found[1])
return {found[1], now + ARGV[1]}
"""
)
# A pack that is not due was erased, or refitted by a later worker. One whose score has changed
# became due again meanwhile, and stays so.
_FINISH = Script(
    _NOW_MS
    + """
local score = redis.call('ZSCORE', KEYS[1], ARGV[1])
if not score then return 0 end
if ARGV[3] == '' then redis.call('DEL', KEYS[3]) else redis.call('SET', KEYS[3], ARGV[3]) end
redis.call('ZADD', KEYS[2], now, ARGV[1])
if tonumber(score) == tonumber(ARGV[2]) then redis.call('ZREM', KEYS[1], ARGV[1]) end
return 1
"""
)


class Claim(NamedTuple):
    pack_id: str
    until_ms: int


class RefitQueue:
    def __init__(self, store: Store) -> None:
        self._redis, self._keys = store.redis, store.keys

    async def sizes(self) -> list[int]:
        """How many packs wait in each shard, those in hand included."""
        pipeline = self._redis.pipeline(transaction=False)
        for shard in range(SHARDS):
            pipeline.zcard(self._keys.due(shard))
        sizes: list[int] = await pipeline.execute()
        return sizes

    async def claim(self, shard: int) -> Claim | None:
        """The pack that has waited longest."""
        found = await _CLAIM(self._redis, [self._keys.due(shard)], LEASE_MS)
        return Claim(found[0].decode(), found[1]) if found else None

    async def note_unpublished(self, pack_id: str) -> None:
        await self._redis.sadd(self._keys.shared("unpublished"), pack_id)

    async def retry_unpublished(self, count: int) -> None:
        """Queue some of the packs whose report did not reach the assessments topic."""
        key = self._keys.shared("unpublished")
        for pack_id in map(bytes.decode, await self._redis.srandmember(key, count)):
            await self._redis.zadd(self._keys.due(shard_of(pack_id)), {pack_id: 0}, nx=True)
            await self._redis.srem(key, pack_id)

    async def finish(self, claim: Claim, outlook: Outlook | None) -> None:
        """No `outlook` means that the pack has nothing to fit."""
        keys, shard = self._keys, shard_of(claim.pack_id)
        names = keys.due(shard), keys.changes(shard), keys.outlook(claim.pack_id)
        await _FINISH(self._redis, names, *claim, stored_outlook(outlook) if outlook else "")
