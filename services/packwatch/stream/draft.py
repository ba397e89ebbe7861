"""One try at a batch: what its shards hold now, and the changes that would add the batch.

A batch has about a frame for each pack, so what is known of its packs is held by column, in the
order of their shards. A pack's index in those columns is its place.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import compress, count, pairwise
from operator import attrgetter
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from packwatch.health.intake.arrivals import Arrival, by_pack
from packwatch.health.rules import Rules
from packwatch.store.commit import TOKEN_BYTES, Ask, Change, Seen, new_token
from packwatch.store.keys import SHARDS, shard_of, shards_of
from packwatch.store.pulse import PULSE
from packwatch.store.waiting import narrowed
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
_UNHEARD = -1


class Draft:
    """Use in order: `asks`, `take`, `sort`, then `change` for each shard of the `groups`."""

    def __init__(self, batch: Batch, shards: set[int] | None) -> None:
        """`shards` limits the draft to those whose last try was refused."""
        self.batch, self._partial = batch, shards is not None
        self._only_frames = set(map(type, batch.items)) <= {FlatFrame}
        # Unreadable records of no known pack count as the pack "", so that marks cover them.
        self._senders = list(map(attrgetter("pack_id"), batch.items))
        if not self._only_frames:
            self._senders = [pack_id or "" for pack_id in self._senders]
        pack_ids = list(dict.fromkeys(self._senders))
        if shards is not None:
            pack_ids = [pack_id for pack_id in pack_ids if shard_of(pack_id) in shards]
        homes = shards_of(pack_ids)
        order = homes.argsort(kind="stable")
        self._pack_ids, self._homes = list(map(pack_ids.__getitem__, order.tolist())), homes[order]
        self._places = dict(zip(self._pack_ids, count()))
        self.members = _by_shard(self._homes)

        self._changes: dict[int, Change] = {}
        self._pending: dict[str, bytes] = {}
        self._old_pulses: list[bytes] = []
        self._tokens: list[bytes] = []
        self._frames: list[FlatFrame] = []
        self._heard = np.full(len(pack_ids), _UNHEARD)  # the last record that each pack sent
        self._refused: set[str] = set()
        self._alarming: set[int] = set()  # shards
        self.pulses = np.empty(0, PULSE)
        self.rejections: list[Rejection] = []
        self.urgent: dict[str, list[Arrival]] = {}
        self.rejected_counts: Counter[str] = Counter()

    def asks(self) -> list[Ask]:
        asks = {
            shard: Ask(shard, self.batch.partitions, self._pack_ids[places], [])
            for shard, places in self.members.items()
        }
        if not self._only_frames:
            with_parts = {item.pack_id for item in self.batch.items if type(item) is Part}
            for pack_id in with_parts & self._places.keys():
                asks[shard_of(pack_id)].part_ids.append(pack_id)
        return list(asks.values())

    def take(self, asks: Sequence[Ask], answers: Sequence[Seen], marks: Marks) -> None:
        """Keep the items that are new, and assemble their parts. Raises `RolledBack`."""
        batch, applied, ends = self.batch, {}, as_marks(self.batch.ends)
        all_new = not self._partial
        for ask, seen in zip(asks, answers, strict=True):
            old = applied[ask.shard] = marks.check(ask.shard, ask.partitions, seen.marks)
            behind = all(map(int.__le__, old, batch.starts))
            all_new &= behind
            new = ends if behind else as_marks(map(max, old, batch.ends))
            self._changes[ask.shard] = Change(
                ask.shard,
                ask.partitions,
                seen.marks,
                new,
                part_ids=ask.part_ids,
                old_parts=seen.parts,
            )
            self._old_pulses += seen.pulses
            self._pending.update(zip(ask.part_ids, seen.parts, strict=True))
        if all_new and self._only_frames:
            self._frames = cast("list[FlatFrame]", batch.items)
            np.maximum.at(self._heard, self._places_of(self._senders), np.array(batch.records, int))
            return
        homes = self._homes.tolist()
        for item, pack_id, record in zip(batch.items, self._senders, batch.records, strict=True):
            if (place := self._places.get(pack_id)) is None or (
                batch.offsets
                and batch.offsets[record] < applied[homes[place]][batch.origins[record]]
            ):
                continue
            if isinstance(item, FlatFrame):
                self._frames.append(item)
                self._heard[place] = record
            elif isinstance(item, Part):
                self._pending[pack_id], frames = assemble(self._pending[pack_id], [item])
                self._frames += map(flatten, frames)
                if frames or self._old_pulses[place]:
                    self._heard[place] = record
            else:
                self.rejections.append(item)
                if self._old_pulses[place] or self._heard[place] != _UNHEARD:
                    self.rejected_counts[pack_id] += 1

    @property
    def newcomers(self) -> list[str]:
        """Packs that this batch would bring into the store, in their order of arrival."""
        if all(self._old_pulses):
            return []
        sent = {pack_id for pack_id, pending in self._pending.items() if pending}
        sent.update(compress(self._pack_ids, self._heard != _UNHEARD))
        arrived = filter(sent.__contains__, dict.fromkeys(self._senders))
        return [pack_id for pack_id in arrived if not self._old_pulses[self._places[pack_id]]]

    def refuse(self, pack_ids: set[str], reason: str) -> list[Rejection]:
        """Leave these packs as they are, and reject their records."""
        self._refused |= pack_ids
        for pack_id in pack_ids:
            self._heard[self._places[pack_id]] = _UNHEARD
            self.urgent.pop(pack_id, None)
            self.rejected_counts.pop(pack_id, None)
            self._pending.pop(pack_id, None)
        items = zip(self.batch.items, self.batch.records, strict=True)
        return [Rejection(r, reason, item.pack_id) for item, r in items if item.pack_id in pack_ids]

    def sort(self, rules: Rules, now_s: float) -> None:
        """Put each frame either in its shard's change, or in `urgent` for the engine."""
        old = b"".join([pulse or _NO_PULSE for pulse in self._old_pulses])
        self._tokens = [pulse[:TOKEN_BYTES] for pulse in self._old_pulses]
        pulses = self.pulses = np.frombuffer(bytearray(old), PULSE)
        pulses["token"], heard = new_token(), self._heard != _UNHEARD
        pulses["heard_s"][heard], pulses["source"][heard] = now_s, self._sources(self._heard[heard])

        frames = self._frames
        if self._refused:
            frames = [frame for frame in frames if frame.pack_id not in self._refused]
        blocks = flat_blocks(frames, range(len(frames)))
        places = [self._places_of(block.pack_ids) for block in blocks]
        needs = triage(blocks, places, pulses, rules)
        self._alarming = set(self._homes[needs == ALARMING].tolist())
        urgent = heard & ((needs > 0) | self.batch.backfill)
        urgent[self._places_of(list(self.rejected_counts))] = True
        self.urgent = {self._pack_ids[place]: [] for place in np.flatnonzero(urgent).tolist()}
        rest = []
        for block, place in zip(blocks, places, strict=True):
            rest.append(block.subset(np.flatnonzero(urgent[place]).tolist()))
            self._put_off(block, place, np.flatnonzero(~urgent[place]))
        self.urgent |= by_pack(rest)

    def _places_of(self, pack_ids: list[str]) -> NDArray[np.intp]:
        return np.fromiter(map(self._places.__getitem__, pack_ids), np.intp, len(pack_ids))

    def _sources(self, records: NDArray[np.intp]) -> NDArray[np.intp] | int:
        if not self.batch.partitions:
            return HTTP_SOURCE
        ids = np.array(list(map(source_id, self.batch.partitions)))
        sources: NDArray[np.intp] = ids[np.array(self.batch.origins)[records]]
        return sources

    def _put_off(self, block: Block, place: NDArray[np.intp], frames: NDArray[np.intp]) -> None:
        """Append these frames of a block to their packs' windows."""
        frames = frames[place[frames].argsort(kind="stable")]
        rows, places = narrowed(block.records.take(frames)), place[frames]
        pack_ids = list(map(self._pack_ids.__getitem__, places.tolist()))
        for shard, some in _by_shard(self._homes[places]).items():
            self._changes[shard].row_ids += pack_ids[some]
            self._changes[shard].rows += rows[some]

    def groups(self) -> Iterator[dict[int, list[str]]]:
        """Shards with their urgent packs, in groups to commit together.

        Shards with an alarming pack come first, so that no other shard's windows hold them up.
        """
        urgent: dict[int, list[str]] = {shard: [] for shard in self.members}
        for pack_id in self.urgent:
            urgent[shard_of(pack_id)].append(pack_id)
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
        change, places = self._changes[shard], self.members[shard]
        pack_ids, pulses = self._pack_ids[places], split_rows(self.pulses[places])
        columns: list[list[Any]] = [pack_ids, self._tokens[places], pulses]
        if _UNHEARD in (heard := self._heard[places].tolist()):
            kept = [r != _UNHEARD or i in self.urgent for r, i in zip(heard, pack_ids, strict=True)]
            columns = [list(compress(column, kept)) for column in columns]
        change.pack_ids, change.old_tokens, change.pulses = columns
        change.new_parts = list(map(self._pending.get, change.part_ids, change.old_parts))
        return change


def _by_shard(homes: NDArray[np.intp]) -> dict[int, slice]:
    """Where each shard lies in a rising column of shards."""
    edges = pairwise(homes.searchsorted(np.arange(SHARDS + 1)).tolist())
    return {shard: slice(start, end) for shard, (start, end) in enumerate(edges) if start < end}
