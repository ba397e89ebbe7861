"""Each cell's measured capacity over the pack's whole life, thinned to a fixed size."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from packwatch.health.cells.estimates import CellEstimates
from packwatch.health.memory.rows import DAY_S, halves
from packwatch.telemetry.readings import Floats

# A row holds every cell, so this bounds the state. A three-year history keeps one a month.
MAX_ROWS = 48
# After this long, the readings behind a capacity begin to be thinned and forgotten.
FRESH_S = 5 * DAY_S
# A rise is judged against this many rows before it, so that a few low strays are no renewal.
RECENT_ROWS = 9


@dataclass(frozen=True, eq=False)
class CapacityLog:
    """The last estimate of each period. The period doubles whenever the log is full."""

    period_s: float = DAY_S
    time_s: Floats = field(default_factory=lambda: np.empty(0))
    mean_ah: Floats = field(default_factory=lambda: np.empty((0, 3)))  # value, low, high
    # (rows, cells): capacity over the mean, less 1, which half precision holds to 1 part in 10⁴.
    deviation: NDArray[np.float16] = field(default_factory=lambda: np.empty((0, 0), np.float16))

    def cells_ah(self) -> Floats:
        """(rows, cells). A cell's gaps are bridged, and one never known is taken as the mean.

        A pack that lists no cells has the one column of its mean cell.
        """
        if not self.deviation.shape[1]:
            return self.mean_ah[:, :1]
        known = np.isfinite(self.deviation)
        deviation = np.zeros(self.deviation.shape)
        for cell in np.flatnonzero(known.any(axis=0)):
            rows = known[:, cell]
            deviation[:, cell] = np.interp(
                self.time_s, self.time_s[rows], self.deviation[rows, cell]
            )
        return self.mean_ah[:, :1] * (1 + deviation)

    def is_news(self, estimates: CellEstimates, now_s: float) -> bool:
        """False for the last capacity again, or for a vaguer one from the same, fading evidence."""
        if estimates.mean_capacity_ah is None or not len(self.time_s):
            return estimates.mean_capacity_ah is not None
        value, low, high = estimates.mean_capacity_ah
        last, last_low, last_high = self.mean_ah[-1].tolist()
        if estimates.measured_s is None:
            return bool(value != last)
        fading = estimates.measured_s <= min(self.time_s[-1], now_s - FRESH_S)
        return bool(not fading or high / low < last_high / last_low)

    def of_present_pack(self) -> "CapacityLog":
        """The rows since capacity last rose beyond doubt, and stayed so: the pack was renewed."""
        _, low_ah, high_ah = self.mean_ah.T
        least_ahead_ah = np.minimum.accumulate(self.mean_ah[::-1, 0])[::-1]
        start = 0
        for row in np.flatnonzero(low_ah[1:] > high_ah[:-1]) + 1:
            if least_ahead_ah[row] > np.median(high_ah[:row][-RECENT_ROWS:]):
                start = int(row)
        rows = slice(start, None)
        return CapacityLog(
            self.period_s, self.time_s[rows], self.mean_ah[rows], self.deviation[rows]
        )


def log_capacity(log: CapacityLog, time_s: float, estimates: CellEstimates) -> CapacityLog:
    """Record the estimates, unless they are unknown or no news.

    They count as of their newest evidence, or as of `time_s` if they do not say when that was.
    """
    mean_ah = estimates.mean_capacity_ah
    if mean_ah is None or not log.is_news(estimates, time_s):
        return log
    deviation = halves(estimates.capacity_ah.value / mean_ah[0] - 1)
    times = np.maximum.accumulate(np.append(log.time_s, estimates.measured_s or time_s))
    period_s, kept = thinned(times, log.period_s)
    return CapacityLog(
        period_s,
        times[kept],
        np.concatenate([log.mean_ah, [mean_ah]])[kept],
        np.concatenate([log.deviation.reshape(len(log.time_s), len(deviation)), [deviation]])[kept],
    )


def merged(log: CapacityLog, other: CapacityLog) -> CapacityLog:
    """The log with the rows of another, from any time. Only its own cells are kept."""
    if not len(other.time_s):
        return log
    theirs, cells = other.deviation, log.deviation.shape[1]
    if theirs.shape[1] != cells:
        theirs = np.full((len(theirs), cells), np.nan, np.float16)
    times = np.append(other.time_s, log.time_s)
    order = np.argsort(times, kind="stable")
    period_s, kept = thinned(times[order], max(log.period_s, other.period_s))
    rows = order[kept]
    mean_ah, deviation = np.vstack([other.mean_ah, log.mean_ah]), np.vstack([theirs, log.deviation])
    return CapacityLog(period_s, times[rows], mean_ah[rows], deviation[rows])


def thinned(time_s: Floats, period_s: float) -> tuple[float, NDArray[np.bool_]]:
    """The last of these rising times in each period, which is doubled until they are few enough."""
    while True:
        period = time_s // period_s
        if (kept := np.append(period[1:] != period[:-1], True)).sum() <= MAX_ROWS:
            return period_s, kept
        period_s *= 2
