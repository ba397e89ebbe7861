"""Watching the measuring channels, so that a bad one is named and kept out of the estimates."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from packwatch.health.memory.robust import scatter
from packwatch.health.memory.rows import Flags, changes, no_flags, no_floats
from packwatch.health.memory.signals import Signals
from packwatch.telemetry.readings import ZERO_V, Floats

# Each window for or against a fault moves its count by one. A channel is left out of the
# estimates from the first, and is faulty from `CONFIRMED` until the count is back at zero.
CONFIRMED, MOST_COUNTED = 3, 5

# A shorter window says nothing of noise or dropouts.
FEWEST_FRAMES = 8
# No live cell holds one reading while the pack moves this far.
MOVED_V = 0.015
# A channel that misses this share of a window's frames is failing, and not merely glitching.
DROPOUT_SHARE = 0.3
# Opposite shifts must stand this far out of the other cells' scatter, and nearly cancel.
OPPOSITE_SIGMAS, OPPOSITE_MISMATCH = 5.0, 0.4
# Two sound cells can drift a little apart. So a shift of less than this many thresholds must also
# stand this far out of the scatter of the cells' own deviations.
SLIGHT_RATIO, SLIGHT_SIGMAS = 2.5, 3.5
# Each cell's usual deviation follows its readings by at most this much a window: a running median.
USUAL_STEP_V = 0.001


@dataclass(frozen=True, eq=False)
class Suspicion:
    """The count for one kind of fault, and whether the last window raised it; each (cells,)."""

    count: Floats = field(default_factory=no_floats)
    rising: Flags = field(default_factory=no_flags)

    @property
    def confirmed(self) -> Flags:
        return self.rising & (self.count >= CONFIRMED)

    @property
    def held(self) -> bool:
        return bool(np.count_nonzero(self.count))

    def after(self, seen: Flags, refuted: Flags) -> "Suspicion":
        if not (self.held or np.count_nonzero(seen)):
            return self
        return Suspicion((self.count + seen - (refuted & ~seen)).clip(0, MOST_COUNTED), seen)


@dataclass(frozen=True, eq=False)
class Channels:
    stuck: Suspicion = field(default_factory=Suspicion)
    dropout: Suspicion = field(default_factory=Suspicion)
    opposite: Suspicion = field(default_factory=Suspicion)  # by the first cell of the pair
    shift_v: Floats = field(default_factory=no_floats)  # of that cell; the next has the opposite
    usual_v: Floats = field(default_factory=no_floats)  # NaN until a cell has been read
    since_s: Floats = field(default_factory=no_floats)  # when suspicion began; inf if there is none

    @classmethod
    def trusted(cls, cells: int) -> Self:
        none = Suspicion(np.zeros(cells), np.zeros(cells, np.bool_))
        return cls(
            none, none, none, np.zeros(cells), np.full(cells, np.nan), np.full(cells, np.inf)
        )

    def trusting(self, fresh: Flags) -> "Channels":
        """With nothing held against these cells' channels."""
        stuck, dropout, opposite = (
            Suspicion(each.count * ~cleared, each.rising & ~cleared)
            for each, cleared in (
                (self.stuck, fresh),
                (self.dropout, fresh),
                (self.opposite, fresh | np.roll(fresh, -1)),
            )
        )
        usual_v, since_s = (
            np.where(fresh, np.nan, self.usual_v),
            np.where(fresh, np.inf, self.since_s),
        )
        return Channels(stuck, dropout, opposite, self.shift_v, usual_v, since_s)

    @property
    def suspect(self) -> Flags:
        return np.isfinite(self.since_s)


def watch_channels(
    channels: Channels, cells_v: Floats, signals: Signals, deviation_v: Floats, offset_v: float
) -> Channels:
    """Weigh the newest window: its raw `cells_v`, and the deviations of its steadiest point."""
    stuck, dropout = channels.stuck, channels.dropout
    if (frames := len(signals.time_s)) >= FEWEST_FRAMES:
        missing = np.zeros(len(deviation_v))
        if not signals.whole:
            missing = np.isnan(signals.deviation_v).sum(axis=0) / frames
        moved = signals.centre_v.max() - signals.centre_v.min() >= MOVED_V + 2 * signals.step_v
        if moved or stuck.held:
            lowest_v = np.fmin.reduce(cells_v)
            range_v = np.fmax.reduce(cells_v) - lowest_v
            frozen = (range_v == 0) & (lowest_v >= ZERO_V) & (missing < 0.5) & moved
            stuck = stuck.after(frozen, range_v > 0)
        if dropout.held or not signals.whole:
            dropped = (missing >= DROPOUT_SHARE) & ~np.isnan(channels.usual_v)
            dropout = dropout.after(dropped, missing < DROPOUT_SHARE / 3)

    usual_v = np.where(np.isnan(channels.usual_v), 0 * deviation_v, channels.usual_v)
    change_v, shift_v, opposite = deviation_v - usual_v, channels.shift_v, channels.opposite
    half_gap_v = np.concatenate((changes(change_v) / -2, [0.0]))
    offset_v = max(offset_v, 1.5 * signals.step_v)
    if opposite.held or np.count_nonzero(np.abs(half_gap_v) >= offset_v):
        seen = _opposite(deviation_v, change_v, half_gap_v, offset_v)
        shift_v = np.where(seen, half_gap_v, shift_v)
        opposite = opposite.after(seen, half_gap_v * shift_v < shift_v**2 / 2)

    suspect = stuck.count + dropout.count + opposite.count > 0
    suspect[1:] |= opposite.count[:-1] > 0
    change_v[suspect | np.isnan(change_v)] = 0
    usual_v += np.minimum(np.maximum(change_v, -USUAL_STEP_V), USUAL_STEP_V)
    since_s = np.where(suspect, np.minimum(channels.since_s, signals.time_s[0]), np.inf)
    return Channels(stuck, dropout, opposite, shift_v, usual_v, since_s)


def _opposite(deviation_v: Floats, change_v: Floats, half_gap_v: Floats, offset_v: float) -> Flags:
    """Two cells share a sense wire: what it adds to one reading, it takes from the other."""
    size_v = np.abs(half_gap_v)
    cancels = np.abs(np.append(change_v[:-1] + change_v[1:], 0.0)) <= OPPOSITE_MISMATCH * size_v
    seen: Flags = cancels & (size_v >= offset_v)
    if not seen.any():
        return seen
    plain_v = min(SLIGHT_RATIO * offset_v, SLIGHT_SIGMAS * scatter(deviation_v))
    return seen & (size_v >= max(plain_v, OPPOSITE_SIGMAS * scatter(change_v)))
