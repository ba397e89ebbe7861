"""A pack's bounded memory, and how a closed window enters it."""

from dataclasses import dataclass, field, replace

import numpy as np

from packwatch.health.cells.cell_model import CellModel, cell_model, infer_chemistry
from packwatch.health.cells.fit import CellFit, fit_cells
from packwatch.health.cells.reported import proven_leaks, suspected_leaks
from packwatch.health.cells.resistance import is_surprising
from packwatch.health.figures.balance import Ranking, rank_cells
from packwatch.health.memory import steps
from packwatch.health.memory.channels import Channels, watch_channels
from packwatch.health.memory.ledger import MOST_SPANS, Ledger
from packwatch.health.memory.polarity import current_sign, tally_polarity
from packwatch.health.memory.rows import HOUR_S, blanked, no_floats
from packwatch.health.memory.signals import Signals, bridged_current_a, signals_of
from packwatch.health.memory.snapshots import MOST_SNAPSHOTS, SETTLED_S, Snapshots, take_snapshots
from packwatch.health.memory.steps import Steps, measure_steps
from packwatch.health.memory.trend import Trend
from packwatch.health.memory.window import WINDOW_S
from packwatch.health.thresholds import Thresholds
from packwatch.telemetry.profile import Profile
from packwatch.telemetry.readings import Floats, Readings

# With no rating, the one-hour current is guessed from the highest current yet seen.
PEAK_C_RATE = 1.5
LEAST_HOUR_CURRENT_A = 5.0
# The fit is the costly step. It is redone after `REFIT_S` of event time, and sooner after so many
# new snapshots: in a young history, a share of those it has; in a busy pack, a fixed number.
REFIT_S, REFIT_GROWTH = 11 * HOUR_S, 0.2
BUSY_SNAPSHOTS, BUSY_S = 24, 5 * HOUR_S
# Fewer are enough while a cell's resistance seems to have changed, or a leak is not yet proven.
SURPRISED_SNAPSHOTS = 2
SUSPICIOUS_SNAPSHOTS, SUSPICIOUS_S = 4, 1.5 * HOUR_S
# LFP leaves its plateau well above this.
LFP_LOW_SOC = 0.22
# Above this its cells fan out, and two neighbours must be this many times further apart to pass
# for a bad sense wire.
LFP_TOP_SOC, FANNED_OFFSET_RATIO = 0.95, 3.0


@dataclass(frozen=True, eq=False)
class History:
    cell_count: int = 0
    ledger: Ledger = field(default_factory=Ledger)
    snapshots: Snapshots = field(default_factory=Snapshots)
    steps: Steps = field(default_factory=Steps)
    trend: Trend = field(default_factory=Trend)
    channels: Channels = field(default_factory=Channels)
    peak_current_a: float = 0.0
    polarity_votes: float = 0.0
    looks_like_lfp: bool = False
    fit: CellFit | None = None
    ranking: Ranking | None = None
    # Each cell's last leak that was beyond doubt, or NaN. A leak may pause, and its alert stays.
    proven_leak_per_day: Floats = field(default_factory=no_floats)
    unfitted: int = 0  # snapshots since the fit

    def model(self, profile: Profile) -> CellModel:
        return cell_model(profile, "lfp" if self.looks_like_lfp else "nmc")

    def hour_current_a(self, profile: Profile) -> float:
        guess_a = max(self.peak_current_a / PEAK_C_RATE, LEAST_HOUR_CURRENT_A)
        return profile.rated_capacity_ah or guess_a


def remember(
    history: History, window: Readings, profile: Profile, thresholds: Thresholds
) -> History:
    """The history with one more window, which may be late or overlap an earlier one."""
    if not history.cell_count:
        cells = window.cells_v.shape[1]
        history = History(
            cells, channels=Channels.trusted(cells), proven_leak_per_day=np.full(cells, np.nan)
        )
    before = history
    for part in history.ledger.unseen_parts(window):
        history = _summarise(history, part, profile, thresholds)
    reversed_now = current_sign(before.polarity_votes) != current_sign(history.polarity_votes)
    if len(history.snapshots) and (reversed_now or _fit_is_due(history, window)):
        return _refit(history, profile)
    if len(history.snapshots) > MOST_SNAPSHOTS + BUSY_SNAPSHOTS:
        return _thinned(history, history.model(profile))
    return history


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
    if len(ledger) > MOST_SPANS + BUSY_SNAPSHOTS:
        ledger = ledger.compacted(np.append(history.snapshots.time_s, window.time_s[0]))
    history = replace(history, ledger=ledger)
    if (signals := signals_of(window, current_a, hour_current_a)) is None:
        return history

    new = take_snapshots(signals, earlier.follows_silence(window.time_s[0]))
    channels = history.channels
    if ledger.time_s[-1] == window.time_s[0]:
        deviation_v = new.deviation_v[-1].astype(np.float64)
        model, offset_v = history.model(profile), limits.sensor_offset_v
        if model.chemistry == "lfp" and new.centre_v[-1] > model.curves.ocv(np.array(LFP_TOP_SOC)):
            offset_v *= FANNED_OFFSET_RATIO
        channels = watch_channels(channels, window.cells_v, signals, deviation_v, offset_v)
    return _with_summaries(replace(history, channels=channels), signals, new)


