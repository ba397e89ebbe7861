"""The charge ledger: which stretches of time were logged, and what charge passed in each.

Nothing cumulative is stored, so a late window only adds a row, and all later totals follow.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from packwatch.health.memory.rows import HOUR_S, Rows, changes, no_floats
from packwatch.health.memory.signals import charge_passed_ah
from packwatch.telemetry.readings import Floats, Readings

# Across a shorter silence the current is interpolated; a longer one is taken for a rest.
BRIDGED_GAP_S = 300.0
# A log that stops under load may have lost up to this much more of it.
LOST_LOAD_S = 1800.0
# This bounds the stored state, and leaves a span for each point that is kept.
MOST_SPANS = 360
# Older spans have faded from a cell's voltage.
REMEMBERED_SPANS = 16
# A cell is most of the way to the other branch after this share of its charge.
BRANCH_SOC = 0.07


@dataclass(frozen=True, slots=True)
class Positions:
    """Running totals at some instants, each (instants,). Only their differences have meaning."""

    charge_ah: Floats
    variance_ah2: Floats
    logged_h: Floats  # the time for which a current-sensor offset has been counted
    gaps: Floats  # silences, in any of which the vehicle may have been used
    branch: Floats  # of the hysteresis: from -1 after a long discharge to 1 after a long charge


@dataclass(frozen=True, eq=False)
class Ledger(Rows):
    """One row for each span of frames, which begins at `time_s`. Spans never overlap."""

    end_s: Floats = field(default_factory=no_floats)
    first_a: Floats = field(default_factory=no_floats)
    last_a: Floats = field(default_factory=no_floats)
    charge_ah: Floats = field(default_factory=no_floats)
    variance_ah2: Floats = field(default_factory=no_floats)

    @classmethod
    def of_window(cls, time_s: Floats, current_a: Floats, hour_current_a: float) -> Self:
        if math.isnan(current_a[0]):
            # Without a current, anything up to the pack's whole charge may have passed.
            variance_ah2, current_a = hour_current_a**2, np.zeros(len(time_s))
        else:
            # Between two samples the current changed at an instant that is not known.
            doubt_ah = changes(current_a) * changes(time_s) / HOUR_S
            variance_ah2 = float(doubt_ah @ doubt_ah) / 8
        return cls.single(
            time_s=time_s[0],
            end_s=time_s[-1],
            first_a=current_a[0],
            last_a=current_a[-1],
            charge_ah=charge_passed_ah(time_s, current_a)[-1],
            variance_ah2=variance_ah2,
        )

    def ends_before(self, time_s: float) -> bool:
        return not len(self) or bool(self.last(1).end_s[0] < time_s)

    def unseen_parts(self, window: Readings) -> list[Readings]:
        """The runs of a window's frames that lie between the spans already counted."""
        if self.ends_before(window.time_s[0]):
            return [window]
        begun = np.searchsorted(self.time_s, window.time_s, side="right")
        unseen = begun == np.searchsorted(self.end_s, window.time_s)
        return [window[unseen & (begun == slot)] for slot in np.unique(begun[unseen])]

    def faded_a(self, time_s: float, memories_s: tuple[float, ...]) -> Floats:
        """The current before an instant, through a first-order lag of each time constant."""
        past, rates = self.last(REMEMBERED_SPANS), 1 / np.array(memories_s)[:, None]
        if len(past) and past.end_s[-1] >= time_s:
            past = self[self.end_s < time_s].last(REMEMBERED_SPANS)
        start_s, end_s = past.time_s - time_s, past.end_s - time_s
        # Each span's mean current is taken to hold until the next, across a short silence.
        next_s = np.concatenate((start_s, [0.0]))[1:]
        until_s = np.where(next_s - end_s <= BRIDGED_GAP_S, next_s, end_s)
        mean_a = past.charge_ah * HOUR_S / np.maximum(end_s - start_s, 1.0)
        faded_a: Floats = (np.exp(until_s * rates) - np.exp(start_s * rates)) @ mean_a
        return faded_a

    def positions(
        self, time_s: Floats, charge_ah: Floats, sign: float, hour_ah: float
    ) -> Positions:
        """Totals at instants whose charge is given within their own span."""
        bridged_s, bridged_ah, doubt_ah2 = self._between_spans()
        span, length_s = self._span_of(time_s), self.end_s - self.time_s
        elapsed_s = time_s - self.time_s[span]

        def until_span(steps: Floats) -> Floats:
            return np.concatenate([[0.0], np.cumsum(steps)])[span]

        branch_ah = BRANCH_SOC * hour_ah
        before = _branches(self.charge_ah / branch_ah)[span]
        goal = -np.sign(charge_ah)
        share = elapsed_s / np.maximum(length_s[span], 1.0)
        return Positions(
            sign * (until_span(self.charge_ah[:-1] + bridged_ah) + charge_ah),
            until_span(self.variance_ah2[:-1] + doubt_ah2) + share * self.variance_ah2[span],
            (until_span(length_s[:-1] + bridged_s) + elapsed_s) / HOUR_S,
            until_span((bridged_s == 0).astype(np.float64)),
            sign * (goal + (before - goal) * np.exp(-np.abs(charge_ah) / branch_ah)),
        )

    def compacted(self, needed_s: Floats) -> Self:
        """Fewer rows, with the same totals at the `needed_s` instants, the first of them onward."""
        bridged_s, bridged_ah, doubt_ah2 = self._between_spans()
        needed = self._span_of(needed_s)
        begins = np.concatenate([[True], bridged_s == 0])
        begins[needed] = True
        first = np.flatnonzero(begins)
        last = np.append(first[1:], len(self)) - 1
        joined = ~begins[1:]
        merged = replace(
            self[first],
            end_s=self.end_s[last],
            last_a=self.last_a[last],
            charge_ah=np.add.reduceat(self.charge_ah + np.append(bridged_ah * joined, 0), first),
            variance_ah2=np.add.reduceat(
                self.variance_ah2 + np.append(doubt_ah2 * joined, 0), first
            ),
        )
        oldest = int(np.searchsorted(first, needed[0])) - 1 if len(needed) else 0
        return merged[max(oldest, len(merged) - MOST_SPANS, 0) :]

    def _span_of(self, time_s: Floats) -> NDArray[np.intp]:
        return np.searchsorted(self.time_s, time_s, side="right") - 1

    def _between_spans(self) -> tuple[Floats, Floats, Floats]:
        """For each silence: the seconds bridged, the charge in them, and the variance left."""
        silent_s = self.time_s[1:] - self.end_s[:-1]
        before_a, after_a = self.last_a[:-1], self.first_a[1:]
        short = silent_s <= BRIDGED_GAP_S
        bridged_s = silent_s * short
        doubtful_a = np.where(short, after_a - before_a, before_a) / 2
        doubt_ah = doubtful_a * np.minimum(silent_s, LOST_LOAD_S) / HOUR_S
        return bridged_s, (before_a + after_a) / 2 * bridged_s / HOUR_S, doubt_ah**2


def _branches(discharged: Floats) -> Floats:
    """The branch before each of a series of discharges, given in e-foldings."""
    branch, states = 0.0, []
    goals, kept = -np.sign(discharged), np.exp(-np.abs(discharged))
    for goal, keep in zip(goals.tolist(), kept.tolist(), strict=True):
        states.append(branch)
        branch = goal + (branch - goal) * keep
    return np.array(states)
