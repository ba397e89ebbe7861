"""Whether a cell stands out alone, as one of a group, or is only the tail of a wide pack."""

import numpy as np

from packwatch.health.memory.robust import scatter
from packwatch.health.memory.rows import Flags
from packwatch.telemetry.readings import Floats

# Among some hundred sound cells, hardly one lies this many standard deviations out.
SCATTER_SIGMAS = 4.5
# A cell is named only if it is this many times as far out as all but a few of the others.
LEAD_RATIO = 1.8


def few_of(cells: int) -> int:
    """The most cells that can each have a fault of their own without being a group."""
    return max(min(cells // 4, 3), cells // 24, 1)


def stand_out(badness: Floats, beyond_limit: Flags) -> tuple[Flags, Flags]:
    """Of the cells beyond a limit: those that stand out alone, and those that do so as a group.

    `badness` is measured from the median cell, and is NaN where unknown.
    """
    known = np.sort(badness[~np.isnan(badness)]) if beyond_limit.any() else badness[:0]
    if len(known) < 3:
        return np.zeros_like(beyond_limit), np.zeros_like(beyond_limit)
    few = few_of(len(known))
    apart = beyond_limit & (badness >= SCATTER_SIGMAS * scatter(known[:-1]))
    alone = apart & (badness >= LEAD_RATIO * known[-few - 1])
    group = apart & ~alone
    return alone, group & (group.sum() > few)
