"""A pack as Redis holds it: its state, plus the frames that have been put off since."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

from packwatch.health.pack import Pack
from packwatch.health.rules import Rules
from packwatch.store.codec import decode
from packwatch.store.connection import Store
from packwatch.store.keys import shard_of
from packwatch.store.scripts import Script

# One script, so that the two keys are read at the same instant.
_LOAD = Script("""
local found = {}
for i = 1, #KEYS - 1, 2 do
  found[i] = redis.call('GET', KEYS[i])
  found[i + 1] = redis.call('LRANGE', KEYS[i + 1], 0, -1)
end
return found
""")
_ERASE = Script("""
local removed = redis.call('DEL', KEYS[1], KEYS[2], KEYS[3])
for i = 4, 7 do removed = removed + redis.call('HDEL', KEYS[i], ARGV[1]) end
for i = 8, 9 do redis.call('ZREM', KEYS[i], ARGV[1]) end
return removed
""")


@dataclass(frozen=True, slots=True)
class StoredPack:
    pack_id: str
    state: bytes | None
    rows: list[bytes]

    def restore(self, rules: Rules) -> Pack:
        """The pack with every stored frame taken in; a new one if nothing is stored."""
        if self.state is None:
            return Pack.new(self.pack_id)
        pack = decode(Pack, self.state)
        if self.rows:
            pack.advance(self.rows, pack.cell_count, rules)
        return pack


async def load_packs(store: Store, pack_ids: Sequence[str]) -> list[StoredPack]:
    if store.is_cluster:  # where a script can reach only one shard
        runs = [list(run) for _, run in groupby(pack_ids, shard_of)]
        return [stored for run in runs for stored in await _load(store, run)]
    return await _load(store, pack_ids) if pack_ids else []


async def _load(store: Store, pack_ids: Sequence[str]) -> list[StoredPack]:
    keys = [key for i in pack_ids for key in (store.keys.state(i), store.keys.window(i))]
    found = await _LOAD(store.redis, keys)
    return list(map(StoredPack, pack_ids, found[::2], found[1::2]))


async def erase_pack(store: Store, pack_id: str) -> bool:
    """Remove all that is held about a pack. Returns whether there was anything."""
    keys, shard = store.keys, shard_of(pack_id)
    own = keys.state(pack_id), keys.window(pack_id), keys.outlook(pack_id)
    hashes = keys.pulses(shard), keys.digests(shard), keys.alerts(shard), keys.parts(shard)
    names = *own, *hashes, keys.changes(shard), keys.due(shard)
    return bool(await _ERASE(store.redis, names, pack_id))
