"""Cells as they are, from estimates of them whose errors have a known covariance.

The estimates scatter as the cells do, plus their errors, and the errors are correlated. Each cell
is moved by the least that gives the whole pack the cells' own covariance. Posterior means would
scatter too little, and the weakest cell decides a pack's energy.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx, ndtri

from packwatch.methods.curves import Floats
from packwatch.methods.shrinkage import NORMAL_MAD, SHOWN_SIGMAS

# A stated error covariance is itself taken to be wrong by about this share.
COVARIANCE_DOUBT = 0.25
# The standard deviation of a correlation about which nothing is known.
CORRELATION_PRIOR = 0.5
FEWEST_USUAL = 6


@dataclass(frozen=True, eq=False)
class Denoised:
    cells: Floats  # (cells, quantities)
    noise_share: Floats  # (quantities,): of the estimates' variance
    correlation: Floats  # (quantities, quantities): of the usual cells, without the errors
    correlation_error: Floats  # (quantities, quantities): the standard error that noise leaves

    @property
    def doubt(self) -> Floats:
        """Of each correlation, from 0 to 1: the share of its prior variance that is left."""
        return (self.correlation_error / CORRELATION_PRIOR) ** 2


def denoise(estimates: Floats, covariance: Floats) -> Denoised:
    """From finite `estimates` (cells, quantities) and `covariance` (cells, quantities, same)."""
    centre = np.median(estimates, axis=0)
    error2 = np.diagonal(covariance, axis1=1, axis2=2)
    scale = np.median(np.abs(estimates - centre), axis=0) / NORMAL_MAD
    scale = np.maximum(np.maximum(scale, np.sqrt(np.median(error2, axis=0))), 1e-9)
    scores, error2 = (estimates - centre) / scale, error2 / scale**2

    # Faulty cells, and badly measured ones, say nothing of how the rest scatter.
    reach = max(float(ndtri(1 - 0.025 / scores.size)), SHOWN_SIGMAS)
    usual = (np.abs(scores) < reach).all(axis=1) & (error2 < reach).all(axis=1)
    if usual.sum() < FEWEST_USUAL:
        usual[:] = True
    mean = scores[usual].mean(axis=0)
    seen = np.atleast_2d(np.cov(scores[usual].T))
    noise = covariance[usual].mean(axis=0) / np.outer(scale, scale)
    own, correlation_error = _own_covariance(seen, noise, int(usual.sum()))

    identity = np.eye(len(scale))
    standing_out = np.maximum(scores**2 - reach**2 * np.maximum(error2, 1), 0)[..., None] * identity
    worse_measured = np.maximum(error2 - np.diag(noise), 0)[..., None] * identity
    root = _power(own + standing_out, 0.5)
    moves = root @ _power(root @ (seen + standing_out + worse_measured) @ root, -0.5) @ root
    moved = mean + np.einsum("cij,cj->ci", moves, scores - mean)
    share = np.diag(noise) / np.maximum(np.diag(noise + own), 1e-12)
    correlation = own / np.sqrt(np.outer(np.diag(own), np.diag(own)))
    return Denoised(centre + scale * moved, share, correlation, correlation_error)


def _own_covariance(seen: Floats, noise: Floats, count: int) -> tuple[Floats, Floats]:
    """`seen` less `noise`, drawn towards no correlation where the difference is mostly doubt."""
    seen2, noise2 = np.diag(seen), np.diag(noise)
    # Estimates that scatter less than their errors have had those overstated, but show nothing.
    real = np.sqrt(np.minimum(seen2 / np.maximum(noise2, 1e-12), 1))
    left = seen - noise * np.outer(real, real)
    own2 = np.maximum(np.diag(left), 0)
    mixed = np.outer(own2, noise2) + np.outer(noise2, own2)
    doubt2 = (mixed + np.outer(noise2, noise2)) * (1 + np.eye(len(left))) / count
    doubt2 += (COVARIANCE_DOUBT * noise) ** 2
    error = np.sqrt(np.diag(doubt2)) + 1e-9
    # The mean of what a variance may be, given that it is not negative.
    beyond = error * np.sqrt(2 / np.pi) / erfcx(np.clip(-np.diag(left) / error, -30, 30) / 2**0.5)
    own2 = np.maximum(np.minimum(beyond + np.diag(left), seen2), 1e-12)
    spreads = np.sqrt(np.outer(own2, own2))
    # Once errors outweigh a quantity's spread, what is left of it is the estimator's misfit.
    swamped = (COVARIANCE_DOUBT * (noise2 / own2) ** 2) ** 2
    doubt2 = doubt2 / spreads**2 + np.add.outer(swamped, swamped)
    kept = CORRELATION_PRIOR**2 / (CORRELATION_PRIOR**2 + doubt2)
    correlation = kept * np.clip(left / spreads, -1, 1)
    np.fill_diagonal(correlation, 1)
    correlation_error = np.sqrt(kept * doubt2)
    np.fill_diagonal(correlation_error, 0)
    return _power(correlation, 1) * spreads, correlation_error


def _power(matrices: Floats, exponent: float) -> Floats:
    """Of symmetric (..., n, n), made positive definite."""
    sizes, axes = np.linalg.eigh(matrices)
    scaled = axes * np.maximum(sizes, 1e-10)[..., None, :] ** exponent
    return np.asarray(scaled @ np.swapaxes(axes, -1, -2))
