"""Kernel-smoothed distribution of one quantity over a batch of cells."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from packwatch.methods.curves import Floats

_STEPS_PER_BANDWIDTH = 4
_REACH_BANDWIDTHS = 4
_NORMAL_IQR = 1.349
# Chosen on simulated packs, so that the weakest drawn cell is on average like the weakest seen.
_BANDWIDTH_FACTOR = 0.75


@dataclass(frozen=True, eq=False)
class Marginal:
    """A distribution function as a table, and the physical bounds that its samples keep."""

    values: Floats
    probabilities: Floats
    bounds: tuple[float, float]

    def cdf(self, values: Floats) -> Floats:
        return np.interp(values, self.values, self.probabilities)

    def quantile(self, probabilities: Floats) -> Floats:
        """Of (draws,). They are roughly sorted first, which makes `np.interp` much faster."""
        order = np.argsort((probabilities * 65_535).astype(np.uint16), kind="stable")
        values = np.empty_like(probabilities)
        values[order] = np.interp(probabilities[order], self.probabilities, self.values)
        return values.clip(*self.bounds)


def fit_marginal(observed: Floats, bounds: tuple[float, float]) -> Marginal:
    """Smooth (cells,) observations, not all equal, with Gaussian kernels.

    Kernels widen where observations are sparse, by Abramson's square-root law. The weakest cell
    decides EUE, and narrow kernels would never draw one weaker than the weakest seen.
    """
    width = _bandwidth(observed)
    pilot_at = _grid(observed, np.full_like(observed, width))
    pilot = np.exp(-0.5 * ((pilot_at[:, np.newaxis] - observed) / width) ** 2).mean(axis=1)
    log_density = np.log(np.interp(observed, pilot_at, pilot))
    widths = width * np.exp((log_density.mean() - log_density) / 2)
    values = _grid(observed, widths)
    probabilities = ndtr((values[:, np.newaxis] - observed) / widths).mean(axis=1)
    return Marginal(values, probabilities, bounds)


def _grid(observed: Floats, widths: Floats) -> Floats:
    """Points within the kernels' reach only, so that a far outlier costs no resolution."""
    reach = _REACH_BANDWIDTHS * _STEPS_PER_BANDWIDTH
    offsets = np.arange(-reach, reach + 1) / _STEPS_PER_BANDWIDTH
    step = widths.min() / _STEPS_PER_BANDWIDTH
    points = observed[:, np.newaxis] + widths[:, np.newaxis] * offsets
    return np.asarray(step * np.unique(np.round(points / step)))


def _bandwidth(observed: Floats) -> float:
    """Proportional to σ·n^(-1/3), with a σ that one bad cell does not widen.

    The rate suits a distribution function. The usual n^(-1/5) suits a density, and would
    blur the marginals and weaken the correlations.
    """
    lower, upper = np.quantile(observed, [0.25, 0.75])
    spread = float(observed.std(ddof=1))
    # Where most cells read the same, the quartiles meet and only a token width is left.
    robust = max(float(upper - lower) / _NORMAL_IQR, spread / 100)
    return float(_BANDWIDTH_FACTOR * min(spread, robust) * len(observed) ** (-1 / 3))
