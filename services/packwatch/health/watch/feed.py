"""Faults of the feed that take a whole window to show: what stands still, and what alternates."""

import math
from dataclasses import dataclass, field

import numpy as np

from packwatch.health.memory.rows import Flags, no_floats
from packwatch.health.watch.frames import OTHER_SOC
from packwatch.telemetry.readings import Floats, Readings

# With fewer cells than this, a frame's voltages repeat by chance.
_FEWEST_CELLS = 4
# No cell holds one reading through such a change of current, or of charge.
_STEP_C_RATE, _MOVED_SHARE = 0.07, 0.2
# A feed is stale if its voltages miss this share of the steps of current, and at least so many: a
# few are only the lag of the scan.
_STALE_SHARE, _FEWEST_STEPS = 0.25, 8
# No probe holds one reading while the others move this far.
_MOVED_C = 10.0
# Two states that are this far apart, or `OTHER_SOC`, and keep swapping are two vehicles.
_APART_C, _APART_V = 3.0, 0.05
# The rarer state needs this share of the frames, and this many swaps, or it could be glitches.
_SMALLER_SHARE, _FEWEST_SWAPS = 0.15, 8
# A cell lies differently in the two states only beyond a sensor's step, and beyond its noise.
_OWN_LEADS_V, _OWN_LEADS_SIGMAS = 0.001, 4.0
_ROUNDING = 0.75  # of the voltages' step: the most that rounding is taken to move a cell's lead


@dataclass(slots=True)
class StillVoltages:
    """The last voltages, and for the frames that have repeated them the sums of dt, I dt, I² dt."""

    cells_v: Floats = field(default_factory=no_floats)
    sums: Floats = field(default_factory=lambda: np.zeros(3))

    def review(self, window: Readings, hour_a: float, after_s: float) -> tuple[Flags, str | None]:
        """The frames whose voltages are left over from before, and `frozen` or `stale` if many."""
        left_over = np.zeros(len(window), np.bool_)
        cells_v = window.cells_v
        if np.isnan(cells_v.sum()):
            cells_v = np.nan_to_num(cells_v)
        read = np.arange(len(window))
        if not cells_v[:, 0].all():
            read = read[cells_v.any(axis=1)]
            cells_v = cells_v[read]
        if not read.size:
            return left_over, None
        same = np.append(
            np.array_equal(cells_v[0], self.cells_v), (cells_v[1:] == cells_v[:-1]).all(1)
        )
        self.cells_v, carried, self.sums = cells_v[-1].copy(), self.sums, np.zeros(3)
        if not same.any():
            return left_over, None

        current_a = np.nan_to_num(window.current_a[read])
        steps_s, run = (
            np.diff(window.time_s[read], prepend=window.time_s[read[0]]),
            np.cumsum(~same),
        )
        sums = np.array([np.bincount(run, same * steps_s * current_a**n) for n in range(3)])
        sums[:, 0] += carried * same[0]
        self.sums, step_a = sums[:, -1].astype(np.float64), _STEP_C_RATE * hour_a
        mean_a, square_a = sums[1:] / np.maximum(sums[0], 1)
        in_use = square_a - mean_a**2 >= step_a**2
        in_use |= np.abs(sums[1]) / 3600 >= _MOVED_SHARE * hour_a
        frozen = (sums[0] >= after_s) & in_use
        left_over[read], fault = same & frozen[run], "frozen" if frozen.any() else None
        if cells_v.shape[1] >= _FEWEST_CELLS:
            taken = np.maximum.accumulate(np.where(same, 0, np.arange(len(same))))
            left_over[read] |= same & (np.abs(current_a - current_a[taken]) >= step_a / 4)
            stepped = np.abs(np.diff(current_a)) >= step_a
            missed = np.count_nonzero(stepped & same[1:])
            if (
                missed >= max(_FEWEST_STEPS, _STALE_SHARE * stepped.sum())
                and run[-1] > _FEWEST_STEPS
            ):
                fault = fault or "stale"
        return left_over, fault


@dataclass(slots=True)
class StillProbes:
    """Each probe's last reading, and how far the pack has ranged since that changed."""

    temps_c: Floats = field(default_factory=no_floats)
    lowest_c: Floats = field(default_factory=no_floats)
    highest_c: Floats = field(default_factory=no_floats)

    def review(self, temps_c: Floats, pack_c: Floats) -> list[int]:
        """The probes that are stuck."""
        if temps_c.shape[1] < 3 or np.isnan(pack_c).all():
            return []
        low_c, high_c = np.fmin.reduce(temps_c), np.fmax.reduce(temps_c)
        coldest_c, warmest_c = np.fmin.reduce(pack_c), np.fmax.reduce(pack_c)
        if len(self.temps_c) != len(low_c):
            self.temps_c = self.lowest_c = self.highest_c = np.full(len(low_c), np.nan)
        still = low_c == high_c
        kept = still & (low_c == self.temps_c)
        self.temps_c = np.where(still, low_c, np.nan)
        self.lowest_c = np.fmin(np.where(kept, self.lowest_c, np.nan), coldest_c)
        self.highest_c = np.fmax(np.where(kept, self.highest_c, np.nan), warmest_c)
        stuck: list[int] = np.flatnonzero(
            kept & (self.highest_c - self.lowest_c >= _MOVED_C)
        ).tolist()
        return stuck


