"""A history of fade, smoothed to a few points, and how it may go on past its end."""

from dataclasses import dataclass

import numpy as np
import scipy

from packwatch.methods.curves import Floats
from packwatch.methods.wiener import SPEED_UP_SIGMAS

CURVE_POINTS = 64
# What measured cells go on to do, as standard deviations: the log of their next rate of fade over
# their last, and how fast that log then climbs for each unit of SOH lost. The second is the knee.
RATE_DOUBT, KNEE_DOUBT = 0.45, 13.0
# A knee that has begun is taken to steepen no faster than this.
STEEPEST_KNEE = 12.0
# Rests, seasons and a new cell's settling can hide this much SOH of any history's fade.
HIDDEN_LOSS = 0.005
_LAST_SHARE = 0.125
_TINY = 1e-12


@dataclass(frozen=True, slots=True)
class Trend:
    """How fade stands at the end of a history."""

    drift: float  # SOH lost per unit of time
    drift_error: float
    knee: float = 0.0  # the rate grows as exp(knee · further loss)

    @classmethod
    def speeding_up(cls, early: "Trend", late: "Trend", span: float) -> "Trend":
        """From the two halves of a history that is `span` long. Only the sure rise goes on."""
        before = max(early.drift, _TINY)
        after = late.drift - SPEED_UP_SIGMAS * np.hypot(early.drift_error, late.drift_error)
        rise = max(after / before, 1)
        knee = min(np.log(rise) / ((before + late.drift) * span / 4), STEEPEST_KNEE)
        # The later drift is that of the middle of its half.
        gain = min(np.exp(knee * late.drift * span / 4), np.sqrt(rise))
        return cls(float(gain * late.drift), float(gain * late.drift_error), float(knee))

    def loss(self, ahead: Floats, sigmas: Floats) -> Floats:
        """The further loss by each time, if fade runs `sigmas` faster than expected. Broadcasts."""
        drift, error = max(self.drift, 0.0), self.drift_error
        so_far = drift + error * sigmas
        rate = (so_far + np.hypot(so_far, error)) / 2  # which is never negative: cells do fade
        doubt = RATE_DOUBT * drift / (drift + error + _TINY)
        straight = rate * np.exp(doubt * sigmas) * ahead
        knee = np.maximum(self.knee + KNEE_DOUBT * np.maximum(sigmas, 0), 1e-6)
        bent = -np.log(np.maximum(1 - knee * straight, 1e-300)) / knee
        return np.asarray(np.minimum(bent, 1.0))


@dataclass(frozen=True, eq=False)
class FadeCurve:
    span: float  # from its first measurement to its last
    soh: Floats  # at even steps of time

    @classmethod
    def of(cls, time: Floats, soh: Floats, points: int = CURVE_POINTS) -> "FadeCurve":
        """From two or more measurements at rising times. A few stray ones leave no mark."""
        elapsed, soh = time - time[0], without_strays(soh)
        grid = np.linspace(0, elapsed[-1], points)
        values = np.interp(grid, elapsed, soh)
        if len(time) > points:
            area = np.append(0, np.cumsum(np.diff(elapsed) * (soh[1:] + soh[:-1]) / 2))
            values[1:-1] = np.diff(np.interp(grid[1:] - grid[1] / 2, elapsed, area)) / grid[1]
        return cls(float(elapsed[-1]), values)

    def at(self, time: Floats) -> Floats:
        """SOH up to the curve's end. Before its start, its mean rate over the first half holds."""
        middle = len(self.soh) // 2
        grid = np.linspace(0, self.span, len(self.soh))
        rate = max((self.soh[0] - self.soh[middle]) / grid[middle], 0)
        return np.asarray(np.interp(time, grid, self.soh) - rate * np.minimum(time, 0))

    @property
    def trend(self) -> Trend:
        last = max(round(_LAST_SHARE * len(self.soh)), 1)
        step = self.span / (len(self.soh) - 1)
        drift = (self.soh[-1 - last] - self.soh[-1]) / (last * step)
        # Noise, or a recovery after a rest, is no reason to think that fade has stopped.
        return Trend(float(max(drift, np.ptp(self.soh) / self.span / 2)), HIDDEN_LOSS / self.span)


def without_strays(soh: Floats) -> Floats:
    """A running median over a tenth of the history, which leaves a steady fall as it is."""
    if not (reach := len(soh) // 20):
        return soh
    # Mirroring about the last reading would keep it, stray or not; Tukey's end rule does not.
    inner = scipy.ndimage.median_filter(soh, 2 * reach + 1, mode="nearest")
    for end, inward in ((0, 1), (-1, -1)):
        near = soh[end + inward * np.arange(1, 4)] if len(soh) > 3 else soh
        inner[end] = np.median([soh[end], np.median(near), 3 * near[0] - 2 * near[1]])
    return np.asarray(scipy.ndimage.median_filter(inner, 3, mode="nearest"))
