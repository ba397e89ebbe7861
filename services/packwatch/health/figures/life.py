"""Remaining life of a monitored pack, from the capacity history that it keeps."""

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.figures.ageing import Ageing
from packwatch.health.figures.capacity_log import CapacityLog
from packwatch.health.figures.field_erl import Z_90
from packwatch.health.report import Estimate, Reliability
from packwatch.methods.clayton import theta_of_fade
from packwatch.methods.field_life import fit_field_fade
from packwatch.methods.wiener import END_OF_LIFE_SOH, INTERVAL_SHARES, life_quantiles

DAY_S = 86400.0
HORIZON_DAYS = 365.0
MIN_HISTORY_DAYS = 60.0
MIN_MEASUREMENTS = 8
# A rate of fade with a larger standard error than a usual year's fade says nothing, unless it is
# far beyond that error: estimates that are still settling look like fade too.
MOST_FADE_ERROR_PER_DAY, PLAIN_FADE_SIGMAS = 0.03 / 365, 5.0
# Nothing is forecast further ahead than this.
LONGEST_LIFE_DAYS = 30 * 365.0
_AHEAD_DAYS = np.union1d([0, 1, 2, 5, HORIZON_DAYS], np.geomspace(10, LONGEST_LIFE_DAYS, 50))


def forecast_life(ageing: Ageing, model: CellModel) -> Reliability | str:
    """The time until the first cell is down to 80% of rated, or why that cannot be said."""
    if (rated_ah := model.rated_capacity_ah) is None:
        return "End of life is 80% of rated capacity: set rated_capacity_ah in the profile."
    log = ageing.capacity.of_present_pack()
    days = (log.time_s - log.time_s[:1]) / DAY_S
    history_days = float(days[-1]) if len(days) else 0.0
    if len(days) < MIN_MEASUREMENTS or history_days < MIN_HISTORY_DAYS:
        return (
            f"The capacity history is too short. It has {len(days)} measurements over "
            f"{history_days:.0f} days, and needs {MIN_MEASUREMENTS} over at least "
            f"{MIN_HISTORY_DAYS:.0f} days."
        )
    soh = log.cells_ah() / rated_ah
    fade = fit_field_fade(days, soh, _usual_error_ah(log) / rated_ah)
    spent = np.count_nonzero(fade.soh <= END_OF_LIFE_SOH)
    line = fade.shared
    if not spent and line.drift_error > max(
        MOST_FADE_ERROR_PER_DAY, line.drift / PLAIN_FADE_SIGMAS
    ):
        return (
            f"The capacity history is too short for its noise: its {history_days:.0f} days show "
            f"the fade only to within {100 * Z_90 * 365 * line.drift_error:.0f} points a year."
        )
    survival = fade.reliability((ageing.newest_s - log.time_s[-1]) / DAY_S + _AHEAD_DAYS)
    low, middle, high = life_quantiles(_AHEAD_DAYS, survival, INTERVAL_SHARES)

    life, notes = None, []
    if spent:
        weakest = int(fade.soh.argmin()) + 1
        notes.append(f"Already under 80%: {spent} of the cells, cell {weakest} the lowest.")
    if fade.speeding_up:
        notes.append("Fade is speeding up: this uses the recent rate, and may still be too long.")
    if low is not None and middle is not None and high is not None:
        life = Estimate(value=middle, low=low, high=high)
    elif not spent:
        notes.append("Fade is too slow or too uncertain to date the end of life.")
        if low:
            notes.append(f"It is 95% likely to be more than {low:.0f} days off.")
    return Reliability(
        remaining_life_days=life,
        horizon_days=HORIZON_DAYS,
        end_of_life_probability=1 - float(np.interp(HORIZON_DAYS, _AHEAD_DAYS, survival)),
        history_days=history_days,
        fade_accelerating=fade.speeding_up,
        clayton_theta=theta_of_fade(days, 1 - soh) if soh.shape[1] > 1 else None,
        note=" ".join(notes) or None,
    )


def _usual_error_ah(log: CapacityLog) -> float:
    _, low_ah, high_ah = log.mean_ah.T
    return float(np.median(high_ah - low_ah)) / (2 * Z_90)
