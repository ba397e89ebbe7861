"""The cheap look that every frame gets, across a whole batch at once.

A frame's signature is zero when no channel in it can be in trouble. Otherwise it changes whenever
any channel gets materially worse or better, so an unchanged signature means that nothing is new.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from packwatch.health.memory.rows import Flags
from packwatch.health.watch.limits import Bounds, SafetyLimits
from packwatch.methods.sob import state_of_balance
from packwatch.telemetry.readings import (
    ABOVE_SCALE,
    BELOW_SCALE,
    DEGREE_STEP,
    MAX_CELL_STEPS,
    MAX_CELL_V,
    VOLT_STEP,
    ZERO_V,
    Floats,
    Records,
    degrees_of,
    volts_of,
)

Limit = Floats | float
# The screen starts this much before any rule can, which also covers the rounding of a pulse.
_MARGIN_V, _MARGIN_C = 0.001, 0.01
# A cell that is past its limit changes the signature each time that it moves this far.
_LEVEL_V = 0.01


def screen(
    records: Records, min_v: Limit, max_v: Limit, max_c: Limit, limits: SafetyLimits
) -> tuple[Flags, Flags]:
    """Which frames may have a channel in trouble, and which have one that gave no reading."""
    cells, probes = records["cells"], records["probes"]
    low, high = cells.min(axis=1), cells.max(axis=1)
    low_v, high_v = low * VOLT_STEP, high * VOLT_STEP
    if (unread := high > MAX_CELL_STEPS).any():
        some = cells[unread]
        high_v[unread] = some.max(axis=1, initial=0, where=some <= MAX_CELL_STEPS) * VOLT_STEP
    suspect = _volts_suspect(low_v, high_v, min_v, max_v, limits)
    if probes.shape[1]:
        cold, hot = probes.min(axis=1), probes.max(axis=1)
        cold_c, hot_c = cold * DEGREE_STEP, hot * DEGREE_STEP
        if (odd := (cold <= BELOW_SCALE) | (hot == ABOVE_SCALE)).any():
            temps_c = degrees_of(probes[odd])
            cold_c[odd], hot_c[odd] = np.fmin.reduce(temps_c, 1), np.fmax.reduce(temps_c, 1)
            unread |= odd
        suspect |= _degrees_suspect(cold_c, hot_c, max_c, limits)
    return suspect, unread


def suspect_frames(records: Records, held: Bounds, limits: SafetyLimits) -> Flags:
    """`screen`, for one pack. The extremes of all its frames together usually clear them all."""
    low_v, high_v = _extremes(records["cells"], VOLT_STEP)
    doubted = _volts_suspect(low_v, high_v, held.floor_v, held.max_v, limits)
    if not doubted and records["probes"].size:
        doubted = _degrees_suspect(*_extremes(records["probes"], DEGREE_STEP), held.max_c, limits)
    if doubted:
        return screen(records, held.floor_v, held.max_v, held.max_c, limits)[0]
    return np.zeros(len(records), np.bool_)


def _extremes(packed: NDArray[np.integer], step: float) -> tuple[float, float]:
    return int(packed.min()) * step, int(packed.max()) * step


def _volts_suspect(
    low_v: Limit, high_v: Limit, min_v: Limit, max_v: Limit, limits: SafetyLimits
) -> Any:
    near_v = limits.voltage_tolerance_v - _MARGIN_V
    past = (high_v > max_v + near_v) | (low_v < min_v - near_v)
    return past | (high_v - low_v > limits.collapse_v - _MARGIN_V)


def _degrees_suspect(cold_c: Limit, hot_c: Limit, max_c: Limit, limits: SafetyLimits) -> Any:
    past = (hot_c > max_c - _MARGIN_C) | (hot_c > limits.runaway_c - _MARGIN_C)
    return past | (hot_c - cold_c > limits.hot_spot_c - _MARGIN_C)


def signatures(
    records: Records, min_v: Limit, max_v: Limit, max_c: Limit, limits: SafetyLimits
) -> NDArray[np.int64]:
    """A positive number for each of these frames, which `screen` has found suspect."""
    min_v, max_v, max_c = (np.reshape(limit, (-1, 1)) for limit in (min_v, max_v, max_c))
    cells_v, temps_c = volts_of(records["cells"]), degrees_of(records["probes"])
    middle_v = np.sort(cells_v)[np.arange(len(records)), (cells_v >= 0).sum(axis=1) // 2]
    hot = temps_c - np.fmin.reduce(temps_c, 1, initial=np.inf)[:, None] >= limits.hot_spot_c
    hot |= temps_c > np.minimum(max_c, limits.runaway_c)
    lead_v = cells_v - middle_v[:, None]
    astray = np.abs(lead_v) > limits.collapse_v / 2
    idle = np.abs(records["current_a"][:, None]) <= limits.idle_current_a
    levels = np.hstack(
        [
            np.where((cells_v > max_v) | (cells_v < min_v), cells_v / _LEVEL_V + 1, 0),
            np.where(astray, lead_v, 0) / (limits.collapse_v / 5),
            np.where(hot, temps_c, 0),
            idle & astray.any(axis=1, keepdims=True),
        ]
    )
    mixed: NDArray[np.int64] = np.nan_to_num(levels).astype(np.int64) @ _weights(levels.shape[1])
    return np.abs(mixed) | 1


@lru_cache(maxsize=64)
def _weights(count: int) -> NDArray[np.int64]:
    return 2 * np.random.default_rng(0).integers(1 << 32, size=count)


def balance_of(records: Records) -> tuple[Floats, Floats]:
    """Each frame's SOB and spread, over the cells that show a voltage; NaN with under two."""
    cells = records["cells"]
    low_v, high_v = cells.min(axis=1) * VOLT_STEP, cells.max(axis=1) * VOLT_STEP
    if cells.shape[1] > 1 and ((low_v >= ZERO_V) & (high_v <= MAX_CELL_V)).all():
        return state_of_balance(cells * VOLT_STEP), (high_v - low_v).round(4)
    cells_v = volts_of(cells)
    cells_v[cells_v < ZERO_V] = np.nan
    sob = state_of_balance(cells_v)
    spread_v = np.fmax.reduce(cells_v, axis=1) - np.fmin.reduce(cells_v, axis=1)
    return sob, np.where(np.isnan(sob), np.nan, spread_v.round(4))
