"""Blocks: frames of any packs that share a shape, ready to be checked together."""

import math
import struct
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from packwatch.telemetry.frame import Frame, as_datetime
from packwatch.telemetry.limits import EARLIEST_TIME_S, MAX_AHEAD_S
from packwatch.telemetry.readings import EXTREMES_ONLY, UNTIMED, Records, pack_records

_ROWS_IN_CACHE = 256
# Wrong times are folded into the years before `EARLIEST_TIME_S`, which keeps their intervals.
_UNTIMED_SPAN_MS = 10**12


class Labels(NamedTuple):
    """What a frame says about its pack besides the readings."""

    profile: str | None = None
    vehicle_id: str | None = None
    fleet: str | None = None


NO_LABELS = Labels()


@dataclass(frozen=True, slots=True)
class Block:
    """Row `i` of `records` belongs to `pack_ids[i]` and came at `positions[i]` in its source.

    Positions order the frames of several blocks: an index in a batch, or a line in a file.
    """

    pack_ids: list[str]
    labels: list[Labels]
    positions: list[int]
    records: Records

    def subset(self, rows: list[int]) -> "Block":
        return Block(
            [self.pack_ids[row] for row in rows],
            [self.labels[row] for row in rows],
            [self.positions[row] for row in rows],
            self.records.take(rows),
        )


@dataclass(frozen=True, slots=True)
class Rejection:
    """A record that was set aside, with its pack where that could be told."""

    position: int
    reason: str
    pack_id: str | None = None
    # In a file, a frame that is wrong only in its time; the safety watch reads it all the same.
    untimed: Block | None = field(default=None, compare=False, repr=False)


def time_problem(time_s: float, now_s: float) -> str | None:
    """Why no frame can have this timestamp, or None when it can."""
    if time_s < EARLIEST_TIME_S:
        return "timestamp: before 2005, so the sender's clock was not set"
    if time_s > now_s + MAX_AHEAD_S:
        return f"timestamp: more than a day in the future (it is {as_datetime(now_s):%F %R} UTC)"
    return None


def mark_untimed(records: Records, rows: list[int] | slice = slice(None)) -> None:
    """Mark frames that have a `time_problem`. They are rejected, yet may show a fire."""
    records["flags"][rows] |= UNTIMED
    records["time_ms"][rows] %= _UNTIMED_SPAN_MS


class FlatFrame(NamedTuple):
    """A frame with its numbers in one run of doubles: time, current, SOC, cells, probes.

    A batch of these takes a quarter of the memory of its frames, and so stays in the CPU's cache.
    """

    pack_id: str
    labels: Labels
    shape: tuple[int, int]  # cells and probes
    numbers: bytes
    untimed: bool = False


def flatten(frame: Frame, untimed: bool = False) -> FlatFrame:
    cells, probes = frame.cell_voltages_v, frame.temperatures_c or []
    if (count := len(cells)) == 0:
        count = EXTREMES_ONLY
        cells = [frame.cell_voltage_max_v, frame.cell_voltage_min_v, frame.pack_voltage_v]
    numbers = as_numbers(frame.timestamp, frame.current_a, frame.soc_percent, cells, probes)
    labels = NO_LABELS
    if frame.profile or frame.vehicle_id or frame.fleet:
        labels = Labels(frame.profile, frame.vehicle_id, frame.fleet)
    return FlatFrame(frame.pack_id, labels, (count, len(probes)), numbers, untimed)


def as_numbers(
    time_s: float,
    current_a: float | None,
    soc_percent: float | None,
    cells_v: list[float | None],
    temps_c: list[float | None],
) -> bytes:
    """A `FlatFrame`'s run of doubles, with NaN for a missing reading."""
    current = math.nan if current_a is None else current_a
    values = [time_s, current, math.nan if soc_percent is None else soc_percent, *cells_v, *temps_c]
    pack = _doubles(len(values)).pack
    try:
        return pack(*values)
    except struct.error:
        return pack(*[math.nan if value is None else value for value in values])


@cache
def _doubles(count: int) -> struct.Struct:
    return struct.Struct(f"{count}d")


def to_blocks(frames: Sequence[Frame], positions: Sequence[int]) -> list[Block]:
    """Group frames by their numbers of cells and probes, and pack each group."""
    return flat_blocks(list(map(flatten, frames)), positions)


def flat_blocks(frames: Sequence[FlatFrame], positions: Sequence[int]) -> list[Block]:
    """`to_blocks`, for frames that are flat already."""
    if len(set(map(attrgetter("shape"), frames))) == 1:
        return [_block(frames, list(positions))]
    groups: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
    for index, frame in enumerate(frames):
        groups[frame.shape].append(index)
    return [
        _block([frames[i] for i in members], [positions[i] for i in members])
        for members in groups.values()
    ]


def _block(frames: Sequence[FlatFrame], positions: list[int]) -> Block:
    pack_ids, labels, shapes, numbers, untimed = zip(*frames, strict=True)
    of_extremes = shapes[0][0] == EXTREMES_ONLY
    first_probe, pieces = 3 + (3 if of_extremes else shapes[0][0]), []
    for first in range(0, len(numbers), _ROWS_IN_CACHE):
        some = numbers[first : first + _ROWS_IN_CACHE]
        table = np.frombuffer(b"".join(some)).reshape(len(some), -1)
        cells_v, temps_c = table[:, 3:first_probe], table[:, first_probe:]
        cells_v, pack_v = (cells_v[:, :2], cells_v[:, 2]) if of_extremes else (cells_v, None)
        pieces.append(pack_records(table[:, 0], table[:, 1], table[:, 2], cells_v, temps_c, pack_v))
    records = np.frombuffer(bytearray().join(piece.data for piece in pieces), pieces[0].dtype)
    if any(untimed):
        mark_untimed(records, np.flatnonzero(untimed).tolist())
    return Block(list(pack_ids), list(labels), positions, records)
