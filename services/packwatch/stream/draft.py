"""One try at a batch: what its shards hold now, and the changes that would add the batch."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from packwatch.health.intake.arrivals import Arrival, by_pack
from packwatch.health.rules import Rules
from packwatch.store.commit import TOKEN_BYTES, Ask, Change, Seen, new_token
from packwatch.store.keys import shard_of
from packwatch.store.pulse import PULSE
from packwatch.stream.batch import HTTP_SOURCE, Batch, source_id
from packwatch.stream.marks import Marks, as_marks
from packwatch.stream.triage import ALARMING, triage
from packwatch.telemetry.block import Block, FlatFrame, Rejection, flat_blocks, flatten
from packwatch.telemetry.formats.assembly import Part, assemble
from packwatch.telemetry.readings import split_rows

# Shards are committed in groups that load about this many packs, whose states then stay in the
# CPU's cache.
LOADS_PER_COMMIT = 16
_NO_PULSE = bytes(PULSE.itemsize)


class Draft:
    """Use in order: `asks`, `take`, `sort`, then `change` for each shard of the `groups`."""

    def __init__(self, batch: Batch, shards: set[int] | None) -> None:
        """`shards` limits the draft to those whose last try was refused."""
        self.batch = batch
        self.members: dict[int, list[str]] = {}
        # Unreadable records of no known pack count as the pack "", so that marks cover them.
        self._shard_of: dict[str, int] = {}
        for pack_id in dict.fromkeys(item.pack_id or "" for item in batch.items):
            shard = shard_of(pack_id)
            if shards is None or shard in shards:
                self._shard_of[pack_id] = shard
                self.members.setdefault(shard, []).append(pack_id)
        self._partial = shards is not None
        self._with_parts = {item.pack_id for item in batch.items if type(item) is Part}
        self._changes: dict[int, Change] = {}
        self._pending: dict[str, bytes] = {}
        self._old_pulses: dict[str, bytes] = {}
        self._places: dict[str, int] = {}
        self._frames: list[FlatFrame] = []
        self._heard: dict[str, int] = {}  # pack to the last record that it sent
        self.pulses = np.empty(0, PULSE)
        self.rejections: list[Rejection] = []
        self.urgent: dict[str, list[Arrival]] = {}
        self._alarming: set[int] = set()  # shards
        self.rejected_counts: Counter[str] = Counter()

    def asks(self) -> list[Ask]:
        with_parts = self._with_parts
        return [
            Ask(shard, self.batch.partitions, ids, [i for i in ids if i in with_parts])
            for shard, ids in self.members.items()
        ]

    def take(self, asks: Sequence[Ask], answers: Sequence[Seen], marks: Marks) -> None:
        """Keep the items that are new, and assemble their parts. Raises `RolledBack`."""
        batch, applied = self.batch, {}
        firsts = dict(zip(reversed(batch.origins), reversed(batch.offsets), strict=True))
        starts = [firsts[origin] for origin in range(len(batch.partitions))]
        for ask, seen in zip(asks, answers, strict=True):
            old = applied[ask.shard] = marks.check(ask.shard, ask.partitions, seen.marks)
            new = as_marks(map(max, old, batch.ends))
            self._changes[ask.shard] = Change(
                ask.shard, ask.partitions, seen.marks, new, part_ids=ask.part_ids
            )
            self._changes[ask.shard].old_parts = seen.parts
            self._old_pulses.update(zip(ask.pack_ids, seen.pulses, strict=True))
            self._pending.update(zip(ask.part_ids, seen.parts, strict=True))
        all_new = not self._partial and all(
            mark <= start
            for old in applied.values()
            for mark, start in zip(old, starts, strict=True)
        )
        for item, record in zip(batch.items, batch.records, strict=True):
            if not all_new:
                shard = self._shard_of.get(item.pack_id or "")
                if shard is None or (
                    batch.offsets and batch.offsets[record] < applied[shard][batch.origins[record]]
                ):
                    continue
            if type(item) is FlatFrame:
                self._frames.append(item)
                self._heard[item.pack_id] = record
            elif isinstance(item, Part):
                self._add_part(item, record)
            elif isinstance(item, Rejection):
                self.rejections.append(item)
                if item.pack_id in self._heard or self._old_pulses[item.pack_id or ""]:
                    self.rejected_counts[item.pack_id or ""] += 1

    def _add_part(self, part: Part, record: int) -> None:
        self._pending[part.pack_id], frames = assemble(self._pending[part.pack_id], [part])
        self._frames += map(flatten, frames)
        if frames or self._old_pulses[part.pack_id]:
            self._heard[part.pack_id] = record

    @property
    def newcomers(self) -> list[str]:
        """Packs that this batch would bring into the store."""
        with_parts = [pack_id for pack_id, pending in self._pending.items() if pending]
        return [i for i in dict.fromkeys([*self._heard, *with_parts]) if not self._old_pulses[i]]

    def refuse(self, pack_ids: set[str], reason: str) -> list[Rejection]:
        """Leave these packs as they are, and reject their records."""
        for pack_id in pack_ids:
            self._heard.pop(pack_id, None)
            self.urgent.pop(pack_id, None)
            self.rejected_counts.pop(pack_id, None)
            self._pending.pop(pack_id, None)
        items = zip(self.batch.items, self.batch.records, strict=True)
        return [Rejection(r, reason, item.pack_id) for item, r in items if item.pack_id in pack_ids]

    def sort(self, rules: Rules, now_s: float) -> None:
        """Put each frame either in its shard's change, or in `urgent` for the engine."""
        pack_ids = list(self._heard) + [i for i in self.rejected_counts if i not in self._heard]
        self._places = dict(zip(pack_ids, range(len(pack_ids)), strict=True))
        old = b"".join([self._old_pulses[pack_id] or _NO_PULSE for pack_id in pack_ids])
        pulses = self.pulses = np.frombuffer(bytearray(old), PULSE)
        pulses["token"] = new_token()
        heard = pulses[: len(self._heard)]
        heard["heard_s"], heard["source"] = now_s, self._sources()

        frames = [frame for frame in self._frames if frame.pack_id in self._heard]
        blocks = flat_blocks(frames, range(len(frames)))
        needs = triage(blocks, self._places, pulses, rules)
        self._alarming = {shard_of(pack_ids[i]) for i in np.flatnonzero(needs == ALARMING).tolist()}
        urgent = needs | self.batch.backfill
        self.urgent = {pack_ids[place]: [] for place in np.flatnonzero(urgent).tolist()}
        self.urgent |= {pack_id: [] for pack_id in self.rejected_counts}
        self.urgent |= by_pack(self._put_off(block) for block in blocks)

    def _sources(self) -> list[int] | int:
        if not self.batch.partitions:
            return HTTP_SOURCE
        ids, origins = list(map(source_id, self.batch.partitions)), self.batch.origins
        return [ids[origins[record]] for record in self._heard.values()]

    def _put_off(self, block: Block) -> Block:
        """Append the frames of packs that are not urgent to their windows. Returns the rest."""
        rest = []
        urgent, changes, shards = self.urgent, self._changes, self._shard_of
        rows = split_rows(block.records)
        for index, pack_id in enumerate(block.pack_ids):
            if pack_id in urgent:
                rest.append(index)
            else:
                change = changes[shards[pack_id]]
                change.row_ids.append(pack_id)
                change.rows.append(rows[index])
        return block.subset(rest)

    def groups(self) -> Iterator[dict[int, list[str]]]:
        """Shards with their urgent packs, in groups to commit together.

        Shards with an alarming pack come first, so that no other shard's windows hold them up.
        """
        urgent: dict[int, list[str]] = {shard: [] for shard in self.members}
        for pack_id in self.urgent:
            urgent[self._shard_of[pack_id]].append(pack_id)
        for shards in (self._alarming, urgent.keys() - self._alarming):
            group: dict[int, list[str]] = {}
            loads = 0
            for shard in sorted(shards):
                if group and loads + len(urgent[shard]) > LOADS_PER_COMMIT:
                    yield group
                    group, loads = {}, 0
                group[shard] = urgent[shard]
                loads += len(urgent[shard])
            if group:
                yield group

    def pulse(self, pack_id: str) -> np.void:
        pulse: np.void = self.pulses[self._places[pack_id]]
        return pulse

    def change(self, shard: int) -> Change:
        """The shard's change, once the engine's writes for its urgent packs are to be added."""
        change = self._changes[shard]
        change.pack_ids = [i for i in self.members[shard] if i in self._heard or i in self.urgent]
        change.old_tokens = [self._old_pulses[i][:TOKEN_BYTES] for i in change.pack_ids]
        places = [self._places[i] for i in change.pack_ids]
        change.pulses = split_rows(self.pulses.take(places))
        change.new_parts = list(map(self._pending.get, change.part_ids, change.old_parts))
        return change
