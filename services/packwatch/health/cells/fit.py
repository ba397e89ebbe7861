"""One pass from the summaries to all that they show: the curve, its scale, and each cell on it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from packwatch.health.cells.capacity import Capacity, gauged_capacity, weigh_capacity
from packwatch.health.cells.cell_model import SHARED_SOC, CellModel
from packwatch.health.cells.changes import fit_cells
from packwatch.health.cells.copies import DRIFT, SHIFT, SHOWN, STRETCH, gather
from packwatch.health.cells.curve import Track, follow
from packwatch.health.cells.matching import TABLE_LOOSENESS, Match, Reference, match, references
from packwatch.health.cells.measured import Measured
from packwatch.health.cells.pool import TEACHING_ERROR, TEACHING_RANGE, PooledCurve
from packwatch.health.cells.resistance import pack_resistance
from packwatch.health.memory.gauge import Gauge
from packwatch.health.memory.ledger import Ledger, Positions
from packwatch.health.memory.points import Points
from packwatch.health.memory.robust import middle, middle_of_rows, or_zero
from packwatch.health.memory.rows import DAY_S, no_floats
from packwatch.health.memory.steps import Steps
from packwatch.methods.curves import Curves
from packwatch.telemetry.readings import Floats

# The curve is fitted again if the capacity turns out this far from the one assumed.
REFOLLOW_LOG = 0.15
# A load seldom holds a cell further than this from its voltage at rest.
LOADED_V = 0.15
# A measured capacity stands for this long without new evidence.
STANDS_S = 60 * DAY_S


@dataclass(frozen=True, slots=True)
class Summaries:
    points: Points
    ledger: Ledger
    steps: Steps
    gauge: Gauge
    sign: float  # of the current
    lists_cells: bool
    tested: tuple[float, float] | None  # when, and the median cell's Ah


@dataclass(frozen=True, eq=False)
class PackFit:
    """Figures in ohms and Ah are the median cell's, and errors are standard errors."""

    time_s: float = -np.inf
    capacity: Capacity | None = None
    resistance_ohm: float = np.nan
    resistance_error: float = np.nan  # as a share
    curve_v: Floats = field(default_factory=no_floats)  # at `SHARED_SOC`
    teaches: bool = False  # whether that curve is fit for the profile's pool
    watched_days: float = 0.0
    lowest_soc: float = np.nan  # of those seen
    top_soc: float = np.nan
    top_error: float = np.nan
    # (cells, SHOWN), as in `copies`, with the shift taken at `top_soc`. Empty without cells.
    terms: Floats = field(default_factory=lambda: np.zeros((0, SHOWN)))
    covariance: Floats = field(default_factory=lambda: np.zeros((0, SHOWN, SHOWN)))
    seen: Floats = field(default_factory=lambda: np.zeros((0, SHOWN)))
    extremes_soc: tuple[float, float] | None = None  # highest cell less lowest, and its error
    inherited: bool = False  # from an earlier version, whose alerts it neither adds to nor ends

    def term(self, index: int) -> Measured:
        return Measured(
            self.terms[:, index], np.sqrt(self.covariance[:, index, index], dtype=float)
        )

    def shift_at(self, soc: float) -> Measured:
        """How far each cell's SOC is from the pack's, when the pack is at `soc`."""
        mix = np.zeros(SHOWN)
        mix[SHIFT], mix[STRETCH] = 1.0, soc - self.top_soc
        return Measured(self.terms @ mix, np.sqrt(np.maximum(self.covariance @ mix @ mix, 0)))

    def after(self, last: "PackFit | None") -> "PackFit":
        """With the last fit's capacity and resistance, while nothing new has shown them."""
        if last is None:
            return self
        fit = self
        if not fit.capacity and last.capacity and fit.time_s - last.capacity.measured_s < STANDS_S:
            fit = replace(fit, capacity=last.capacity)
        if np.isnan(fit.resistance_ohm):
            fit = replace(
                fit, resistance_ohm=last.resistance_ohm, resistance_error=last.resistance_error
            )
        return fit


