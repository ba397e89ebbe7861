"""A window made ready for summarising: the pack's centre, and each cell's distance from it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from packwatch.health.memory.robust import middle, middle_of_rows
from packwatch.health.memory.rows import changes, running_sum
from packwatch.telemetry.readings import VOLT_STEP, ZERO_V, Floats, Readings

# A reading is a glitch if it leaves the pack and returns by this much, and by more than any
# resistance could explain: this many times the pack's own step.
GLITCH_V = 0.04
GLITCH_STEP_RATIO = 3.0
# Below these shares of the one-hour current a pack idles, or is as good as at rest.
IDLE_C_RATE = 0.05
REST_C_RATE = 0.025
# No BMS rounds its voltages more coarsely.
COARSEST_STEP_V = 0.02


@dataclass(frozen=True, slots=True)
class Signals:
    """The frames in which most cells were read. Current has the sign that it was sent with."""

    time_s: Floats  # (frames,)
    current_a: Floats  # (frames,), NaN throughout if there is none
    charge_ah: Floats  # (frames,), passed since the window began
    centre_v: Floats  # (frames,), the median cell
    deviation_v: Floats  # (frames, cells), NaN for dropouts and glitches
    temperature_c: float
    hour_current_a: float  # about 1C
    gauge_soc: Floats  # (frames,), the BMS's own SOC from 0 to 1, or NaN
    step_v: float  # to which the voltages are rounded
    lists_cells: bool  # if not, `deviation_v` is that of the highest and the lowest
    whole: bool  # no deviation is missing

    @property
    def has_current(self) -> bool:
        return not math.isnan(self.current_a[0])


def bridged_current_a(window: Readings) -> Floats:
    """The current with missing readings interpolated; NaN throughout if most are missing."""
    known = ~np.isnan(window.current_a)
    if known.all():
        return window.current_a
    if 2 * known.sum() < len(known):
        return np.full(len(known), np.nan)
    return np.interp(window.time_s, window.time_s[known], window.current_a[known])


def charge_passed_ah(time_s: Floats, current_a: Floats) -> Floats:
    return running_sum(changes(time_s) * (current_a[1:] + current_a[:-1]) / 7200)


def signals_of(
    window: Readings, current_a: Floats, hour_current_a: float, series_cells: int | None
) -> Signals | None:
    """None if the window has no frame worth comparing cells in."""
    whole = window.pack_v is None and bool(window.cells_v.min() >= ZERO_V)
    cells_v = window.cells_v
    usable: slice | NDArray[np.intp] = slice(None)
    if whole:
        centre_v = middle_of_rows(cells_v)
    else:
        read = cells_v >= ZERO_V
        cells_v = np.where(read, cells_v, np.nan)
        if window.pack_v is None:
            centre_v = middle_of_rows(cells_v)
            centre_v[2 * read.sum(axis=1) <= read.any(axis=0).sum()] = np.nan
        else:
            centre_v = mean_cell_v(window, series_cells)
        usable = np.flatnonzero(~np.isnan(centre_v))
        cells_v, centre_v = cells_v[usable], centre_v[usable]
    if not len(centre_v):
        return None
    deviation_v = cells_v - centre_v[:, None]
    glitched = _mask_glitches(deviation_v, centre_v)
    return Signals(
        window.time_s[usable],
        current_a[usable],
        charge_passed_ah(window.time_s, current_a)[usable],
        centre_v,
        deviation_v,
        middle(window.temps_c[:: len(window) // 3 + 1].ravel()),
        hour_current_a,
        window.soc_percent[usable] / 100,
        _rounding_step_v(cells_v),
        window.pack_v is None,
        whole and not glitched,
    )


def mean_cell_v(window: Readings, series_cells: int | None) -> Floats:
    """For frames of extremes: the pack's voltage shared among its cells, NaN where unknown."""
    assert window.pack_v is not None
    midway_v: Floats = np.where(window.cells_v >= ZERO_V, window.cells_v, np.nan).mean(axis=1)
    implied = middle(window.pack_v / midway_v)
    # A count that the voltages rule out is a mistake in the profile.
    series = implied if not series_cells or abs(implied / series_cells - 1) > 0.02 else series_cells
    return midway_v if np.isnan(window.pack_v / series).all() else window.pack_v / series


def _rounding_step_v(cells_v: Floats) -> float:
    steps_v = changes(np.sort(cells_v[:: len(cells_v) // 16 + 1], None))
    steps_v = steps_v[steps_v > VOLT_STEP / 2]
    # Readings that are all alike do not show it, and cells far apart are not a coarse step.
    return min(float(steps_v.min()), COARSEST_STEP_V) if len(steps_v) else 0.001


def _mask_glitches(deviation_v: Floats, centre_v: Floats) -> bool:
    """Returns False if there can be none."""
    if len(centre_v) < 3:
        return False
    jumps_v = changes(deviation_v)
    if jumps_v.max() <= GLITCH_V and jumps_v.min() >= -GLITCH_V:
        return False
    wild = np.abs(jumps_v) > (GLITCH_V + GLITCH_STEP_RATIO * np.abs(changes(centre_v)))[:, None]
    if not wild.any():
        return False
    deviation_v[1:-1][wild[:-1] & wild[1:] & (jumps_v[:-1] * jumps_v[1:] < 0)] = np.nan
    # A frame at the edge has one neighbour, so the next step must vouch for that one.
    deviation_v[0, wild[0] & ~wild[1]] = np.nan
    deviation_v[-1, wild[-1] & ~wild[-2]] = np.nan
    return True
