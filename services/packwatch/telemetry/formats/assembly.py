"""Putting frames together from the messages that each hold a part of one.

What is still incomplete is handed back as bytes, for the caller to store with its offsets. The
frames depend on the order of a pack's parts, never on how they are batched.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import takewhile
from operator import is_not

import msgpack

from packwatch.telemetry.formats.parts import (
    CELL_EXTREMES,
    STILL_LISTED_S,
    Kind,
    Part,
    Run,
    frame_of,
    whole,
)
from packwatch.telemetry.formats.sampling import Sampler
from packwatch.telemetry.frame import Frame

__all__ = ["MAX_OPEN_FRAMES", "Part", "Run", "assemble", "flush", "whole"]

_VERSION = 1
# With more frames than this under way, the one begun first goes on with what it has.
MAX_OPEN_FRAMES = 16
# A part is taken for lost once this many frames that were begun later have all their cells.
_OVERTAKEN_BY = 3
_FINISHED_TIMES_KEPT = 16


@dataclass(slots=True)
class _Draft:
    pack_id: str
    timestamp: float
    labels: Sequence[str | None]
    # It has the time of a frame that is done, so unless it is completed it is a stray repeat.
    is_echo: bool
    totals: dict[Kind, int] = field(default_factory=dict)
    readings: dict[Kind, dict[int, float | None]] = field(default_factory=dict)
    overtaken: int = 0

    def accepts(self, part: Part) -> bool:
        """Whether the part fills gaps or repeats what is here, and contradicts nothing."""
        repeats, adds = False, False
        for kind, (values, start, total) in part.runs.items():
            known = self.readings.get(kind, {})
            if self.totals.get(kind, total) != total:
                return False
            # Each module may state the current, and no two sample it at quite the same instant.
            if kind not in ("cells", "probes") and len(part.runs) > 1:
                continue
            for slot, value in enumerate(values, start):
                if known.get(slot, value) != value:
                    return False
                repeats, adds = repeats or slot in known, adds or slot not in known
        return not repeats or adds or part.timestamp == self.timestamp

    def take(self, part: Part) -> None:
        self.timestamp = min(self.timestamp, part.timestamp)
        self.labels = [own or new for own, new in zip(self.labels, part.labels, strict=True)]
        for kind, (values, start, total) in part.runs.items():
            self.totals[kind] = total
            known = self.readings.setdefault(kind, {})
            for slot, value in enumerate(values, start):
                if known.get(slot) is None:
                    known[slot] = value

    def has(self, kind: Kind) -> bool:
        return kind in self.totals and len(self.readings[kind]) == self.totals[kind]

    def has_voltages(self) -> bool:
        """All its cells, or the extremes and no sign of cells."""
        return self.has("cells") if "cells" in self.totals else all(map(self.has, CELL_EXTREMES))

    def frame(self) -> Frame:
        lists = {
            kind: [self.readings[kind].get(slot) for slot in range(total)]
            for kind, total in self.totals.items()
        }
        return frame_of(self.pack_id, self.timestamp, self.labels, lists)


@dataclass(slots=True)
class _Pending:
    """One pack's unfinished frames. It is stored as its fields in order, so new ones go last."""

    drafts: list[_Draft] = field(default_factory=list)
    finished_s: list[float] = field(default_factory=list)
    listed_s: float | None = None  # when cells last came
    of_extremes: bool = False  # the last frame was
    sampler: Sampler | None = None

    def add(self, part: Part) -> list[Frame]:
        if part.own_pace:
            time_s = part.timestamp
            self.sampler = self.sampler or Sampler(part.pack_id, list(part.labels), time_s, time_s)
            return self.finish(self.drafts) + self.sampler.add(part)
        if "cells" in part.runs:
            self.listed_s, self.of_extremes = part.timestamp, False
        draft = self._draft_for(part)
        had_voltages = draft.has_voltages()
        draft.take(part)
        done = []
        if draft.has_voltages() and not had_voltages:
            for earlier in takewhile(partial(is_not, draft), self.drafts):
                earlier.overtaken += 1
            done = [
                other
                for other in self.drafts
                if other is not draft and (other.has_voltages() or other.overtaken >= _OVERTAKEN_BY)
            ]
        frames = self.finish(done)
        # The cells may follow their extremes in another packet, unless this pack sends none.
        if all(map(draft.has, CELL_EXTREMES if self.of_extremes else part.awaited)):
            frames += self.finish([draft])
        return frames + self.finish(self.drafts[:-MAX_OPEN_FRAMES])

    def finish(self, leaving: list[_Draft]) -> list[Frame]:
        frames = []
        for draft in leaving:
            self.drafts = [other for other in self.drafts if other is not draft]
            self.finished_s = [*self.finished_s, draft.timestamp][-_FINISHED_TIMES_KEPT:]
            if draft.readings.get("cells"):
                frames += [draft.frame()] * (draft.has("cells") or not draft.is_echo)
            elif draft.has_voltages() and not self._lists_cells(draft.timestamp):
                frames.append(draft.frame())
                self.of_extremes = True
        return frames

    def _lists_cells(self, time_s: float) -> bool:
        return self.listed_s is not None and abs(time_s - self.listed_s) < STILL_LISTED_S

    def _draft_for(self, part: Part) -> _Draft:
        """The nearest frame in time that accepts the part, or a new one."""

        def distance_s(draft: _Draft) -> float:
            return abs(draft.timestamp - part.timestamp)

        near = [draft for draft in self.drafts if distance_s(draft) < part.within_s]
        if any(draft.timestamp == part.timestamp for draft in near):
            near = [draft for draft in near if draft.timestamp == part.timestamp]
        for draft in sorted(near, key=distance_s):
            if draft.accepts(part):
                return draft
        is_echo = any(0 <= part.timestamp - time_s < part.within_s for time_s in self.finished_s)
        self.drafts.append(_Draft(part.pack_id, part.timestamp, part.labels, is_echo))
        return self.drafts[-1]


def assemble(pending: bytes, parts: Sequence[Part]) -> tuple[bytes, list[Frame]]:
    """Add one pack's parts to what was pending. Gives what is pending now, and the frames done.

    A frame is done when it has all that is awaited, when it has its cells and the next frame has
    too, or when later frames have overtaken it. A reading that never came is missing from it.
    """
    state = _load(pending)
    frames = [frame for part in parts for frame in state.add(part)]
    if state == _Pending():
        return b"", frames
    return bytes(msgpack.packb((_VERSION, *_fields(state)), default=_fields)), frames


def flush(pending: bytes) -> list[Frame]:
    """The incomplete frames of a pack that has fallen silent. The caller then drops `pending`."""
    state = _load(pending)
    return state.finish(state.drafts) + (state.sampler.flush() if state.sampler else [])


def _fields(state: _Pending | _Draft | Sampler) -> list[object]:
    return [getattr(state, name) for name in state.__slots__]


def _load(pending: bytes) -> _Pending:
    if not pending:
        return _Pending()
    version, drafts, *rest = msgpack.unpackb(pending, strict_map_key=False)
    if version != _VERSION:
        raise ValueError(f"partly assembled frames are stored in format {version}, not {_VERSION}")
    sampler = Sampler(*rest[3]) if len(rest) > 3 and rest[3] else None
    state = _Pending([_Draft(*fields) for fields in drafts], *rest[:3])
    state.sampler = sampler
    return state
