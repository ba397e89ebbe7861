"""The life of a series pack whose capacities are estimated in service, and not measured.

Every cell's estimate carries the same error of the pack's scale, which lingers for weeks. A Wiener
fit would read that as diffusion. So the median cell's fade is a line with its own uncertainty, and
each cell's departure from the median, which is known far better, is the Wiener process.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from packwatch.methods.curves import Floats, in_pieces
from packwatch.methods.fade_curve import FadeCurve, Trend
from packwatch.methods.resistant_line import near_line
from packwatch.methods.shrinkage import share_kept
from packwatch.methods.time_scale import SIGMAS, TimeScale
from packwatch.methods.wiener import (
    END_OF_LIFE_SOH,
    MIN_POINTS,
    Wiener,
    fit_wiener,
    is_faster,
    reliability_on,
)

# Estimates closer together than this rest on the same cycles, and count as one.
INDEPENDENT_DAYS = 14.0
# This share of an estimate's stated error moves with the seasons, and passes for fade.
SEASONAL_SHARE = 0.5
# An estimate this far from the line is left out, unless the newest few are all as far.
OUTLIER_SIGMAS, LASTING_POINTS = 3.0, 3
# Cells fade at rates about this far apart, as a share of the pack's, unless one shows otherwise.
FADE_SCATTER = 0.1
# A step beyond both of these is a fault or a new cell, and says nothing of the rate of fade.
JUMP_SOH, JUMP_MEDIANS = 0.005, 8.0


@dataclass(frozen=True, slots=True)
class Line:
    """The median cell's loss of SOH: at the last time, and each day."""

    loss: float
    loss_error: float
    drift: float
    drift_error: float


@dataclass(frozen=True, slots=True)
class FieldFade:
    shared: Line
    curve: FadeCurve  # of the median cell
    trend: Trend
    own: Wiener  # each cell's loss beyond the median cell's
    speeding_up: bool

    @property
    def soh(self) -> Floats:
        """(cells,), at the last time."""
        return 1 - self.shared.loss - self.own.last_loss

    def reliability(self, ahead_days: Floats, scale: TimeScale) -> Floats:
        """(times,): Eqs. 2 and 3 on each of the equally likely time scales, averaged.

        Given the shared fade the cells are independent. An error of its level is taken to go with
        one of its rate, as those of a fitted line's end and slope nearly do.
        """
        margins = self.soh - END_OF_LIFE_SOH - SIGMAS[:, None, None] * self.shared.loss_error
        curves = [
            reliability_on(ahead_days, scale.loss[some], margins[some], self.own).prod(axis=-1)
            for some in in_pieces(len(SIGMAS), len(ahead_days) * len(self.soh))
        ]
        return np.asarray(np.concatenate(curves).mean(axis=0))


def fit_field_fade(days: Floats, soh: Floats, soh_error: float) -> FieldFade:
    """Fit `soh` (points, cells), whose common scale has the standard error `soh_error`.

    When fade is speeding up, only the later half sets the line.
    """
    loss = np.asarray(1 - np.median(soh, axis=1))
    line, middle, speeding_up = _fit_line(days, loss, soh_error), len(days) // 2, False
    trend = Trend(line.drift, line.drift_error)
    if middle >= MIN_POINTS:
        early, late = (
            _fit_line(days[half], loss[half], soh_error)
            for half in (slice(middle + 1), slice(middle, None))
        )
        if speeding_up := is_faster(early.drift, early.drift_error, late.drift, late.drift_error):
            line = late
            before, after = (Trend(half.drift, half.drift_error) for half in (early, late))
            trend = Trend.speeding_up(before, after, np.ptp(days))
    own = fit_wiener(days, _without_jumps(days, 1 - soh - loss[:, None]))
    curve = median_curve(days, soh, soh_error)
    return FieldFade(line, curve, trend, _shrunk(own, FADE_SCATTER * line.drift), speeding_up)


def median_curve(days: Floats, soh: Floats, soh_error: float) -> FadeCurve:
    """The median cell's fade, from `soh` (points, cells)."""
    median = np.asarray(np.median(soh, axis=1))
    usual = _usual_rows(days, 1 - median, soh_error)
    return FadeCurve.of(days[usual], median[usual])


def _usual_rows(days: Floats, loss: Floats, soh_error: float) -> NDArray[np.bool_]:
    """False for stray estimates of one history (points,)."""
    usual = near_line(days, loss, OUTLIER_SIGMAS * soh_error)
    if not usual[-LASTING_POINTS:].any():  # a knee, and no stray estimate
        usual[np.flatnonzero(usual)[-1] :] = True
    return usual


def _fit_line(days: Floats, loss: Floats, soh_error: float) -> Line:
    usual = _usual_rows(days, loss, soh_error)
    days, loss = (days - days[-1])[usual], loss[usual]
    drift, last_loss = np.polyfit(days, loss, 1)
    span_days = days[-1] - days[0]
    scatter2 = np.sum((loss - last_loss - drift * days) ** 2) / max(len(days) - 2, 1)
    independent = min(len(days), 1 + span_days / INDEPENDENT_DAYS)
    variance = scatter2 / (independent * days.var()) + (SEASONAL_SHARE * soh_error / span_days) ** 2
    return Line(float(last_loss), soh_error, float(drift), float(np.sqrt(variance)))


def _without_jumps(days: Floats, loss: Floats) -> Floats:
    """`loss` (points, cells) with the same last row, and each jump taken out of the past."""
    step_days, rise = np.diff(days)[:, None], np.diff(loss, axis=0)
    surprise = rise - np.median(rise / step_days, axis=0) * step_days
    limit = np.maximum(JUMP_MEDIANS * np.median(np.abs(surprise), axis=0), JUMP_SOH)
    jumps = np.where(np.abs(surprise) > limit, surprise, 0.0)
    still_to_come = np.cumsum(jumps[::-1], axis=0)[::-1]
    return np.vstack([loss[:-1] + still_to_come, loss[-1]])


def _shrunk(own: Wiener, usual: float) -> Wiener:
    """Draw each drift towards the median cell's, unless it clearly differs.

    The first of a hundred cells to fail would otherwise be the one with the unluckiest noise.
    """
    kept = share_kept(own.drift, own.drift_error, usual)
    return replace(own, drift=kept * own.drift, drift_error=np.sqrt(kept) * own.drift_error)
