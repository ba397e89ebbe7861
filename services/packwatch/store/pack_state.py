"""A pack as Redis holds it: its state, plus the frames that have been put off since."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

from packwatch.health.intake.arrivals import Arrival
from packwatch.health.intake.records import advance_with_records
from packwatch.health.pack import Pack
from packwatch.health.rules import Rules
from packwatch.store.codec import decode
from packwatch.store.connection import Store
from packwatch.store.keys import shard_of
from packwatch.store.scripts import Script
from packwatch.store.typed import fill
from packwatch.store.waiting import widened
from packwatch.telemetry.block import NO_LABELS

# One script, so that the keys are read at the same instant.
_LOAD = Script("""
local found = {}
for i = 1, #KEYS - 1, 3 do
  found[i] = redis.call('GET', KEYS[i])
  found[i + 1] = redis.call('LRANGE', KEYS[i + 1], 0, -1)
  found[i + 2] = redis.call('HGETALL', KEYS[i + 2])
end
return found
""")
_ERASE = Script("""
local alerts = redis.call('HGET', KEYS[6], ARGV[1]) or ''
if ARGV[2] == 'if calm' and string.find(alerts, '"status":"firing"', 1, true) then return -1 end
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
    typed: Sequence[tuple[bytes, bytes]] = ()

    def restore(self, rules: Rules) -> Pack:
        """The pack with every stored frame and record taken in; a new one if it has no state."""
        return self.restore_with([], rules)[0]

    def restore_with(self, arrivals: list[Arrival], rules: Rules) -> tuple[Pack, list[Arrival]]:
        """As `restore`, but in the same pass it takes in live frames that carry straight on.

        Returns the pack, and the arrivals that are left.
        """
        pack = Pack.new(self.pack_id) if self.state is None else decode(Pack, self.state)
        fill(pack.logbook, self.typed)
        if self.state is None:
            return pack, arrivals
        rows = widened(self.rows, pack.cell_count)
        alike = {(pack.cell_count, labels) for labels in (NO_LABELS, pack.labels)}
        if not pack.backfill and all(arrival[1:3] in alike for arrival in arrivals):
            rows, arrivals = rows + [arrival.row for arrival in arrivals], []
        advance_with_records(pack, rows, pack.cell_count, rules)
        return pack, arrivals


async def load_packs(store: Store, pack_ids: Sequence[str]) -> list[StoredPack]:
    if store.is_cluster:  # where a script can reach only one shard
        runs = [list(run) for _, run in groupby(pack_ids, shard_of)]
        return [stored for run in runs for stored in await _load(store, run)]
    return await _load(store, pack_ids) if pack_ids else []


async def _load(store: Store, pack_ids: Sequence[str]) -> list[StoredPack]:
    kinds = store.keys.state, store.keys.window, store.keys.typed
    found = await _LOAD(store.redis, [key(i) for i in pack_ids for key in kinds])
    typed = [list(zip(flat[::2], flat[1::2], strict=True)) for flat in found[2::3]]
    return list(map(StoredPack, pack_ids, found[::3], found[1::3], typed))


async def erase_pack(store: Store, pack_id: str, unless_firing: bool = False) -> bool | None:
    """Remove all that a pack's frames have left. Returns whether there was anything.

    With `unless_firing`, a pack that has a firing alert is left as it is, and gives None.
    """
    keys, shard = store.keys, shard_of(pack_id)
    own = keys.state(pack_id), keys.window(pack_id), keys.outlook(pack_id)
    hashes = keys.pulses(shard), keys.digests(shard), keys.alerts(shard), keys.parts(shard)
    names = *own, *hashes, keys.changes(shard), keys.due(shard)
    removed = await _ERASE(store.redis, names, pack_id, "if calm" if unless_firing else "")
    return None if removed < 0 else bool(removed)
