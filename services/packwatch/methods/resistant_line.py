"""Which points of a scatter lie near its trend, however wild the others are."""

import numpy as np
from numpy.typing import NDArray

from packwatch.methods.curves import Floats

OUTLIER_MEDIANS = 5.0  # times the median miss: about 3.4σ
_MOST_POINTS = 300


def near_line(x: Floats, y: Floats, always_near: float) -> NDArray[np.bool_]:
    """False for points far from Siegel's repeated-median line, and more than `always_near` off."""
    some = slice(None, None, len(x) // _MOST_POINTS + 1)
    residual = y - (repeated_median(x[some], y[some]) if np.ptp(x[some]) else 0) * x
    miss = np.abs(residual - np.median(residual))
    return np.asarray(miss <= max(OUTLIER_MEDIANS * np.median(miss), always_near))


def repeated_median(x: Floats, y: Floats) -> float:
    """`scipy.stats.siegelslopes`, for which a small analysis would wait most of a second."""
    run, rise = x[:, None] - x, y[:, None] - y
    slopes = np.sort(np.divide(rise, run, out=np.full(run.shape, np.inf), where=run != 0), axis=1)
    rows, others = np.arange(len(x)), np.count_nonzero(run, axis=1)
    return float(np.median(slopes[rows, (others - 1) // 2] + slopes[rows, others // 2]) / 2)
