"""The median cell's capacity in Ah, from every source of evidence, each with its own doubt."""

from dataclasses import dataclass, field

import numpy as np

from packwatch.health.cells.cell_model import POSSIBLE_SOH, CellModel
from packwatch.health.cells.curve import Track
from packwatch.health.cells.matching import Match
from packwatch.health.memory.gauge import Gauge
from packwatch.health.memory.points import HORIZON_S, Points
from packwatch.health.memory.rows import DAY_S
from packwatch.telemetry.readings import Floats

# A gauge's scale is not quite the cell's, and it is this many points off over any one range.
GAUGE_ERROR, GAUGE_POINTS_ERROR = 0.035, 0.016
# This share of BMSs count against the rating, and then show the rating for ever.
COUNTING_SHARE = 0.2
# Makers keep a reserve: a charge from the first voltage to the second, at rest, is a whole one.
WHOLE_CHARGE_V = {"lfp": (3.15, 3.38), "lto": (2.1, 2.55)}
LAYERED_WHOLE_CHARGE_V = (3.5, 4.05)
# It is this share of the capacity, give or take so much.
WHOLE_SHARE, WHOLE_ERROR = 0.975, 0.025
# It may leave this much out at its ends. With no gauge, that is judged from the slope at its start,
# taking the curve to fall ever more steeply until it is this far below the first voltage.
MOST_LEFT_SOC, KNEE_V = 0.1, 0.2
# Packs in service hold about this share of their rating, and never much more than all of it;
# unless the rating is wrong, as this share are.
USUAL_SOH, USUAL_SOH_ERROR, HIGHEST_SOH, WRONG_SHARE = 0.95, 0.105, 1.08, 0.03
# Evidence sharper than the first needs no help from the usual share. Evidence vaguer than the
# second gets ever less, lest that share pass for a measurement. Vaguer than the third, it is none.
SHARP_ERROR, VAGUE_ERROR, MOST_ERROR = 0.06, 0.13, 0.22
# A workshop's test is this good, and the pack then fades by so much a year, give or take as much.
TEST_ERROR, FADE_PER_YEAR = 0.012, 0.03
# The capacities that are weighed: from a fifth of the assumed one to five times it.
_LOGS = np.linspace(-1.6, 1.6, 1601)


@dataclass(frozen=True, slots=True)
class Capacity:
    """In Ah, with a 90% interval."""

    value: float
    low: float
    high: float
    measured_s: float
    sources: dict[str, float] = field(default_factory=dict)  # what each alone would say
    discordant: bool = False
    gauge_counts_rating: bool = False

    @property
    def error(self) -> float:
        return float(np.log(self.high / self.low)) / 3.29


def gauged_capacity(gauge: Gauge, sign: float, now_s: float) -> tuple[float, float] | None:
    """Charge over the gauge's change, and how many points of its scale that rests on."""
    # Steady charging is counted far better than driving is.
    weight = np.where(gauge.steady, 1.0, 0.05) * np.exp(3 * (gauge.time_s - now_s) / HORIZON_S)
    moved_soc, charge_ah = -sign * weight @ gauge.moved_soc, weight @ gauge.charge_ah
    if moved_soc <= 0 or charge_ah <= 0:
        return None
    range_soc = gauge.highest_soc.max() - gauge.lowest_soc.min()
    travelled = np.abs(gauge.moved_soc) @ np.where(gauge.steady, 1.0, 0.5)
    points = min(travelled, 2 * range_soc)
    return (float(charge_ah / moved_soc), float(points)) if points >= GAUGE_POINTS_ERROR else None


