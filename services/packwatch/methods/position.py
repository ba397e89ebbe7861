"""What a quantity owes to a cell's place in the string, and not to the cell."""

import numpy as np
import scipy

from packwatch.methods.curves import Floats
from packwatch.methods.shrinkage import NORMAL_MAD, SHOWN_SIGMAS

# A pattern of place spans at least this many cells, and counts from this many times their scatter.
SHORTEST_CELLS, CLEAR_SIGMAS = 8, 2.0


def pattern_of_place(values: Floats) -> Floats:
    """The slow waves along the string (cells,) that chance would not make. NaN counts as usual.

    Neighbours share a temperature and a moment of the scan, but are made one by one. Cells that
    stand out are cut back first, so that a fault stays a fault.
    """
    if np.isfinite(values).sum() < 2 * SHORTEST_CELLS:
        return np.zeros_like(values)
    deviation = np.nan_to_num(values - np.nanmedian(values))
    reach = SHOWN_SIGMAS * np.median(np.abs(deviation)) / NORMAL_MAD
    waves = scipy.fft.dct(np.where(np.abs(deviation) > reach, 0, deviation), norm="ortho")
    slow = len(values) // SHORTEST_CELLS + 1
    chance2 = CLEAR_SIGMAS**2 * np.mean(waves[slow:] ** 2)
    waves *= np.maximum(1 - (chance2 / np.maximum(waves**2, 1e-30)) ** 2, 0)
    waves[0] = waves[slow:] = 0
    return np.asarray(scipy.fft.idct(waves, norm="ortho"))
