"""A run of arriving frames, as the watch reads them: nothing masked but sentinels."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from packwatch.health.memory.rows import Flags
from packwatch.health.memory.window import GAP_S
from packwatch.health.watch.centres import row_centres
from packwatch.health.watch.terms import Moment
from packwatch.telemetry.readings import Floats, Records

# A gap counts as at most this much observed time. After this many frames with no newer one, the
# vehicle's clock is taken to have gone back.
_LONGEST_STEP_MS, _BEHIND_FRAMES = 60_000, 32
# One pack does not change this much within minutes; in voltage, beyond what its load explains.
OTHER_SOC, _OTHER_C, _OTHER_V, _V_PER_C = 4.0, 4.0, 0.1, 0.2


class Times(NamedTuple):
    """`Moment`s, as arrays."""

    time_s: Floats
    newest_s: Floats
    clock_s: Floats
    step_s: Floats
    awake_s: Floats

    def of(self, rows: slice) -> "Times":
        return Times._make(column[rows] for column in self)

    def at(self, index: int) -> Moment:
        time_s, newest_s, clock_s, step_s, awake_s = (float(column[index]) for column in self)
        return Moment(time_s, newest_s, clock_s, 0 <= step_s <= GAP_S, awake_s)


@dataclass(slots=True)
class Clock:
    """The watch's own; see `Moment`."""

    clock_ms: int = 0
    woke_ms: int = 0
    time_ms: int = 0  # of the frame that arrived last
    newest_s: float = 0.0
    behind: int = 0  # frames since the newest came

    @property
    def clock_s(self) -> float:
        return self.clock_ms / 1000

    def tell(self, records: Records, newest_s: Floats) -> Times:
        time_ms = np.ascontiguousarray(records["time_ms"])
        steps_ms = time_ms - np.concatenate(([self.time_ms], time_ms[:-1]))
        time_s = time_ms / 1000
        in_order = self.newest_s == self.time_ms / 1000 and (time_s == newest_s).all()
        if in_order and 0 < steps_ms.min() <= steps_ms.max() <= _LONGEST_STEP_MS:
            clock_ms = time_ms + (self.clock_ms - self.time_ms)
            self.clock_ms, self.time_ms = int(clock_ms[-1]), int(time_ms[-1])
            self.newest_s, self.behind = float(time_s[-1]), 0
            awake_s = (clock_ms - self.woke_ms) / 1000
            return Times(time_s, time_s, clock_ms / 1000, steps_ms / 1000, awake_s)
        news_s = newest_s - np.concatenate(([self.newest_s], newest_s[:-1]))
        moves_ms = np.rint(1000 * news_s).astype(np.int64)
        if news_s.all():
            self.behind = 0
        else:
            # Live frames alone move it. Where none comes, the vehicle's clock may have gone back.
            count = np.arange(len(news_s))
            behind = count - np.maximum.accumulate(np.where(news_s, count, -1 - self.behind))
            moves_ms = np.where(behind > _BEHIND_FRAMES, steps_ms, moves_ms)
            self.behind = int(behind[-1])
        clock_ms = self.clock_ms + np.minimum(np.maximum(moves_ms, 0), _LONGEST_STEP_MS).cumsum()
        woke = news_s > GAP_S
        woke_ms = np.maximum.accumulate(np.where(woke, clock_ms, self.woke_ms))
        self.clock_ms, self.woke_ms = int(clock_ms[-1]), int(woke_ms[-1])
        self.time_ms, self.newest_s = int(time_ms[-1]), float(newest_s[-1])
        awake_s = (clock_ms - woke_ms) / 1000
        return Times(time_s, newest_s, clock_ms / 1000, steps_ms / 1000, awake_s)


@dataclass(frozen=True, slots=True)
class Frames:
    records: Records
    times: Times
    current_a: Floats  # (frames,)
    cells_v: Floats  # (frames, cells)
    temps_c: Floats  # (frames, probes)


class Look(NamedTuple):
    """What a pack is like as a whole, by which the frames of a second vehicle are told."""

    soc_percent: float = math.nan
    pack_c: float = math.nan
    centre_v: float = math.nan
    current_a: float = math.nan
    time_s: float = math.nan

    def then(self, frames: Frames, index: int) -> "Look":
        """The look of this frame. What it lacks is kept from one that came just before."""
        time_s = float(frames.times.time_s[index])
        new = np.concatenate(_looks(frames, slice(index, index + 1)))
        if abs(time_s - self.time_s) <= GAP_S:
            new = np.where(np.isnan(new), self[:-1], new)
        return Look._make([*new.tolist(), time_s])

    def shared_by(self, frames: Frames, rows: slice, hour_a: float) -> Flags:
        soc_percent, pack_c, centre_v, current_a = _looks(frames, rows)
        by_load_v = _V_PER_C * np.abs(current_a - self.current_a) / hour_a
        sagged = (self.centre_v < centre_v) & (abs(self.current_a) > np.abs(current_a))
        other: Flags = (np.abs(centre_v - self.centre_v) > _OTHER_V + by_load_v) & ~sagged
        other |= np.abs(soc_percent - self.soc_percent) >= OTHER_SOC
        return ~(other | (np.abs(pack_c - self.pack_c) >= _OTHER_C))


def _looks(frames: Frames, rows: slice) -> tuple[Floats, Floats, Floats, Floats]:
    return (
        frames.records["soc_percent"][rows].astype(np.float64),
        row_centres(frames.temps_c[rows]),
        row_centres(frames.cells_v[rows]),
        frames.current_a[rows],
    )
