"""How much of a cell's estimated departure from its pack to believe."""

import numpy as np
from scipy.special import ndtri

from packwatch.methods.curves import Floats

# A departure of more than this many standard errors is a cell's own, however alike the rest are.
SHOWN_SIGMAS = 3.0
NORMAL_MAD = float(ndtri(0.75))


def share_kept(deviation: Floats, error: Floats, spread: float) -> Floats:
    """The Bayes weight of each deviation, among cells that truly differ by about `spread`.

    A normal prior would shrink a faulty cell along with the noise, so a cell that stands out has
    its own, wider one. An exact value is kept whole, and one of unknown error not at all.
    """
    error2 = np.nan_to_num(error, nan=np.inf, posinf=np.inf) ** 2
    prior2 = np.fmax(deviation**2 - SHOWN_SIGMAS**2 * error2, spread**2)
    return np.divide(prior2, prior2 + error2, out=np.ones_like(prior2), where=error2 > 0)


def shrunk(deviation: Floats, error: Floats | float) -> Floats:
    """Deviations (cells,) from the median, less what their standard errors explain. NaN stays."""
    error = np.broadcast_to(error, deviation.shape)
    usable = np.isfinite(deviation) & np.isfinite(error)
    spread2 = 0.0
    if usable.any():
        seen = np.median(np.abs(deviation[usable])) / NORMAL_MAD
        error2 = float(np.median(error[usable])) ** 2
        # The cells are never shown to be quite alike, and so keep their order.
        spread2 = max(float(seen**2) - error2, error2 / usable.sum())
    return deviation * share_kept(deviation, error, spread2**0.5)
