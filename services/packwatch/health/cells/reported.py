"""The fit in the report's terms: 90% intervals where the data allows, and otherwise the reason."""

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.copies import DRIFT, EXCESS, SHIFT, STRETCH
from packwatch.health.cells.estimates import CellEstimates, PerCell
from packwatch.health.cells.fit import PackFit
from packwatch.health.memory.robust import middle
from packwatch.health.memory.rows import Flags
from packwatch.telemetry.readings import Floats

# Half the width of a normal 90% interval.
SIGMAS_90 = 1.645
# A cell's own figure is shown once the data has removed this share of its usual variance.
SEEN_SHARE = 0.2
# A charge that took the highest cell this far is taken to be as full as this pack gets. Until one
# is seen, the highest cell is taken to be charged to the second figure.
FULL_SOC, ASSUMED_FULL_SOC, ASSUMED_FULL_ERROR = 0.93, 0.99, 0.012
# A leak is not quite steady, and the curve's slope is not known exactly.
LEAK_SHARE_ERROR = 0.15

NO_CURRENT = "The frames carry no current. Send current_a to get it."
_NO_CAPACITY = (
    "It needs a charge or a trip of about 30% or more, with the current logged all the way. On "
    "LFP's plateau it also needs soc_percent from a BMS that does not count against the rating, an "
    "[ocv] table, or other packs of the profile that cycle deeply."
)
_CELLS_UNSEEN = "Some cells have no sound readings: their channel is faulty or unused."
_NO_STEPS = "The load has not yet changed enough to show it."
_NO_SOC = "It needs sound readings of the cell where the voltage shows the charge."
_NO_LEAK = "It needs a few days of sound readings, and a measured or rated capacity."


def shown(fit: PackFit, index: int) -> Flags:
    """The cells for which the data, and not what is usual, gives a term."""
    term = fit.term(index)
    return (fit.seen[:, index] >= SEEN_SHARE) | (np.abs(term.value) >= 2 * term.error)


def cell_estimates(fit: PackFit, sound: Flags, has_current: bool) -> CellEstimates:
    """`sound` is false for cells whose readings say nothing of their charge."""
    stretch, excess = fit.term(STRETCH), fit.term(EXCESS)
    read = np.where(fit.seen.max(axis=1) > 1e-3, 1.0, np.nan)
    size, ratio = read / (1 + stretch.value.clip(-0.5)), read * (1 + excess.value.clip(-0.9))
    pack = fit.capacity
    mean_ah, pack_ah = None, np.full(3, np.nan)
    if pack:
        pack_ah = np.array([pack.value, pack.low, pack.high])
        value, low, high = pack_ah * (np.nan_to_num(size, nan=1.0).mean() if len(size) else 1.0)
        mean_ah = float(value), float(low), float(high)
    capacity = _scaled(pack_ah, size, stretch.error * size)
    pack_ohm = fit.resistance_ohm * np.exp(SIGMAS_90 * fit.resistance_error * np.array([0, -1, 1]))
    ohm = _scaled(pack_ohm, ratio, excess.error / ratio)

    full, full_error, depth = soc_at_full(fit, sound & shown(fit, SHIFT))
    terms = np.zeros((len(size), 3, fit.terms.shape[1]))
    terms[:, 0, STRETCH], terms[:, 1, EXCESS] = -(np.nan_to_num(size) ** 2), 1.0
    terms[:, 2, SHIFT], terms[:, 2, STRETCH] = 1.0, depth
    covariance = terms @ fit.covariance @ terms.mT
    reach = SIGMAS_90 * np.sqrt(covariance[:, 2, 2] + full_error**2)
    soc = PerCell(full, np.maximum(full - reach, 0), np.minimum(full + reach, 1))

    unknown = {}
    for key, estimate, known, why in (
        ("capacity_ah", capacity, pack is not None, _NO_CAPACITY),
        ("resistance_ohm", ohm, not np.isnan(fit.resistance_ohm), _NO_STEPS),
    ):
        if not known:
            unknown[key] = unknown[f"cells.{key}"] = why if has_current else NO_CURRENT
        elif np.isnan(estimate.value).any():
            unknown[f"cells.{key}"] = _CELLS_UNSEEN
    if np.isnan(full).any():
        unknown["cells.soc_at_full"] = _NO_SOC
    relative = np.column_stack(
        [
            np.where(shown(fit, STRETCH), size, np.nan),
            np.where(shown(fit, EXCESS), ratio, np.nan),
            full,
        ]
    )
    measured_s = pack.measured_s if pack else None
    seen = fit.seen[:, [STRETCH, EXCESS, SHIFT]].astype(np.float64)
    return CellEstimates(
        capacity, ohm, soc, mean_ah, unknown, relative, covariance, measured_s, fit.curve_v, seen
    )