def _with_summaries(history: History, signals: Signals, new: Snapshots) -> History:
    history = replace(
        history,
        snapshots=history.snapshots.with_rows(new),
        steps=history.steps.with_rows(measure_steps(signals)),
        trend=history.trend.with_moment(new.time_s[-1], new.deviation_v[-1]),
        polarity_votes=tally_polarity(history.polarity_votes, signals),
        unfitted=history.unfitted + len(new),
    )
    if history.channels.suspect.any():
        for_ever_s = np.full(history.cell_count, np.inf)
        # A channel may have failed up to one window before it was suspected.
        history = _forget(history, history.channels.since_s - WINDOW_S, for_ever_s)
    return history


def _forget(history: History, from_s: Floats, until_s: Floats) -> History:
    """Without what was read of each cell between two times of its own."""
    snapshots, step_rows = history.snapshots, history.steps
    deviation_v = blanked(snapshots.deviation_v, snapshots.time_s, from_s, until_s)
    excess = blanked(step_rows.excess, step_rows.time_s, from_s, until_s)
    return replace(
        history,
        snapshots=replace(snapshots, deviation_v=deviation_v),
        steps=replace(step_rows, excess=excess),
    )


def _fit_is_due(history: History, window: Readings) -> bool:
    fit, unfitted = history.fit, history.unfitted
    if fit is None or not unfitted:
        return fit is None
    waited_s, held = window.time_s[-1] - fit.time_s, len(history.snapshots)
    unproven = np.isnan(history.proven_leak_per_day)
    return bool(
        waited_s >= REFIT_S
        or (held < MOST_SNAPSHOTS and unfitted >= REFIT_GROWTH * held)
        or (unfitted >= BUSY_SNAPSHOTS and abs(waited_s) >= BUSY_S)
        or (
            unfitted >= SURPRISED_SNAPSHOTS
            and is_surprising(history.steps, fit.resistance, fit.time_s)
        )
        or (
            unfitted >= SUSPICIOUS_SNAPSHOTS
            and waited_s >= SUSPICIOUS_S
            and (suspected_leaks(fit) & unproven).any()
        )
    )


def _thinned(history: History, model: CellModel) -> History:
    snapshots = history.snapshots
    snapshots = snapshots[snapshots.time_s >= history.ledger.time_s[0]]
    rested_s = history.ledger.rested_s(snapshots.time_s, snapshots.loaded_s)
    telling = rested_s >= SETTLED_S
    if model.chemistry == "lfp":
        # Below the plateau even a short stop shows more than a night's rest on it.
        telling |= snapshots.centre_v < model.curves.ocv(np.array(LFP_LOW_SOC))
    snapshots = snapshots.thinned(telling)
    ledger = history.ledger.compacted(snapshots.time_s)
    return replace(
        history,
        ledger=ledger,
        snapshots=snapshots[snapshots.time_s >= ledger.time_s[0]],
        steps=history.steps[-steps.MOST_ROWS :],
    )


def _refit(history: History, profile: Profile) -> History:
    looks_like_lfp = infer_chemistry(history.snapshots.centre_v) == "lfp"
    history = replace(history, looks_like_lfp=looks_like_lfp)
    history = _thinned(history, history.model(profile))
    hour_current_a = history.hour_current_a(profile)
    fit, broke_s = fit_cells(
        history.snapshots,
        history.ledger,
        history.steps,
        current_sign(history.polarity_votes),
        hour_current_a,
        history.model(profile),
    )
    if np.isfinite(broke_s).any():
        history = _forget(history, np.full(history.cell_count, -np.inf), broke_s)
    leaks = np.where(
        proven_leaks(fit, history.model(profile)),
        fit.leak_per_day.value,
        history.proven_leak_per_day,
    )
    ranking = rank_cells(fit, history.snapshots, hour_current_a)
    return replace(history, fit=fit, ranking=ranking, proven_leak_per_day=leaks, unfitted=0)