def weigh_capacity(
    points: Points,
    track: Track,
    matches: list[Match],
    gauged: tuple[float, float] | None,
    tested: tuple[float, float] | None,
    model: CellModel,
) -> Capacity | None:
    """Multiply the sources' likelihoods. Where they disagree, the interval spans them.

    `tested` is the time of the last capacity test, and what it showed of the median cell.
    """
    logs, rated_ah = _LOGS + np.log(track.hour_ah), model.rated_capacity_ah
    sources: dict[str, Floats] = {}
    span_ah, left_soc = _longest_charge(points, track, model)
    if whole := left_soc <= MOST_LEFT_SOC and not model.has_own_curve:
        whole_ah, error = span_ah / (WHOLE_SHARE - left_soc), np.hypot(WHOLE_ERROR, left_soc / 2)
        sources["a whole charge"] = _near(logs, np.log(whole_ah), error)
    # Unless a gauge vouches for the whole charge, a known curve may show that it was less.
    if matches and track.linked.any() and not (whole and gauged):
        curves = [m.share * _near(logs, m.log_capacity, m.error) for m in matches]
        sources[matches[0].reference.name] = np.sum(curves, axis=0)
    counts_rating = False
    if gauged:
        gauged_ah, moved_soc = gauged
        # A table defines empty and full, and a gauge need not share them.
        scale_error = GAUGE_ERROR * (3 if model.has_own_curve else 1)
        error = np.hypot(scale_error, GAUGE_POINTS_ERROR / moved_soc)
        odds = _near(logs, np.log(gauged_ah), error)
        if rated_ah:
            rounding = np.hypot(0.009, 0.003 / moved_soc)
            counted = np.exp(-0.5 * (np.log(gauged_ah / rated_ah) / rounding) ** 2) / rounding
            odds = (1 - COUNTING_SHARE) * odds + COUNTING_SHARE * counted
            counts_rating = bool(odds.min() > 0.1 * odds.max())
        sources["the BMS's SOC"] = odds
    if tested:
        faded = FADE_PER_YEAR * (points.time_s[-1] - tested[0]) / (365 * DAY_S)
        sources["a capacity test"] = _near(
            logs, np.log(tested[1]) - faded, np.hypot(TEST_ERROR, faded)
        )
    if not sources:
        return None

    odds = np.prod(list(sources.values()), axis=0)
    odds *= 1e-6 + (logs >= np.log(max(span_ah, 1e-9)) - 0.01)
    low, _, high = _quantiles(logs, odds, 0.25)
    if (error := (high - low) / 1.35) > MOST_ERROR:
        return None
    if rated_ah:
        doubt = USUAL_SOH_ERROR * max(error / VAGUE_ERROR, min(SHARP_ERROR / error, 1.5), 1) ** 2
        usual = _near(logs, np.log(USUAL_SOH * rated_ah), doubt)
        usual /= 1 + np.exp((logs - np.log(HIGHEST_SOH * rated_ah)).clip(max=1) / 0.015)
        wrong = ~(
            (logs > np.log(POSSIBLE_SOH[0] * rated_ah)) & (logs < np.log(HIGHEST_SOH * rated_ah))
        )
        odds *= usual + WRONG_SHARE * wrong
    low, value, high = np.exp(_quantiles(logs, odds, 0.05))
    if np.log(high / low) > 3.29 * MOST_ERROR:
        return None
    at_value = int(np.searchsorted(logs, np.log(value)))
    return Capacity(
        float(value),
        float(low),
        float(high),
        _measured_s(points, track),
        {name: float(np.exp(logs[each.argmax()])) for name, each in sources.items()},
        any(each[at_value] < 0.15 * each.max() for each in sources.values()),
        counts_rating,
    )


def _near(logs: Floats, centre: float, error: float) -> Floats:
    """A normal density, with a tail for the one time in twenty that a source is far out."""
    sigmas2 = ((logs - centre) / error) ** 2
    odds: Floats = (0.95 * np.exp(-sigmas2 / 2) + 0.05 / 3 / (1 + sigmas2 / 27) ** 2) / error
    return odds


def _quantiles(logs: Floats, odds: Floats, tail: float) -> Floats:
    below = np.cumsum(odds) - odds / 2
    return np.interp([tail, 0.5, 1 - tail], below / odds.sum(), logs)


def _rises(track: Track) -> tuple[Floats, Floats]:
    """For each point, how far counted charge has raised it, and the point that it rose from."""
    run = np.append(0, np.cumsum(~track.linked))
    sunk = track.place - 10 * run
    lowest = np.minimum.accumulate(sunk)
    return sunk - lowest, np.maximum.accumulate(np.arange(len(sunk)) * (sunk == lowest))


def _longest_charge(points: Points, track: Track, model: CellModel) -> tuple[float, float]:
    """The most charge that the pack has been seen to take, and the share that this left out.

    That share is infinite unless the charge ran from about empty to full.
    """
    risen, starts = _rises(track)
    ends = [starts[risen.argmax()], risen.argmax()]
    span_ah = float(risen.max()) * track.hour_ah
    (first_v, last_v), (first_soc, last_soc) = (
        track.shape.at(track.surface[ends]),
        points.gauge_soc[ends],
    )
    empty_v, full_v = WHOLE_CHARGE_V.get(model.chemistry, LAYERED_WHOLE_CHARGE_V)
    no_room = 0.9 <= span_ah / (model.rated_capacity_ah or np.inf) <= POSSIBLE_SOH[1]
    if first_v > empty_v or not (last_v >= full_v or no_room):
        return span_ah, np.inf
    knee_soc = max(first_v - empty_v + KNEE_V, 0) / track.shape.slope(track.surface[ends])[0] / 3
    if np.abs(np.diff(track.place)).sum() > 3 * risen.max():
        knee_soc = max(knee_soc, MOST_LEFT_SOC)  # the deepest of many trips seldom ends empty
    return span_ah, float(np.nan_to_num(1 + first_soc - last_soc, nan=knee_soc))


def _measured_s(points: Points, track: Track) -> float:
    """When the pack last took a fifth of its charge at one go; or else last crossed its range."""
    charged = (_rises(track)[0] >= 0.2) & (np.diff(track.place, prepend=np.inf) > 0.005)
    if charged.any():
        return float(points.time_s[charged][-1])
    reach = np.ptp(track.place) / 4
    ends = track.place <= track.place.min() + reach, track.place >= track.place.max() - reach
    return float(min(points.time_s[end][-1] for end in ends))