def fit_pack(
    seen: Summaries, model: CellModel, assumed_ah: float, pooled: PooledCurve | None
) -> tuple[PackFit, Track, Floats]:
    """The fit; the points' track; and the time before which each cell's readings are void."""
    points, now_s = seen.points, float(seen.points.time_s[-1])
    curves = model.curves
    track, matches, capacity = _scale(seen, model, curves, references(model), assumed_ah)
    teaches = bool(
        capacity
        and capacity.error <= TEACHING_ERROR
        and np.ptp(track.place) * track.hour_ah >= TEACHING_RANGE * capacity.value
    )
    if pooled and not teaches and not model.has_own_curve:
        curves = replace(curves, ocv_v=np.interp(curves.soc, SHARED_SOC, pooled.voltage_v))
        tried = (pooled.reference(curves),)
        track, matches, capacity = _scale(seen, model, curves, tried, assumed_ah)
    top_soc, top_error = _top(points, track, matches, model)
    if model.has_own_curve and capacity:
        # Given a scale, the table gives the slopes better than the points do, and refines it.
        counted = seen.ledger.positions(points.time_s, points.charge_ah, seen.sign, capacity.value)
        track = follow(points, counted, seen.sign, capacity.value, curves, TABLE_LOOSENESS)
        top_soc = min(float(track.place.max()), 1.0)
        matches = [each._replace(log_capacity=np.log(track.hour_ah)) for each in matches]
        capacity = _weigh(seen, track, matches, model) or capacity
    to_soc = track.hour_ah / capacity.value if capacity else 1.0
    soc = top_soc + (track.place - track.place.max()) * to_soc
    # The resistance table belongs to the known curve, so the voltage says where on it a step lies.
    step_soc = curves.soc_at(
        track.shape.at(np.interp(seen.steps.time_s, points.time_s, track.place))
    )
    ohm, ohm_error = pack_resistance(seen.steps, step_soc, seen.sign, track, curves)
    fit = PackFit(
        time_s=now_s,
        capacity=capacity,
        resistance_ohm=ohm,
        resistance_error=ohm_error,
        curve_v=_whole_curve(track, soc.min(), top_soc, to_soc, curves),
        teaches=teaches and not model.has_own_curve,
        watched_days=float(np.ptp(points.time_s)) / DAY_S,
        lowest_soc=float(soc.min()),
        top_soc=top_soc,
        top_error=top_error,
    )
    if not seen.lists_cells:
        return (
            replace(fit, extremes_soc=_extremes(points, track, to_soc)),
            track,
            np.full(2, -np.inf),
        )

    cells = fit_cells(gather(points, seen.steps, track))
    units = np.ones(SHOWN)
    units[[SHIFT, DRIFT]] = to_soc
    # Of a cell without readings, rounding alone may leave a little as seen.
    known = np.where(cells.seen > 1e-9, cells.terms, np.nan)
    terms = (cells.terms - or_zero(middle_of_rows(known.T))) * units
    covariance: NDArray[Any] = (cells.covariance * np.outer(units, units)).astype(np.float32)
    fit = replace(fit, terms=terms, covariance=covariance, seen=cells.seen.astype(np.float32))
    return fit, track, now_s + cells.forget_day * DAY_S


def _scale(
    seen: Summaries, model: CellModel, curves: Curves, tried: tuple[Reference, ...], hour_ah: float
) -> tuple[Track, list[Match], Capacity | None]:
    points = seen.points
    gauged = gauged_capacity(seen.gauge, seen.sign, points.time_s[-1])
    if gauged and abs(np.log(gauged[0] / hour_ah)) > 2 * REFOLLOW_LOG:
        hour_ah = gauged[0]
    for _ in range(3):
        counted = seen.ledger.positions(points.time_s, points.charge_ah, seen.sign, hour_ah)
        hour_ah = hour_ah if gauged else _possible_ah(points, counted, curves, hour_ah)
        track = follow(points, counted, seen.sign, hour_ah, curves)
        matches = match(track, tried)
        capacity = _weigh(seen, track, matches, model)
        if not capacity or abs(np.log(capacity.value / hour_ah)) < REFOLLOW_LOG + capacity.error:
            break
        hour_ah = capacity.value
    return track, matches, capacity


