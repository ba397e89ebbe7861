"""A pack's bounded memory, and how a closed window enters it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from packwatch.health.cells.cell_model import CellModel, cell_model, fits_rating, infer_chemistry
from packwatch.health.cells.copies import DRIFT, STRETCH
from packwatch.health.cells.curve import Track
from packwatch.health.cells.fit import PackFit, Summaries, fit_pack
from packwatch.health.cells.pool import PooledCurve
from packwatch.health.cells.reported import soc_at_full
from packwatch.health.figures.balance import Ranking, rank_cells
from packwatch.health.memory import steps
from packwatch.health.memory.channels import Channels, watch_channels
from packwatch.health.memory.gauge import Gauge
from packwatch.health.memory.ledger import MOST_SPANS, Ledger
from packwatch.health.memory.points import MEMORIES_S, MOST_POINTS, Points, take_points
from packwatch.health.memory.polarity import current_sign, tally_polarity
from packwatch.health.memory.robust import middle
from packwatch.health.memory.rows import HOUR_S, blanked, no_floats, to_bits
from packwatch.health.memory.signals import (
    REST_C_RATE,
    Signals,
    bridged_current_a,
    signals_of,
)
from packwatch.health.memory.steps import Steps, measure_steps
from packwatch.health.memory.trend import Trend
from packwatch.health.memory.window import GAP_S, MAX_FRAMES, WINDOW_S
from packwatch.health.thresholds import Thresholds
from packwatch.telemetry.profile import Profile
from packwatch.telemetry.readings import Floats, Readings

# With no rating, or one that the current rules out, the one-hour current is guessed from
# the highest current yet seen.
PEAK_C_RATE, IMPOSSIBLE_C_RATE = 1.5, 8.0
# So that the stray currents of a pack that has only been parked are not taken for a load.
LEAST_HOUR_CURRENT_A = 5.0
# The fit is the costly step. It is redone after this much event time; in a young history, once it
# has grown by this share; and as a trip or a charge ends, if there are this many new points.
FIT_S, FIT_GROWTH, FIT_POINTS = 11 * HOUR_S, 0.3, 24
# A table may outgrow its bound by this much, so that it is thinned in batches.
SPARE_ROWS = 48
# A full history whose new points only repeat its old ones waits this many times longer.
PATIENCE = 2
# Above this LFP's cells fan out, and two neighbours must be this many times further apart to pass
# for a bad sense wire.
LFP_TOP_SOC, FANNED_OFFSET_RATIO = 0.95, 3.0
# Standard errors. Every cell is tested at every fit, so a lower bar would be met by chance.
PROVEN_LEAK_SIGMAS = 3.0


@dataclass(frozen=True, eq=False)
class History:
    cell_count: int = 0  # of those listed: none, for a pack that reports only its extremes
    ledger: Ledger = field(default_factory=Ledger)
    points: Points = field(default_factory=Points)
    steps: Steps = field(default_factory=Steps)
    gauge: Gauge = field(default_factory=Gauge)
    trend: Trend = field(default_factory=Trend)
    channels: Channels = field(default_factory=Channels)
    peak_current_a: float = 0.0
    polarity_votes: float = 0.0
    looks_like_lfp: bool = False
    fit: PackFit | None = None
    ranking: Ranking | None = None
    # Each cell's last leak that was beyond doubt, or NaN. A leak may pause, and its alert stays.
    proven_leak_per_day: Floats = field(default_factory=no_floats)
    unfitted: int = 0  # points since the fit
    # The last capacity test: its time, the pack's Ah, and the median cell's that this implied.
    tested: tuple[float, float, float] | None = None

    def model(self, profile: Profile) -> CellModel:
        """What is assumed of the cells, before anything is learnt."""
        return cell_model(profile, "lfp" if self.looks_like_lfp else "nmc")

    def learnt_model(self, profile: Profile) -> CellModel:
        if (fit := self.fit) is None:
            return self.model(profile)
        return self.model(profile).learnt(fit.curve_v, fit.capacity.value if fit.capacity else None)

    def hour_current_a(self, profile: Profile) -> float:
        """What counts as 1C in a window: the rating, or else a guess from the hardest use."""
        rated_ah, measured = profile.rated_capacity_ah, self.fit and self.fit.capacity
        if rated_ah and measured:
            return rated_ah if fits_rating(measured.value, rated_ah) else measured.value
        if rated_ah and self.peak_current_a < IMPOSSIBLE_C_RATE * rated_ah:
            return rated_ah
        return max(self.peak_current_a / PEAK_C_RATE, LEAST_HOUR_CURRENT_A)

    def judging_a(self, rated_a: float, window: Readings) -> float:
        """The one-hour current to judge a window's current by. It is the rating's, unless the
        capacity or what this very window usually carries shows that to be wrong."""
        if self.fit and self.fit.capacity and not fits_rating(self.fit.capacity.value, rated_a):
            return self.fit.capacity.value
        return max(rated_a, float(np.fmax(middle(np.abs(window.current_a)), 0)) / PEAK_C_RATE)


def remember(
    history: History, window: Readings, profile: Profile, thresholds: Thresholds
) -> History:
    """The history with one more window, which may be late or overlap an earlier one."""
    if not len(history.ledger):
        cells = window.cells_v.shape[1] if window.pack_v is None else 0
        history = replace(
            history,
            cell_count=cells,
            channels=Channels.trusted(cells),
            proven_leak_per_day=np.full(cells, np.nan),
        )
    for part in history.ledger.unseen_parts(window):
        history = _summarise(history, part, profile, thresholds)
    return history


def fit_if_due(
    history: History,
    before: History,
    window: Readings,
    profile: Profile,
    pooled: PooledCurve | None,
    look_for_news: bool = True,
) -> History:
    """`history` is `before` with the window remembered.

    Its points are searched for news where a trip or a charge has ended, or if that is asked for.
    """
    reversed_now = current_sign(before.polarity_votes) != current_sign(history.polarity_votes)
    if history.unfitted and (reversed_now or _fit_is_due(history, window, look_for_news)):
        return fit_history(history, profile, pooled)
    return history


def fit_history(history: History, profile: Profile, pooled: PooledCurve | None) -> History:
    """The history with a fit of all that it holds, and thinned to its bounds."""
    points = history.points[history.points.time_s >= history.ledger.time_s[0]]
    if not len(points):
        return replace(history, points=points, unfitted=0)
    history = replace(history, looks_like_lfp=infer_chemistry(points.centre_v) == "lfp")
    step_rows, measured = history.steps[-steps.MOST_ROWS :], history.fit and history.fit.capacity
    assumed_ah = measured.value if measured else history.hour_current_a(profile)
    sign, lists_cells = current_sign(history.polarity_votes), history.cell_count > 0
    tested = (history.tested[0], history.tested[2]) if history.tested else None
    seen = Summaries(points, history.ledger, step_rows, history.gauge, sign, lists_cells, tested)
    fit, track, void_until_s = fit_pack(seen, history.model(profile), assumed_ah, pooled)
    fit = _to_keep(fit.after(history.fit))

    kept = points.thinned(_worth(points, track))
    ledger = history.ledger.compacted(kept.time_s)
    leak = -fit.term(DRIFT)
    proven = leak.at_least(PROVEN_LEAK_SIGMAS) > 0
    history = replace(
        history,
        ledger=ledger,
        points=kept[kept.time_s >= ledger.time_s[0]],
        steps=step_rows,
        fit=fit,
        ranking=rank_cells(fit) if lists_cells else None,
        proven_leak_per_day=np.where(proven, leak.value, history.proven_leak_per_day),
        unfitted=0,
    )
    if np.isfinite(void_until_s).any():
        history = _forget(history, np.full(history.cell_count, -np.inf), void_until_s)
    return history


def without_past(
    history: History, cells: Sequence[int], at_s: float, *, balanced: bool = False
) -> History:
    """With these cells, numbered from 1, read afresh from `at_s`; if `balanced`, every cell."""
    if not history.cell_count:  # any cell that was worked on may have been one of the extremes
        if not len(points := history.points):
            return history
        deviation_v = blanked(points.deviation_v, points.time_s, np.array(-np.inf), np.array(at_s))
        return replace(history, points=replace(points, deviation_v=deviation_v))
    fresh = np.isin(np.arange(1, history.cell_count + 1), cells) | balanced
    history = replace(
        history,
        channels=history.channels.trusting(fresh),
        proven_leak_per_day=np.where(fresh, np.nan, history.proven_leak_per_day),
    )
    return _forget(history, np.full(len(fresh), -np.inf), np.where(fresh, at_s, -np.inf))


def with_test(history: History, capacity_ah: float, at_s: float) -> History:
    """A test ends at the first cell that is full and the first that is empty, so it shows less
    than the median cell holds."""
    if history.tested and history.tested[0] > at_s:
        return history
    share = 1.0
    if (fit := history.fit) and len(fit.terms):
        full = soc_at_full(fit, np.ones(len(fit.terms), np.bool_))[0]
        share = float((full / (1 + fit.terms[:, STRETCH].clip(-0.5))).min().clip(0.5, 1.0))
    return replace(history, tested=(at_s, capacity_ah, capacity_ah / share))


def deviation_trend(history: History) -> tuple[Floats, Floats]:
    """Times (t,), and each cell's voltage less the median cell's at calm moments (t, cells)."""
    trend = history.trend
    return trend.time_s, trend.deviation_v.astype(np.float64).reshape(
        len(trend), history.cell_count
    )


def _summarise(history: History, window: Readings, profile: Profile, limits: Thresholds) -> History:
    current_a = bridged_current_a(window)
    # The second highest, so that one wild reading does not set the scale for good.
    peak_a = float(np.sort(np.abs(current_a))[-2:][0])
    if peak_a > history.peak_current_a:
        history = replace(history, peak_current_a=peak_a)
    hour_current_a, earlier = history.hour_current_a(profile), history.ledger
    ledger = earlier.with_rows(Ledger.of_window(window.time_s, current_a, hour_current_a))
    if len(ledger) > MOST_SPANS + SPARE_ROWS:
        ledger = ledger.compacted(np.append(history.points.time_s, window.time_s[0]))
    signals = signals_of(window, current_a, hour_current_a, profile.series_cells)
    if signals is None:
        return replace(history, ledger=ledger)

    new = take_points(signals, earlier.faded_a(window.time_s[0], MEMORIES_S))
    history = replace(
        history,
        ledger=ledger,
        points=history.points.with_rows(new),
        steps=history.steps.with_rows(measure_steps(signals)),
        gauge=history.gauge.with_window(signals),
        polarity_votes=tally_polarity(history.polarity_votes, signals),
        unfitted=history.unfitted + len(new),
    )
    if not signals.lists_cells:
        return history
    on_time = earlier.ends_before(window.time_s[0])
    return _with_channels(history, window, signals, new, history.model(profile), limits, on_time)


def _with_channels(
    history: History,
    window: Readings,
    signals: Signals,
    new: Points,
    model: CellModel,
    limits: Thresholds,
    on_time: bool,
) -> History:
    """With the window's calmest point in the trend, and suspect channels kept out of the rest."""
    load_c = np.abs(new.recent_a) / signals.hour_current_a
    calmest = int((new.noise_v + 0.005 * load_c).argmin())
    channels, deviation_v = history.channels, new.deviation_v[calmest]
    if on_time:
        offset_v = limits.sensor_offset_v
        if model.chemistry == "lfp" and new.centre_v[calmest] > model.curves.ocv(
            np.array(LFP_TOP_SOC)
        ):
            offset_v *= FANNED_OFFSET_RATIO
        channels = watch_channels(
            channels, window.cells_v, signals, deviation_v.astype(np.float64), offset_v
        )
    trend = history.trend.with_moment(new.time_s[calmest], deviation_v)
    history = replace(history, channels=channels, trend=trend)
    if channels.suspect.any():
        # A channel may have failed up to one window before it was suspected.
        history = _forget(history, channels.since_s - WINDOW_S, np.full(len(deviation_v), np.inf))
    return history


