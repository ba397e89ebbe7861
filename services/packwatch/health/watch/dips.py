"""A passing short: one cell dips for tens of seconds, with no load to explain it, and recovers."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from packwatch.health.alert import Evidence
from packwatch.health.watch.centres import centre, row_centres
from packwatch.health.watch.limits import SafetyLimits
from packwatch.health.watch.terms import Breach
from packwatch.telemetry.readings import Floats, Readings

# A shorter dip is a glitch or the lag of the scan, and a longer one is for the diagnosis.
_SHORTEST_S, _LONGEST_S = 10.0, 180.0
_BEFORE = 3  # two frames show where the cell stood, and one may catch it falling
# With fewer, the pack's centre moves with the cell that dips.
_FEWEST_CELLS = 3
# Of the cell's own jitter. Every cell is tested in every frame, so the bar is high.
_SIGMAS = 5.0
# As shares of the dip: how far back is recovered, and how far any other cell may move with it.
_RECOVERED, _ALONE = 0.5, 0.4
# A balancer bleeds only a cell that leads the pack, by at least this much.
_HIGH_V = 0.005
_LEAST_STEP = 5.0  # idle currents; a smaller step shows little of a cell's resistance
# One dip may be anything. A short comes back, in the same cell, within this time.
_DIPS_TO_RAISE, _KEPT_S = 2, 7 * 86_400.0
# A balancer works on many cells in turn, and a short is in one.
_MOST_CELLS = 2


class Dip(NamedTuple):
    start_s: float
    depth_v: float
    recovered_v: float  # the lead at which it is over


class DipTally(NamedTuple):
    dips: int
    last_s: float


@dataclass(slots=True)
class Dips:
    open: dict[int, Dip] = field(default_factory=dict)  # by cell, where a window ended in a dip
    tallies: dict[int, DipTally] = field(default_factory=dict)

    def review(
        self, window: Readings, centre_v: Floats, idle_a: float, limits: SafetyLimits
    ) -> list[Breach]:
        if window.cells_v.shape[1] < _FEWEST_CELLS:
            return []
        if np.isnan(centre_v).any():
            window, centre_v = window[~np.isnan(centre_v)], centre_v[~np.isnan(centre_v)]
        if not len(window):
            return []
        lead_v = window.cells_v - centre_v[:, None]
        ended: list[tuple[int, Dip, float]] = []
        for cell, dip in list(self.open.items()):
            back_s = window.time_s[(lead_v[:, cell] > dip.recovered_v)]
            if window.time_s[0] > dip.start_s:
                del self.open[cell]
                ended += [(cell, dip, float(at_s)) for at_s in back_s[:1]]
        for cell, dip, end_s in _dips(window, centre_v, lead_v, idle_a, limits.short_dip_v):
            if end_s is None:
                self.open[cell] = dip
            else:
                ended.append((cell, dip, end_s))

        breaches = []
        for cell, dip, end_s in ended:
            if not _SHORTEST_S <= end_s - dip.start_s <= _LONGEST_S:
                continue
            self.tallies = {c: t for c, t in self.tallies.items() if end_s - t.last_s <= _KEPT_S}
            dips = self.tallies.get(cell, DipTally(0, 0)).dips + 1
            self.tallies[cell] = DipTally(dips, end_s)
            evidence: Evidence = {
                "episodes": dips,
                "dip_v": round(dip.depth_v, 3),
                "duration_s": round(end_s - dip.start_s),
            }
            if dips >= _DIPS_TO_RAISE:
                breaches.append(Breach("transient_short", "warning", (cell,), evidence))
        return breaches if len(self.tallies) <= _MOST_CELLS else []


def _dips(
    window: Readings, centre_v: Floats, lead_v: Floats, idle_a: float, least_v: float
) -> Iterator[tuple[int, Dip, float | None]]:
    """Each dip, with its cell and its end; None if the window ends first."""
    if len(window) < 2 * _BEFORE or not (np.fmin.reduce(_falls(lead_v), None) <= -least_v):
        return
    left_v = _unexplained(lead_v, centre_v, window.current_a, idle_a, least_v)
    falls_v = np.nan_to_num(_falls(left_v))
    deepest_v = falls_v.min(axis=1, keepdims=True)
    alone = (np.abs(falls_v) > -_RECOVERED * deepest_v).sum(axis=1) == 1
    end = 0
    for first in np.flatnonzero(alone & (deepest_v[:, 0] <= -least_v)).tolist():
        cell, start = int(falls_v[first].argmin()), first + _BEFORE
        if first < end:
            continue
        before = slice(first, start - 1)
        fall_v = left_v[before, cell].mean() - left_v[start:, cell]
        back = np.flatnonzero(fall_v < _RECOVERED * fall_v[:2].mean())
        during = slice(start, start + int(back[0]) if back.size else len(left_v))
        if during.stop - start < 2:
            continue
        shifts_v = row_centres(left_v[during].T) - left_v[before].mean(axis=0)
        depth_v = -float(shifts_v[cell])
        scatter_v = centre(np.abs(np.diff(np.delete(left_v[:, cell], during))))
        raw_v = lead_v[before, cell].mean() - centre(lead_v[during, cell])
        span = slice(first, during.stop + 1)
        if (
            not depth_v >= max(least_v, _SIGMAS * scatter_v)
            or raw_v < _RECOVERED * depth_v
            or depth_v < _doubt_v(lead_v[span, cell], left_v[span, cell], centre_v[span])
            or (np.abs(shifts_v) > _ALONE * depth_v).sum() > 1
        ):
            continue
        end, discharging = during.stop, centre(window.current_a[during]) > idle_a
        if not _being_balanced(lead_v[before].mean(axis=0), cell, discharging):
            recovered_v = float(lead_v[before, cell].mean()) - _RECOVERED * depth_v
            dip = Dip(float(window.time_s[start]), depth_v, recovered_v)
            yield cell, dip, float(window.time_s[end]) if back.size else None


def _unexplained(
    lead_v: Floats, centre_v: Floats, current_a: Floats, idle_a: float, least_v: float
) -> Floats:
    """The leads, less what they owe to the load.

    A resistive cell follows each step of the current, and a small one each move of the pack.
    """
    causes = centre_v[:, None] / least_v
    if idle_a and not np.isnan(current_a).any():
        causes = np.column_stack([causes, current_a / (_LEAST_STEP * idle_a)])
    moves = np.diff(causes, axis=0)
    damped = moves.T @ moves + np.eye(causes.shape[1])
    follows_v = np.linalg.solve(damped, moves.T @ np.nan_to_num(np.diff(lead_v, axis=0)))
    left_v: Floats = lead_v - (causes - causes[0]) @ follows_v
    return left_v


def _doubt_v(lead_v: Floats, left_v: Floats, centre_v: Floats) -> float:
    """How much of a dip the load may yet explain, from one cell's frames around it.

    The correction is only a straight line, so it may be wrong by as much as it moved. And a cell
    that already lay low is on a steeper part of its curve, where it falls further than the pack.
    """
    corrected_v, low_v = lead_v - left_v, max(-float(lead_v[:2].mean()), 0.0)
    moved_v = np.fmax.reduce(corrected_v) - np.fmin.reduce(corrected_v)
    return float(moved_v + min(2 * low_v, float(np.ptp(centre_v))))


def _falls(lead_v: Floats) -> Floats:
    """How far two frames in a row lie below two shortly before: a short sets in at once."""
    falls_v: Floats = np.maximum(lead_v[3:-1], lead_v[4:]) - np.minimum(lead_v[:-4], lead_v[1:-3])
    return falls_v


def _being_balanced(lead_v: Floats, cell: int, discharging: bool) -> bool:
    """A high cell reads low while its balancing resistor is on, which is rarely on the road."""
    higher = np.count_nonzero(lead_v > lead_v[cell])
    return bool(lead_v[cell] >= _HIGH_V and higher <= (0 if discharging else len(lead_v) // 4))
