"""SOH from the field ERL, anchored on the pack's own measured capacity or else on its fleet's."""

import math

import numpy as np

from packwatch.health.cells.estimates import Measurement
from packwatch.health.cells.reported import SIGMAS_90
from packwatch.health.figures.ageing import Ageing
from packwatch.health.figures.fleet_calibration import FleetCalibration
from packwatch.health.figures.peers import FleetAnchor
from packwatch.health.memory.rows import DAY_S
from packwatch.health.report import Estimate
from packwatch.methods.anchored_erl import PRIOR_SLOPE, Slope, fleet_slope, own_slope
from packwatch.methods.field_life import INDEPENDENT_DAYS
from packwatch.methods.shrinkage import share_kept

# Standard deviations, as shares. A change of route or driver moves ERL by the first.
ERL_WANDER = 0.04
# Packs of a fleet have their capacities measured alike, and so share this much error.
FLEET_CAPACITY_ERROR = 0.02
# In a day, capacity may go without ERL showing it; and it hardly ever goes faster than the second.
# So an ERL that leaps within weeks is a fault or the weather, and is not taken for ageing.
UNSEEN_FADE_PER_DAY, FAST_FADE_PER_DAY = 0.03 / 365, 0.002


def from_own_capacity(
    ageing: Ageing, measurement: Measurement, fleet: FleetCalibration | None
) -> Estimate | None:
    """The last measured capacity, carried on by what the ERL has done since. None without one."""
    estimates, log = measurement.estimates, ageing.capacity
    anchor_ah, anchor_s = estimates.mean_capacity_ah, estimates.measured_s or ageing.newest_s
    if len(log.time_s) and not log.is_news(estimates, ageing.newest_s):
        anchor_ah, anchor_s = log.mean_ah[-1].tolist(), float(log.time_s[-1])
    if (rated_ah := measurement.model.rated_capacity_ah) is None or anchor_ah is None:
        return None
    days = max(ageing.newest_s - anchor_s, 0) / DAY_S
    (rise,), (rise_error,) = ageing.field_erl.rise_since(np.array([anchor_s]))

    slope = PRIOR_SLOPE if fleet is None else fleet_slope(fleet.regression)
    if days >= 1:  # before that, no slope changes anything
        slope = _own_slope(ageing, slope)
    change = slope.log_carried(rise)
    erl_error = math.hypot(rise_error, ERL_WANDER)
    doubt2 = (slope.elasticity * erl_error) ** 2 + (slope.doubt * change) ** 2
    doubt2 += (UNSEEN_FADE_PER_DAY * days) ** 2
    kept = 1 - doubt2 / (doubt2 + (FAST_FADE_PER_DAY * days) ** 2)

    value, low, high = (math.exp(kept * change) * ah / rated_ah for ah in anchor_ah)
    reach = SIGMAS_90 * value * math.sqrt(kept * doubt2)
    return Estimate(
        value=value,
        low=value - math.hypot(value - low, reach),
        high=value + math.hypot(high - value, reach),
    )


def from_regression(erl_ohm: Estimate, fleet: FleetCalibration) -> Estimate | str:
    regression = fleet.regression
    value = float(regression.predict(np.array(erl_ohm.value)))
    if math.isnan(value):
        return "The pack's ERL is outside the range of the packs that calibrated it."
    at_low, at_high = regression.predict_clamped(np.array([erl_ohm.low, erl_ohm.high]))
    return around(value, math.hypot(fleet.held_out_rmse, (at_low - at_high) / (2 * SIGMAS_90)))


def from_typical_pack(erl_ohm: Estimate, anchor: FleetAnchor) -> Estimate:
    """For a fleet too small or too alike for a regression: its typical pack and the prior slope."""
    slope = PRIOR_SLOPE
    change = slope.log_carried(math.log(erl_ohm.value / anchor.erl_ohm))
    noise = slope.elasticity * math.hypot(anchor.erl_scatter, _log_error(erl_ohm), ERL_WANDER)
    spread = anchor.soh_scatter * (1 + 3 / anchor.packs)  # a few packs understate it
    kept = float(share_kept(np.array([change]), np.array([noise]), spread)[0])
    error = math.hypot(spread, FLEET_CAPACITY_ERROR, slope.doubt * change, kept * noise)
    return around(anchor.soh * math.exp(kept * change), error)


def around(value: float, error: float) -> Estimate:
    return Estimate(value=value, low=value - SIGMAS_90 * error, high=value + SIGMAS_90 * error)


def _own_slope(ageing: Ageing, prior: Slope) -> Slope:
    log, erl = ageing.capacity.of_present_pack(), ageing.field_erl
    paired = log.time_s >= erl.past[:, 0].min(initial=np.inf)
    if not paired.any():
        return prior
    time_s, (mean_ah, low_ah, high_ah) = log.time_s[paired], log.mean_ah[paired].T
    soh_error = np.median((high_ah - low_ah) / mean_ah) / (2 * SIGMAS_90)
    errors = float(np.median(erl.past[:, 3])), float(soh_error)
    independent = min(len(time_s), 1 + np.ptp(time_s) / DAY_S / INDEPENDENT_DAYS)
    return own_slope(np.exp(-erl.rise_since(time_s)[0]), mean_ah, errors, independent, prior, 1.0)


def _log_error(estimate: Estimate) -> float:
    return math.log(estimate.high / estimate.low) / (2 * SIGMAS_90)