def alternates(window: Readings, centre_v: Floats, pack_c: Floats) -> bool:
    """Whether the frames keep swapping between two states, each with cells of its own."""
    if len(window) < 2 * _FEWEST_SWAPS:
        return False
    if not (
        _keeps_jumping(centre_v, _APART_V)
        or _keeps_jumping(pack_c, _APART_C)
        or _keeps_jumping(window.soc_percent, OTHER_SOC)
    ):
        return False
    current_a, unloaded_v = window.current_a, centre_v
    if (read := ~np.isnan(current_a + centre_v)).any() and np.ptp(current_a[read]) > 0:
        swing_a = current_a - current_a[read].mean()
        unloaded_v = centre_v - swing_a * (swing_a[read] @ centre_v[read]) / (
            swing_a[read] @ swing_a[read]
        )
    soc_percent = np.where(window.soc_percent > 0, window.soc_percent, np.nan)
    states = [
        _two_states(soc_percent, OTHER_SOC),
        _two_states(pack_c, _APART_C),
        _two_states(unloaded_v, _APART_V),
    ]
    found = [upper for upper in states if upper is not None]
    if len(found) > 1:
        return True
    # One that is parked beside one that is on the road: the load takes up their difference.
    if not found and (upper := _two_states(centre_v, _APART_V)) is not None:
        found = [upper]
    return bool(found) and _own_leads(window.cells_v, centre_v, found[0])


def _keeps_jumping(values: Floats, apart: float) -> bool:
    return bool(np.count_nonzero(np.abs(values[1:] - values[:-1]) >= apart) >= _FEWEST_SWAPS)


def _two_states(values: Floats, apart: float) -> Flags | None:
    """Which frames are in the upper state, if there are two that keep swapping."""
    if not _keeps_jumping(values, apart):
        return None
    known = values[~np.isnan(values)]
    fewest = max(round(_SMALLER_SHARE * len(known)), 1)
    ordered = np.sort(known)[fewest - 1 : len(known) + 1 - fewest]
    gap = int(np.argmax(np.diff(ordered)))
    swaps = np.count_nonzero(np.diff(known > ordered[gap]))
    if ordered[gap + 1] - ordered[gap] < apart or swaps < max(_FEWEST_SWAPS, fewest):
        return None
    upper: Flags = values > ordered[gap]
    return upper


def _own_leads(cells_v: Floats, centre_v: Floats, upper: Flags) -> bool:
    """Whether the cells lie differently in the two states, and not as a load would spread them."""
    read = ~np.isnan(centre_v)
    cells_v, centre_v, upper = cells_v[read], centre_v[read], upper[read]
    if cells_v.shape[1] < _FEWEST_CELLS or upper.all() or not upper.any():
        return False
    lead_v = np.nan_to_num(cells_v - centre_v[:, None])
    lead_v -= lead_v.mean(axis=1, keepdims=True)
    # How each cell follows the pack within a state tells where one pack's would lie in the other.
    high_v, low_v = centre_v[upper].mean(), centre_v[~upper].mean()
    swing_v = centre_v - np.where(upper, high_v, low_v)
    follows = swing_v @ lead_v / (swing_v @ swing_v + _APART_V**2)
    lead_v -= np.outer(centre_v - (high_v + low_v) / 2, follows)
    # Rounding does not average out of voltages that stand still.
    steps_v = np.diff(np.unique(cells_v[~np.isnan(cells_v)].round(4)))
    least_v = max(_OWN_LEADS_V, _ROUNDING * steps_v.min(initial=_APART_V))
    ones_v, others_v = lead_v[upper], lead_v[~upper]
    error_v = np.sqrt(ones_v.var(axis=0) / len(ones_v) + others_v.var(axis=0) / len(others_v))
    first_v, second_v = ones_v.mean(axis=0), others_v.mean(axis=0)
    differ = np.abs(first_v - second_v) > np.maximum(least_v, _OWN_LEADS_SIGMAS * error_v)
    # One pack's cells keep much of their order under load; two packs' have none in common.
    first_v, second_v = first_v - first_v.mean(), second_v - second_v.mean()
    kin = first_v @ second_v / (math.sqrt((first_v @ first_v) * (second_v @ second_v)) or math.nan)
    return bool(differ.mean() >= 1 / 3 and kin < 0.6)
