"""Remaining life of a monitored pack, from the capacity history that it keeps and its peers'."""

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.reported import SIGMAS_90
from packwatch.health.figures.ageing import Ageing
from packwatch.health.figures.capacity_log import CapacityLog
from packwatch.health.figures.peers import MOST_LESSONS, NO_PEERS, Peers
from packwatch.health.memory.rows import DAY_S
from packwatch.health.report import Estimate, Reliability
from packwatch.methods.clayton import theta_of_fade
from packwatch.methods.fade_curve import FadeCurve
from packwatch.methods.field_life import fit_field_fade, median_curve
from packwatch.methods.time_scale import Peer, TimeScale, time_scale
from packwatch.methods.wiener import END_OF_LIFE_SOH, INTERVAL_SHARES, life_quantiles
from packwatch.telemetry.profile import Profile
from packwatch.telemetry.readings import Floats

# The chance of reaching the end of life is given for this far ahead.
HORIZON_DAYS = 365.0
# Capacities less than two weeks apart count as one, so a trend needs this many days and rows.
MIN_HISTORY_DAYS = 60.0
MIN_MEASUREMENTS = 8
# A rate of fade with a larger standard error than a usual year's fade says nothing, unless it is
# far beyond that error: estimates that are still settling look like fade too.
MOST_FADE_ERROR_PER_DAY, PLAIN_FADE_SIGMAS = 0.03 / 365, 5.0
# Nothing is forecast further ahead than this.
LONGEST_LIFE_DAYS = 30 * 365.0
_AHEAD_DAYS = np.union1d([0, 1, 2, 5, HORIZON_DAYS], np.geomspace(10, LONGEST_LIFE_DAYS, 50))


def forecast_life(ageing: Ageing, model: CellModel, peers: Peers = NO_PEERS) -> Reliability | str:
    """The time until the first cell is down to 80% of rated, or why that cannot be said."""
    if (rated_ah := model.rated_capacity_ah) is None:
        return "End of life is 80% of rated capacity: set rated_capacity_ah in the profile."
    log, days = _history(ageing)
    history_days = float(days[-1]) if len(days) else 0.0
    if not _is_long_enough(days):
        return (
            f"The capacity history is too short. It has {len(days)} measurements over "
            f"{history_days:.0f} days, and needs {MIN_MEASUREMENTS} over at least "
            f"{MIN_HISTORY_DAYS:.0f} days."
        )
    soh = log.cells_ah() / rated_ah
    fade = fit_field_fade(days, soh, _usual_error_ah(log) / rated_ah)
    spent = np.count_nonzero(fade.soh <= END_OF_LIFE_SOH)
    ahead_days = (ageing.newest_s - log.time_s[-1]) / DAY_S + _AHEAD_DAYS
    known = _known_fades(peers, model.profile)
    scale, line = time_scale(fade.curve, fade.trend, known, ahead_days, from_new=False), fade.shared
    noisy = line.drift_error > max(MOST_FADE_ERROR_PER_DAY, line.drift / PLAIN_FADE_SIGMAS)
    if noisy and not spent and scale.peer_share < 0.5:
        return (
            f"The capacity history is too short for its noise: its {history_days:.0f} days show "
            f"the fade only to within {100 * SIGMAS_90 * 365 * line.drift_error:.0f} points a year."
        )
    survival = fade.reliability(ahead_days, scale)
    low, middle, high = life_quantiles(_AHEAD_DAYS, survival, INTERVAL_SHARES)

    life, notes = None, []
    if not log.deviation.shape[1]:
        notes.append(
            "The pack lists no cells, so this is its mean cell's; the weakest ends sooner."
        )
    elif spent:
        weakest = int(fade.soh.argmin()) + 1
        notes.append(f"Already under 80%: {spent} of the cells, cell {weakest} the lowest.")
    if fade.speeding_up:
        notes.append("Fade is speeding up: the forecast starts from the recent rate.")
    if low is not None and middle is not None and high is not None:
        life = Estimate(value=middle, low=low, high=high)
    elif not spent:
        notes.append("Fade is too slow or too uncertain to date the end of life.")
        if low:
            notes.append(f"It is 95% likely to be more than {low:.0f} days off.")
    if not spent:
        notes.append(_basis(scale))
    return Reliability(
        remaining_life_days=life,
        horizon_days=HORIZON_DAYS,
        end_of_life_probability=1 - float(np.interp(HORIZON_DAYS, _AHEAD_DAYS, survival)),
        history_days=history_days,
        fade_accelerating=fade.speeding_up,
        clayton_theta=theta_of_fade(days, 1 - soh) if soh.shape[1] > 1 else None,
        peers=scale.peers,
        peer_share=round(scale.peer_share, 3),
        note=" ".join(notes) or None,
    )


def fade_curve(ageing: Ageing, model: CellModel) -> FadeCurve | None:
    """The median cell's SOH over the days, if there is enough of it to teach another pack."""
    log, days = _history(ageing)
    if (rated_ah := model.rated_capacity_ah) is None or not _is_long_enough(days):
        return None
    return median_curve(days, log.cells_ah() / rated_ah, _usual_error_ah(log) / rated_ah)


def _history(ageing: Ageing) -> tuple[CapacityLog, Floats]:
    log = ageing.capacity.of_present_pack()
    return log, (log.time_s - log.time_s[:1]) / DAY_S


def _is_long_enough(days: Floats) -> bool:
    return len(days) >= MIN_MEASUREMENTS and bool(days[-1] >= MIN_HISTORY_DAYS)


def _known_fades(peers: Peers, profile: Profile) -> list[Peer]:
    fades = [
        Peer(FadeCurve(each.span_days, np.array(each.soh))) for each in peers.lessons if each.soh
    ]
    if profile.life is not None:
        clock, cells, _ = profile.life.soh
        for time, soh in list(cells.values())[:: len(cells) // MOST_LESSONS + 1]:
            # What follows the end of life would only thin out the points before it.
            kept = max(np.count_nonzero(np.maximum.accumulate(soh[::-1]) > END_OF_LIFE_SOH) + 1, 2)
            fades.append(Peer(FadeCurve.of(time[:kept], soh[:kept]), same_clock=clock == "day"))
    return fades


def _basis(scale: TimeScale) -> str:
    if not scale.peers:
        return "It rests on this pack's own trend alone, and allows for a knee that has not shown."
    return (
        f"It rests {scale.peer_share:.0%} on older packs and reference histories "
        f"({scale.peers} in all), and the rest on trends."
    )


def _usual_error_ah(log: CapacityLog) -> float:
    _, low_ah, high_ah = log.mean_ah.T
    return float(np.median(high_ah - low_ah)) / (2 * SIGMAS_90)
