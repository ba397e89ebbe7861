"""The fit in the report's terms: 90% intervals where the data allows, and otherwise the reason."""

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.estimates import CellEstimates, PerCell
from packwatch.health.cells.fit import CellFit
from packwatch.health.cells.measured import Measured
from packwatch.health.cells.pack_track import RATED_ERROR
from packwatch.health.memory.robust import middle
from packwatch.health.memory.rows import Flags
from packwatch.telemetry.readings import Floats

SIGMAS_90 = 1.645
# A figure with a larger standard error than this says too little to be shown, unless it is plain.
PLAIN_SIGMAS = 3.0
MOST_SWING_ERROR = 0.05
MOST_EXCESS_ERROR = 0.15
MOST_SOC_ERROR = 0.04
MOST_LEAK_ERROR_PER_DAY = 0.005
# No cell of the same age is this much larger than the pack.
LARGER_SHARE = 0.05
# A leak is not quite steady, and its onset is known only roughly. On LFP a cell that has fallen
# far lies on a plateau, where its charge hardly shows.
LEAK_SHARE_ERROR, LFP_LEAK_SHARE_ERROR = 0.08, 0.35
# Balancing and the seasons move a sound cell by this much a day, and not for ever.
WANDER_PER_DAY = 0.00015
# A shorter watch cannot tell a leak from the day's cycle.
LEAST_LEAK_DAYS = 1.0
# A fall this fast, and no older than this, may yet prove to be a leak.
SUSPECT_LEAK_PER_DAY, SUSPECT_DAYS = 0.002, 10.0
# A leak is beyond doubt when it is this many standard errors from none, and a sudden loss is ruled
# out: by the drift model, which on LFP is the rougher, or by the cell being seen to keep falling.
# The model's margin can be low: its rival is the freer, and a leak is the worse thing to miss.
LEAK_SIGMAS, RIVAL_SIGMAS, LFP_RIVAL_SIGMAS, FALLING_SIGMAS = 5.0, 1.5, 4.5, 2.6
# An LFP leak older than this would have been seen to keep falling.
LFP_MODEL_DAYS = 5.0

NO_CURRENT = "The frames carry no current. Send current_a to get it."
_NO_CAPACITY = (
    "It needs two rests well apart in charge (about 30% or more), with the current logged all the "
    "way between them."
)
_LFP_HINT = " On LFP both must lie off the plateau: a full charge, and a rest below about 35%."
_CURVE_HINT = " An [ocv] table in the profile would make less data enough."
_CELLS_UNSEEN = (
    "Some cells have not yet been read at enough states of charge, or their channel is faulty."
)
_NO_STEPS = "The load has not yet changed enough, between 15% and 97% of charge, to show it."
_OUT_OF_STEP = (
    "Voltage and current are not read at the same instant, and the frames are too far apart to "
    "align them. Read both together, or send frames more often."
)
_NO_SOC = "It needs the cells at rest or idle near a full charge, or over a wide range of charge."
_NO_LEAK = "It needs a few days of readings at rest or idle, and a measured or rated capacity."


def known_swing(fit: CellFit) -> Measured:
    return fit.swing.within(np.maximum(MOST_SWING_ERROR, np.abs(fit.swing.value) / PLAIN_SIGMAS))


def plainly_larger(fit: CellFit) -> Flags:
    """A new cell among old ones reads apart from them through most of a cycle, and is no fault."""
    return -fit.swing.value >= np.maximum(PLAIN_SIGMAS * fit.swing.error, LARGER_SHARE)


def known_excess(fit: CellFit) -> Measured:
    excess, error = fit.resistance.excess, fit.resistance.excess_error
    known = error <= MOST_EXCESS_ERROR * (1 + np.abs(excess))
    return Measured(np.where(known, excess, np.nan), np.where(known, error, np.nan))


def known_leak(fit: CellFit) -> Measured:
    """As a share of capacity a day."""
    leak = fit.leak_per_day
    known = (fit.leak_days >= LEAST_LEAK_DAYS) & (
        leak.error <= np.maximum(MOST_LEAK_ERROR_PER_DAY, leak.value / PLAIN_SIGMAS)
    )
    return Measured(np.where(known, leak.value, np.nan), np.where(known, leak.error, np.nan))


def proven_leaks(fit: CellFit, model: CellModel) -> Flags:
    leak = fit.leak_per_day
    by_model = fit.leak_sigmas >= RIVAL_SIGMAS
    if model.chemistry == "lfp":
        by_model = (fit.leak_sigmas >= LFP_RIVAL_SIGMAS) & (fit.leak_days <= LFP_MODEL_DAYS)
    by_drift = (
        (leak.value >= LEAK_SIGMAS * leak.error)
        & (by_model | (fit.falling_sigmas >= FALLING_SIGMAS))
        & fit.conclusive
    )
    return (fit.leak_days >= LEAST_LEAK_DAYS) & (by_drift | fit.leaks_in_volts)


