"""Cells that are sound, but at another state of charge than the rest."""

import numpy as np

from packwatch.health.alert import Finding
from packwatch.health.cells.fit import CHANNEL_REACH_V, CellFit
from packwatch.health.cells.measured import Measured
from packwatch.health.cells.reported import known_leak, plainly_larger, suspected_leaks
from packwatch.health.diagnosis import wording
from packwatch.health.diagnosis.causes import HOLD_SHARE
from packwatch.health.diagnosis.firing import firing_cells
from packwatch.health.diagnosis.standout import few_of, stand_out
from packwatch.health.memory.robust import middle
from packwatch.health.memory.rows import Flags
from packwatch.health.thresholds import Thresholds
from packwatch.telemetry.readings import Floats

# A level is used if it is this many standard errors, or this well known whatever its size.
SIGMAS, GOOD_LEVEL_ERROR = 3.0, 0.015
# One cell needs to be only this share of the threshold from the median: the others spread too.
LONE_SHARE = 0.8
# It must have read further out than a bad channel would, and be out at a full charge too.
LONE_REACH_V, AT_FULL_SIGMAS = 0.018, 1.5
# A lone cell is merely out of balance only once it has been seen not to go on moving.
STEADY_DAYS = 3.0
# That takes less time where its level is known this well.
SHARP_LEVEL_ERROR, SHARP_DAYS = 0.008, 1.5
# Where the drift model takes one fall for a slope, it is enough not to be seen falling for longer.
STOPPED_DAYS, STOPPED_SIGMAS = 10.0, 0.8
FEWEST_CELLS_TO_SPREAD = 8
_PACK_KEY = "imbalance/"


def known_levels(level: Measured) -> Floats:
    """Each cell's SOC less the median cell's, at the highest charge seen; NaN if too vague."""
    return level.within(np.maximum(GOOD_LEVEL_ERROR, np.abs(level.value) / SIGMAS)).value


def imbalance_findings(
    fit: CellFit, unexplained: Flags, limits: Thresholds, firing: frozenset[str]
) -> list[Finding]:
    """One finding if the pack as a whole has spread; otherwise one for each cell that is alone."""
    limit = limits.imbalance_soc
    held = firing_cells(firing, "imbalance", len(unexplained)) & unexplained
    furthest = np.fmax.reduce(np.abs(np.append(fit.level.value, fit.level_if_usual.value)))
    if not (held.any() or _PACK_KEY in firing or furthest >= limit / 2):
        return []
    if _has_spread(fit, unexplained, limit, _PACK_KEY in firing):
        return [wording.pack_imbalance(np.where(unexplained, known_levels(fit.level), np.nan))]

    level = np.where(unexplained, known_levels(fit.level_if_usual), np.nan)
    held &= ~(np.abs(level) < HOLD_SHARE * LONE_SHARE * limit)
    beyond = np.abs(_at_least(fit, fit.level_if_usual)) >= LONE_SHARE * limit
    beyond &= _at_full(fit) * np.sign(level) >= AT_FULL_SIGMAS * fit.soc_at_full.error
    beyond &= fit.conclusive & (fit.reach_v >= LONE_REACH_V) & _steady(fit, limits)
    # A cell that stands high may be a new and larger one, so its size is not taken for granted.
    beyond &= (level < 0) | (known_levels(fit.level) > 0)
    # On a plateau only a cell that is far out shows its level at all.
    new, _ = stand_out(np.abs(np.nan_to_num(level)), beyond & unexplained)
    return [
        wording.cell_imbalance(cell, level[cell]) for cell in np.flatnonzero(held | new).tolist()
    ]


def _has_spread(fit: CellFit, unexplained: Flags, limit: float, firing: bool) -> bool:
    least = _at_least(fit, fit.level)
    if not firing:
        least *= (fit.reach_v >= CHANNEL_REACH_V) & ~plainly_larger(fit)
    settled = np.sort(least[unexplained & (fit.misfit <= 1) & ~np.isnan(least)])
    if 2 * len(settled) <= len(least) or len(settled) < FEWEST_CELLS_TO_SPREAD:
        return firing
    # The outermost few may be faults of their own whose cause has yet to show.
    trim = min(few_of(len(least)), 2)
    return bool(settled[-1 - trim] - settled[trim] >= limit * (HOLD_SHARE if firing else 1.0))


def _steady(fit: CellFit, limits: Thresholds) -> Flags:
    leak = known_leak(fit)
    flat = np.abs(leak.value) + leak.error < limits.self_discharge_per_day
    days = np.where(fit.level.error <= SHARP_LEVEL_ERROR, SHARP_DAYS, STEADY_DAYS)
    flat &= (fit.leak_days >= days) & ~suspected_leaks(fit)
    stopped = (fit.leak_days >= STOPPED_DAYS) & (fit.falling_sigmas < STOPPED_SIGMAS)
    return flat | (stopped & (fit.level.value < 0))


def _at_full(fit: CellFit) -> Floats:
    return fit.soc_at_full.value - middle(fit.soc_at_full.value)


def _at_least(fit: CellFit, level: Measured) -> Floats:
    """As near to the median as each level is likely to be, there or at a full charge.

    A large cell stands low at a partial charge and level at a full one, and needs no balancing.
    """
    side, size = np.sign(level.value), np.abs(known_levels(level))
    known = fit.soc_at_full.error <= np.maximum(2 * GOOD_LEVEL_ERROR, size / 2)
    size = np.minimum(size, np.where(known, _at_full(fit) * side, np.inf))
    least: Floats = side * np.maximum(size - level.error, 0.0)
    return least
