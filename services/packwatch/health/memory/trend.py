"""A long, thin record of each cell's distance from the pack, for people to look at."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from packwatch.health.memory.rows import DAY_S, Halves, Rows, halves, no_halves

# This bounds the stored state, and is enough for the page's chart.
MOST_ROWS = 64
# It is thinned by this many at a time.
_DROPPED_ROWS = 8
_FINEST_V = 0.0005


@dataclass(frozen=True, eq=False)
class Trend(Rows):
    deviation_v: Halves = field(default_factory=no_halves)  # (rows, cells), faulty channels too

    def with_moment(self, time_s: float, deviation_v: Halves) -> Self:
        """Rows lie ever wider apart into the past. The first and the newest always stay."""
        shown_v = halves(deviation_v.astype(np.float64), _FINEST_V)
        trend = self.with_rows(self.single(time_s=time_s, deviation_v=shown_v))
        if len(trend) <= MOST_ROWS:
            return trend
        rows = np.arange(len(trend))
        while len(rows) > MOST_ROWS - _DROPPED_ROWS:
            times_s = trend.time_s[rows]
            hole = (times_s[2:] - times_s[:-2]) / np.sqrt(times_s[-1] - times_s[1:-1] + DAY_S)
            rows = rows[rows != rows[1 + hole.argmin()]]
        return trend[rows]