def suspected_leaks(fit: CellFit) -> Flags:
    """Cells that have lately begun to fall, whether by a leak or all at once."""
    leak = fit.leak_per_day
    return (
        (leak.value >= LEAK_SIGMAS * leak.error)
        & (leak.value >= SUSPECT_LEAK_PER_DAY)
        & (fit.leak_days < SUSPECT_DAYS)
    )


def milliamps_per_leak(fit: CellFit, model: CellModel) -> Floats:
    """The current that would take each cell's whole charge in a day; NaN with no capacity."""
    pack_ah = (model.rated_capacity_ah or np.nan) if np.isnan(fit.capacity_ah) else fit.capacity_ah
    return pack_ah * 1000 / 24 / np.fmax(1 + np.nan_to_num(known_swing(fit).value), 0.5)


def cell_estimates(fit: CellFit, model: CellModel, has_current: bool) -> CellEstimates:
    swing, excess, resistance = known_swing(fit), known_excess(fit), fit.resistance
    capacity_ah = fit.capacity_ah / (1 + np.maximum(swing.value, -0.5))
    capacity = _by_ratio(capacity_ah, np.hypot(fit.capacity_error, swing.error / (1 + swing.value)))
    ohm = _by_ratio(
        resistance.pack_ohm * (1 + excess.value),
        np.hypot(resistance.pack_error, excess.error / (1 + excess.value)),
    )
    full = fit.soc_at_full.within(MOST_SOC_ERROR)
    reach = SIGMAS_90 * full.error
    soc = PerCell(full.value, np.maximum(full.value - reach, 0), np.minimum(full.value + reach, 1))

    unknown = {}
    if np.isnan(capacity.value).any():
        unknown["cells.capacity_ah"] = _why_no_capacity(fit, model) if has_current else NO_CURRENT
    if np.isnan(ohm.value).any():
        unknown["cells.resistance_ohm"] = _why_no_resistance(fit) if has_current else NO_CURRENT
    if np.isnan(soc.value).any():
        unknown["cells.soc_at_full"] = _NO_SOC
    return CellEstimates(capacity, ohm, soc, _mean_capacity_ah(fit, capacity_ah), unknown)


def leaks_ma(fit: CellFit, model: CellModel) -> tuple[PerCell, str | None]:
    """Each cell's leak beyond the median cell's; and why, if any is unknown."""
    capacity_error = RATED_ERROR if np.isnan(fit.capacity_ah) else fit.capacity_error
    leak, to_ma = known_leak(fit), milliamps_per_leak(fit, model)
    share_error = LFP_LEAK_SHARE_ERROR if model.chemistry == "lfp" else LEAK_SHARE_ERROR
    scale_error = np.linalg.norm([capacity_error, share_error, model.slope_error])
    error = np.hypot(np.hypot(leak.error, WANDER_PER_DAY), scale_error * leak.value)
    value, reach = leak.value * to_ma, SIGMAS_90 * error
    leaks = PerCell(value, value - reach * to_ma, value + reach * to_ma)
    return leaks, _NO_LEAK if np.isnan(value).any() else None


def _by_ratio(value: Floats, error: Floats) -> PerCell:
    factor = np.exp(SIGMAS_90 * error)
    return PerCell(value, value / factor, value * factor)


def _mean_capacity_ah(fit: CellFit, capacity_ah: Floats) -> tuple[float, float, float] | None:
    if np.isnan(fit.capacity_ah):
        return None
    mean_ah = float(np.where(np.isnan(capacity_ah), fit.capacity_ah, capacity_ah).mean())
    factor = float(np.exp(SIGMAS_90 * fit.capacity_error))
    return mean_ah, mean_ah / factor, mean_ah * factor


def _why_no_capacity(fit: CellFit, model: CellModel) -> str:
    if not np.isnan(fit.capacity_ah):
        return _CELLS_UNSEEN
    hints = _LFP_HINT * (model.chemistry == "lfp") + _CURVE_HINT * (not model.has_own_curve)
    return _NO_CAPACITY + hints


def _why_no_resistance(fit: CellFit) -> str:
    if not np.isnan(fit.resistance.pack_ohm):
        return _CELLS_UNSEEN
    return _OUT_OF_STEP if middle(fit.resistance.windows) >= 3 else _NO_STEPS