def _possible_ah(points: Points, counted: Positions, curves: Curves, hour_ah: float) -> float:
    """The capacity to assume: `hour_ah`, unless the longest unbroken run rules it out."""
    runs = np.split(np.arange(len(points)), 1 + np.flatnonzero(np.diff(counted.gaps)))
    run = max(runs, key=lambda rows: np.ptp(counted.charge_ah[rows]))
    swing_ah, volts = float(np.ptp(counted.charge_ah[run])), points.centre_v[run]
    low, high = curves.soc_at(np.array([volts.min() + LOADED_V, volts.max() - LOADED_V]))
    too_large = swing_ah > 0 and high - low > max(swing_ah / hour_ah, 0.15)
    return 1.5 * swing_ah if too_large or swing_ah > 1.2 * hour_ah else hour_ah


def _weigh(
    seen: Summaries, track: Track, matches: list[Match], model: CellModel
) -> Capacity | None:
    gauged = gauged_capacity(seen.gauge, seen.sign, seen.points.time_s[-1])
    return weigh_capacity(seen.points, track, matches, gauged, seen.tested, model)


def _top(
    points: Points, track: Track, matches: list[Match], model: CellModel
) -> tuple[float, float]:
    """The median cell's SOC at the highest place seen, and its error."""
    highest = int(track.place.argmax())
    soc, error = float(track.place[highest]), 0.01 / float(track.shape.slope(track.place[highest]))
    if matches:
        best = max(matches, key=lambda each: each.share)
        soc, error = best.top_soc, best.top_error
    # Without a table, full is where the maker has put it.
    gauge_soc = float(points.gauge_soc[highest])
    if not model.has_own_curve and (error > 0.05 or gauge_soc - soc > 3 * error) and gauge_soc > 0:
        soc, error = 0.98 * gauge_soc, 0.03
    return min(soc, 1.0), error


def _whole_curve(track: Track, low: float, top: float, to_soc: float, curves: Curves) -> Floats:
    """The learnt curve where it was seen, and beyond that the known one, joined on."""
    soc = SHARED_SOC.clip(low, top)
    apart_v = track.shape.at(track.place.max() + (soc - top) / to_soc) - curves.ocv(soc)
    fading = np.minimum(SHARED_SOC / max(low, 1e-3), 1.0) if low > 0 else 1.0
    volts = np.maximum.accumulate(curves.ocv(SHARED_SOC) + apart_v * fading)
    return np.asarray(volts + 1e-3 * SHARED_SOC)


def _extremes(points: Points, track: Track, to_soc: float) -> tuple[float, float] | None:
    """How far apart in charge the highest and the lowest cell lately read."""
    lately = points.time_s >= points.time_s[-1] - 5 * DAY_S
    cells_v = track.shape.at(track.surface)[:, None] + points.deviation_v
    # The extremes of many sound cells also differ by their channels and their resistances.
    doubt_v = (0.004 + 0.1 * np.hypot(track.fast_v, track.slow_v))[:, None] * [1, -1]
    most, least = (-np.diff(track.shape.place(cells_v + way * doubt_v))[:, 0] for way in (1, -1))
    usable = lately & ~np.isnan(most)
    if not usable.any():
        return None
    least, most = least[usable].clip(0) * to_soc, most[usable].clip(0) * to_soc
    sharpest = np.argsort(most - least, kind="stable")[: max(len(most) // 4, 1)]
    return middle((most + least)[sharpest]) / 2, middle((most - least)[sharpest]) / 2
