"""The cheap look that every frame gets, across a whole batch at once.

A frame's signature is zero when no safety rule can apply to it. Otherwise it changes whenever the
frame gets materially worse or better, so an unchanged signature means that nothing is new.
"""

import numpy as np
from numpy.typing import NDArray

from packwatch.health.watch.safety import CHARGED_FLOOR_V, SafetyLimits
from packwatch.methods.sob import state_of_balance
from packwatch.telemetry.readings import (
    DEGREE_STEP,
    NO_TEMPERATURE,
    NO_VOLTAGE,
    VOLT_STEP,
    ZERO_V,
    Floats,
    Records,
)

EXTREMES = np.dtype(
    [("low_v", "f8"), ("high_v", "f8"), ("zeros", "i8"), ("cold_c", "f8"), ("hot_c", "f8")]
)
_ZERO_STEPS = round(ZERO_V / VOLT_STEP)
_LEVELS = 64


def extremes(records: Records) -> Records:
    """Each frame's lowest and highest cell and probe (NaN with none), and its cells at zero."""
    found = np.zeros(len(records), EXTREMES)
    cells = records["cells"]
    low, high = cells.min(axis=1), cells.max(axis=1)
    found["low_v"], found["high_v"] = low * VOLT_STEP, high * VOLT_STEP
    if (odd := (low < _ZERO_STEPS) | (high == NO_VOLTAGE)).any():
        some = cells[odd]
        cells_v = np.where((some < _ZERO_STEPS) | (some == NO_VOLTAGE), np.nan, some * VOLT_STEP)
        found["low_v"][odd] = np.fmin.reduce(cells_v, axis=1)
        found["high_v"][odd] = np.fmax.reduce(cells_v, axis=1)
        found["zeros"][odd] = (some < _ZERO_STEPS).sum(axis=1)
    probes = records["probes"]
    hot = probes.max(axis=1, initial=NO_TEMPERATURE)
    cold = probes.min(axis=1, initial=0x7FFF, where=probes != NO_TEMPERATURE)
    found["hot_c"] = np.where(hot == NO_TEMPERATURE, np.nan, hot * DEGREE_STEP)
    found["cold_c"] = np.where(hot == NO_TEMPERATURE, np.nan, cold * DEGREE_STEP)
    return found


def signatures(
    found: Records,
    min_v: Floats | float,
    max_v: Floats | float,
    max_c: Floats | float,
    limits: SafetyLimits,
) -> NDArray[np.int64]:
    """One number per frame, from its `extremes` and its pack's bounds."""
    # Each row starts a little before its rule can, and counts steps from there.
    near_v = limits.voltage_tolerance_v * 0.9
    excess = np.array(
        [
            (found["high_v"] - max_v - near_v) / (limits.voltage_critical_v / 4),
            (np.maximum(min_v, CHARGED_FLOOR_V) - found["low_v"] - near_v)
            / (limits.voltage_critical_v / 4),
            (found["high_v"] - found["low_v"]) / (limits.collapse_v / 4) - 3.9,
            found["hot_c"] - np.minimum(max_c, limits.runaway_c) + 0.01,
            found["hot_c"] - found["cold_c"] - limits.hot_spot_c + 0.01,
        ]
    )
    steps = np.where(excess > 0, excess + 1, 0).astype(np.int64)
    steps = np.where(steps > 0, (steps - 1) % (_LEVELS - 1) + 1, 0)
    digits = np.vstack([steps, found["zeros"]])
    signature: NDArray[np.int64] = _LEVELS ** np.arange(len(digits)) @ digits
    return signature


def balance_of(records: Records) -> tuple[Floats, Floats]:
    """Each frame's SOB and spread, over the cells that show a voltage; NaN with under two."""
    cells = records["cells"]
    cells_v = cells * VOLT_STEP
    cells_v[(cells < _ZERO_STEPS) | (cells == NO_VOLTAGE)] = np.nan
    sob = state_of_balance(cells_v)
    spread_v = np.fmax.reduce(cells_v, axis=1) - np.fmin.reduce(cells_v, axis=1)
    return sob, np.where(np.isnan(sob), np.nan, np.round(spread_v, 4))
