"""What a quantity owes to a cell's place in the string, and not to the cell."""

import numpy as np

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
    usual, count = np.where(np.abs(deviation) > reach, 0, deviation), len(values)
    # The cosine transform's slow waves. What they leave of the scatter is chance.
    slow = count // SHORTEST_CELLS + 1
    shapes = np.sqrt(2 / count) * np.cos(
        np.pi / count * np.outer(range(1, slow), np.arange(count) + 0.5)
    )
    waves = shapes @ usual
    chance2 = CLEAR_SIGMAS**2 * max(count * usual.var() - waves @ waves, 0) / (count - slow)
    waves *= np.maximum(1 - (chance2 / np.maximum(waves**2, 1e-30)) ** 2, 0)
    return np.asarray(waves @ shapes)