def _forget(history: History, from_s: Floats, until_s: Floats) -> History:
    """Without what was read of each cell between two times of its own."""
    points, step_rows = history.points, history.steps
    deviation_v = blanked(points.deviation_v, points.time_s, from_s, until_s)
    excess = blanked(step_rows.excess, step_rows.time_s, from_s, until_s)
    return replace(
        history,
        points=replace(points, deviation_v=deviation_v),
        steps=replace(step_rows, excess=excess),
    )


def _fit_is_due(history: History, window: Readings, look_for_news: bool) -> bool:
    fit, unfitted, held = history.fit, history.unfitted, len(history.points)
    if fit is None or unfitted >= FIT_GROWTH * held:
        return True
    waited = max((window.time_s[-1] - fit.time_s) / FIT_S, unfitted / SPARE_ROWS)
    ended = len(window) < MAX_FRAMES and window.time_s[-1] - window.time_s[0] < WINDOW_S - GAP_S / 5
    if held < MOST_POINTS:
        young = ended and np.ptp(history.points.time_s) < 2 * FIT_S
        return bool(waited >= 1 or young or (ended and unfitted >= FIT_POINTS))
    ripe = (waited >= 1 and (ended or look_for_news)) or (ended and unfitted >= FIT_POINTS)
    return bool(waited >= PATIENCE or (ripe and history.points.hold_news(fit.time_s)))


def _to_keep(fit: PackFit) -> PackFit:
    """Without digits that are far inside its errors."""
    covariance = to_bits((fit.covariance + fit.covariance.mT) / 2, 16)
    return replace(
        fit, terms=to_bits(fit.terms, 13), covariance=covariance, seen=to_bits(fit.seen, 8)
    )


def _worth(points: Points, track: Track) -> Floats:
    """A point is worth keeping if it is precise, rested, on a slope, or at an end of the range."""
    slope = track.shape.slope(track.surface)
    steep = np.sqrt(slope / middle(slope)).clip(0.7, 2.5)
    at_end = np.minimum(track.place - track.place.min(), track.place.max() - track.place) < 0.015
    miss_v = 0.002 + points.noise_v + 0.03 * np.hypot(track.fast_v, track.slow_v)
    rested = np.hypot(points.recent_a, points.lasting_a) < REST_C_RATE * track.hour_ah
    worth: Floats = steep * (1 + 2 * at_end + 3 * rested) / miss_v
    # Of many points at one place, such as where every charge ends, each is worth less.
    places = np.unique(np.floor(track.place / 0.04), return_inverse=True)[1]
    worth /= np.sqrt(np.bincount(places, worth) / worth.mean())[places]
    return worth