def mean_resistance_ohm(fit: PackFit) -> tuple[float, float, float] | None:
    """Value, low and high."""
    if np.isnan(fit.resistance_ohm):
        return None
    ohm = fit.resistance_ohm * (1 + (fit.terms[:, EXCESS].mean() if len(fit.terms) else 0.0))
    factor = np.exp(SIGMAS_90 * fit.resistance_error)
    return float(ohm), float(ohm / factor), float(ohm * factor)


def has_been_full(fit: PackFit) -> bool:
    return bool(fit.top_soc + fit.terms[:, SHIFT].max(initial=0.0) >= FULL_SOC)


def soc_at_full(fit: PackFit, known: Flags) -> tuple[Floats, float, float]:
    """Each cell's SOC if the pack were charged now, until one cell is as full as it gets.

    Also the error that the cells share, and how far that takes the pack beyond its top.
    """
    if not known.any():
        return np.full(len(known), np.nan), np.nan, 0.0
    shift, pace = fit.term(SHIFT), 1 + fit.terms[:, STRETCH].clip(-0.5)
    # A cell of which little is known must not be the one that ends the charge.
    ending = known & (shift.error <= 3 * middle(shift.error[known]))
    full_soc, error = ASSUMED_FULL_SOC, ASSUMED_FULL_ERROR
    if has_been_full(fit):
        full_soc, error = min(fit.top_soc + shift.value[ending].max(), 1.0), fit.top_error
    depth = float(((full_soc - fit.top_soc - shift.value) / pace)[ending].min())
    soc = (fit.top_soc + shift.value + depth * pace).clip(0, 1)
    return np.where(known, soc, np.nan), error, depth


def milliamps_per_leak(fit: PackFit, model: CellModel) -> Floats:
    """The current that would take each cell's whole charge in a day; NaN with no capacity."""
    pack_ah = fit.capacity.value if fit.capacity else model.rated_capacity_ah or np.nan
    return np.asarray(pack_ah * 1000 / 24 / (1 + fit.terms[:, STRETCH].clip(-0.5)))


def leaks_ma(fit: PackFit, model: CellModel) -> tuple[PerCell, str | None]:
    """Each cell's leak beyond the median cell's; and why, if any is unknown."""
    leak = -fit.term(DRIFT)
    to_ma = np.where(shown(fit, DRIFT), milliamps_per_leak(fit, model), np.nan)
    value = leak.value * to_ma
    reach = SIGMAS_90 * np.hypot(leak.error, LEAK_SHARE_ERROR * leak.value) * to_ma
    return PerCell(value, value - reach, value + reach), _NO_LEAK if np.isnan(value).any() else None


def _scaled(pack: Floats, ratio: Floats, error: Floats) -> PerCell:
    """The pack's value, low and high, times each cell's ratio with its error as a share."""
    value = pack[0] * ratio
    down, up = (np.exp(np.hypot(np.log(end / pack[0]), SIGMAS_90 * error)) for end in pack[1:])
    return PerCell(value, value / down, value * up)
