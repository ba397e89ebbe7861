"""State of balance: Wang, Shi, Fernandez, Zou, Bai and Li (2019), Eq. 4."""

import numpy as np

from packwatch.methods.curves import Floats


def state_of_balance(cells_v: Floats) -> Floats:
    """The squared coefficient of variation of the cell voltages: (..., cells) to (...).

    Zero is perfect. Missing (NaN) cells are left out; with fewer than two cells the result is NaN.
    """
    cells = cells_v.shape[-1]
    mean_v = cells_v.sum(axis=-1, dtype=np.float64) / max(cells, 1)
    if cells >= 2 and (mean_v > 0).all():
        deviation_v = cells_v - mean_v[..., np.newaxis]
        return np.asarray(np.vecdot(deviation_v, deviation_v) / cells / mean_v**2)
    present = ~np.isnan(cells_v)
    count = present.sum(axis=-1)
    filled_v = np.where(present, cells_v, 0.0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean_v = filled_v.sum(axis=-1, dtype=np.float64) / count
        deviation_v = (filled_v - mean_v[..., np.newaxis]) * present
        variance = np.einsum("...i,...i->...", deviation_v, deviation_v) / count
        return np.where(count >= 2, variance / mean_v**2, np.nan)
