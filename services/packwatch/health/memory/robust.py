"""Statistics that a few wild or missing cells cannot move. All skip NaN, and none warns of it."""

import numpy as np

from packwatch.telemetry.readings import Floats

# A normal variable's standard deviation over its median absolute deviation.
MAD_TO_SIGMA = 1.4826


def middle(values: Floats) -> float:
    """The median of a vector; NaN if nothing in it is known."""
    known = values[values == values]
    known.sort()
    if not len(known):
        return np.nan
    return float(known[(len(known) - 1) // 2] + known[len(known) // 2]) / 2


def middle_of_rows(values: Floats) -> Floats:
    """The median of each row: (rows, columns) to (rows,). Far quicker than `np.nanmedian`."""
    ordered = np.sort(values, axis=1)
    count = ordered.shape[1]
    if not np.count_nonzero(np.isnan(ordered[:, -1])):
        return (ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2
    counts, rows = count - np.isnan(ordered).sum(axis=1), np.arange(len(ordered))
    medians: Floats = (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2
    return medians


def or_zero(values: Floats) -> Floats:
    """With zero for what is unknown. Far quicker than `np.nan_to_num`."""
    return np.where(np.isnan(values), 0.0, values)


def scatter(values: Floats) -> float:
    """The standard deviation that the median absolute deviation implies."""
    return MAD_TO_SIGMA * middle(np.abs(values - middle(values)))


def middle_half(values: Floats) -> Floats:
    """In order, without the lowest and the highest quarter."""
    known = np.sort(values[~np.isnan(values)])
    return known[len(known) // 4 : len(known) - len(known) // 4]
