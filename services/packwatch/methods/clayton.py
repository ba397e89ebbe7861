"""The Clayton copula of cells' lives (reliability paper, Eqs. 8 to 11), in logs throughout."""

from collections.abc import Callable

import numpy as np
import scipy
from scipy.special import gammainc, gammaincinv, gammaln, log_ndtr

from packwatch.methods.curves import Floats

# From as good as independent to a Kendall τ of 0.96.
THETA_RANGE = (1e-3, 50.0)
FRAILTY_NODES = 64
_BISECTIONS = 12
_TAIL = 1e-7
_TINY = 1e-300


def _log_sum(log_u: Floats, theta: float) -> Floats:
    """log(Σ u^−θ − n + 1) over the last axis."""
    least = log_u.min(axis=-1)
    total = np.log(np.exp(theta * (least[..., None] - log_u)).sum(axis=-1)) - theta * least
    return np.asarray(total + np.log1p(-(log_u.shape[-1] - 1) * np.exp(-total)))


def joint_failure(failed: Floats, theta: float) -> Floats:
    """Eq. 11, the dependent term F₀: the chance that all of `failed` (..., cells) have failed."""
    return np.exp(-_log_sum(np.log(np.maximum(failed, _TINY)), theta) / theta)


def fit_theta(log_u: Floats) -> float:
    """Maximum likelihood θ, from the logs of uniform scores (observations, cells)."""
    rows, cells = log_u.shape

    def deviance(log_theta: float) -> float:
        theta = float(np.exp(log_theta))
        return -float(
            rows * np.log1p(theta * np.arange(cells)).sum()
            - (1 + theta) * log_u.sum()
            - (cells + 1 / theta) * _log_sum(log_u, theta).sum()
        )

    low, high = np.log(THETA_RANGE)
    # In most packs the cells fade independently, and a search would creep up to this end.
    if deviance(low) <= deviance(low + 0.01):
        return THETA_RANGE[0]
    best = scipy.optimize.minimize_scalar(deviance, bounds=(low, high), method="bounded")
    return float(np.exp(best.x))


def theta_of_fade(time: Floats, loss: Floats) -> float:
    """θ by inference functions for margins, from `loss` (points, cells) at shared times.

    The margins are each cell's Wiener increments. A large loss means a short life, so it takes the
    low score: the copula's strong tail is that of early failures.
    """
    step = np.diff(time)[:, None]
    drift = (loss[-1] - loss[0]) / step.sum()
    shock = (np.diff(loss, axis=0) - drift * step) / np.sqrt(step)
    scale = np.sqrt((shock**2).mean(axis=0))
    return fit_theta(log_ndtr(-shock / np.maximum(scale, _TINY)))


def under_copula(diagram: Callable[[Floats], Floats], failed: Floats, theta: float) -> Floats:
    """The reliability (...) of a block diagram whose cells' chances of failure are (..., cells).

    Given the copula's shared gamma factor the cells are independent, so this is the mean of
    `diagram` over that factor. The diagram rises with it from 0 to 1, often far out in a tail, so
    that rise is found first and all the nodes are spent on it.
    """
    power = -theta * np.log(np.clip(failed, _TINY, 1 - 1e-16))
    log_generator = power + np.log(-np.expm1(-power))  # log(u^−θ − 1)

    def given(log_frailty: Floats) -> Floats:
        hazard = np.exp(np.minimum(log_frailty[..., None] + log_generator, 50))
        return diagram(-np.expm1(-hazard))

    def bracket(level: float) -> tuple[Floats, Floats]:
        low, high = (np.full(failed.shape[:-1], end) for end in _frailty_range(theta))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            under = given(middle) < level
            low, high = np.where(under, middle, low), np.where(under, high, middle)
        return low, high

    edges = np.linspace(bracket(_TAIL)[0], bracket(1 - _TAIL)[1], FRAILTY_NODES + 1)
    shares = np.diff(_frailty_cdf(edges, theta), axis=0, prepend=0, append=1)
    nodes = np.concatenate([edges[:1], (edges[1:] + edges[:-1]) / 2, edges[-1:]])
    return np.asarray(sum(share * given(node) for share, node in zip(shares, nodes, strict=True)))


def _frailty_range(theta: float) -> tuple[float, float]:
    """The logs of the factor between which all but a negligible share of it lies."""
    low, high = gammaincinv(1 / theta, [_TAIL, 1 - _TAIL])
    series = (np.log(_TAIL) + gammaln(1 + 1 / theta)) * theta
    return float(np.log(low) if low > _TINY else series), float(np.log(high))


def _frailty_cdf(log_frailty: Floats, theta: float) -> Floats:
    # For a large θ the factor underflows, and there the first term of the series is exact.
    series = np.exp(np.minimum(log_frailty, 0) / theta - gammaln(1 + 1 / theta))
    return np.where(log_frailty < -30, series, gammainc(1 / theta, np.exp(log_frailty)))
