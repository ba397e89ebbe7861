"""Gaussian and t copulas, and the choice between them: Jiang et al. (2019), Eqs. 3 to 7."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations
from typing import Literal

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtri, gammaln, ndtr, ndtri, stdtr, stdtrit
from scipy.stats import kendalltau, qmc, rankdata

from packwatch.methods.curves import Floats

Family = Literal["gaussian", "t"]

# Below 2 the t has no variance, and above 50 no pack has the cells to tell it from a Gaussian.
DEGREES_OF_FREEDOM = (2.0, 50.0)
# A family is clear if it makes the cells this much likelier, as a log, than its rival does. The
# Gaussian is itself a t, so its rival is one with tails heavy enough to matter.
CLEAR_LOG_ODDS, RIVAL_DEGREES = 3.0, 4.0
# How far a fit's Kendall τ may lie from the data's before the fit is corrected.
TAU_TOLERANCE = 0.04
# Holds correlations within ±0.9994, so that perfectly dependent data has a finite likelihood.
_STEEPEST = 30.0
_CDF_POINTS = 2**13
_POINTS_AT_ONCE = 256

# The t's special functions are slow, so sampling reads them from tables on these grids.
_NORMAL_GRID = np.linspace(-6, 6, 241)
_T_GRID = np.sinh(np.linspace(-7, 7, 1025))


@dataclass(frozen=True, eq=False)
class Copula:
    correlation: Floats  # (variables, variables)
    degrees_of_freedom: float | None = None  # None for the Gaussian
    estimator: Literal["likelihood", "kendall"] = "likelihood"  # of the correlation

    @property
    def family(self) -> Family:
        return "gaussian" if self.degrees_of_freedom is None else "t"

    def sample(self, normals: Floats) -> Floats:
        """Turn independent normals (draws, > variables) into uniforms (draws, variables)."""
        variables = len(self.correlation)
        latent = normals[:, :variables] @ np.linalg.cholesky(self.correlation).T
        if (df := self.degrees_of_freedom) is None:
            return np.asarray(ndtr(latent))
        scales = np.sqrt(df / chdtri(df, ndtr(_NORMAL_GRID)))
        latent *= np.interp(normals[:, -1:], _NORMAL_GRID, scales)
        return np.interp(latent, _T_GRID, stdtr(df, _T_GRID))

    def towards(self, correlation: Floats, shares: Floats) -> "Copula":
        """With each correlation moved that share of the way to another."""
        return replace(
            self, correlation=_valid(self.correlation * (1 - shares) + correlation * shares)
        )

    def log_likelihood(self, uniforms: Floats) -> float:
        """Of (cells, variables) strictly inside (0, 1)."""
        df, variables = self.degrees_of_freedom, len(self.correlation)
        latent = ndtri(uniforms) if df is None else stdtrit(df, uniforms).astype(np.float64)
        distance, half_log_det = _mahalanobis(latent, _slopes(self.correlation))
        if df is None:
            return float((((latent**2).sum(axis=1) - distance) / 2 - half_log_det).sum())
        joint = (df + variables) / 2 * np.log1p(distance / df) + half_log_det
        return len(latent) * _t_margins(latent, df) - float(joint.sum())

    def cdf(self, uniforms: Floats) -> Floats:
        """C(u) at (points, variables), by quasi-Monte Carlo, to about 0.001."""
        normals = even_normals(_CDF_POINTS, len(self.correlation) + 1, seed=0)
        return _share_below(self.sample(normals), uniforms)


def even_normals(draws: int, columns: int, seed: int) -> Floats:
    """Standard normals that fill their space evenly (scrambled Sobol); `draws` is a power of 2."""
    uniforms = qmc.Sobol(columns, seed=np.random.default_rng(seed)).random(draws)
    return np.asarray(ndtri(uniforms.clip(1e-9, 1 - 1e-9)))


def fit_gaussian(uniforms: Floats) -> Copula:
    """Maximum likelihood on (cells, variables) strictly inside (0, 1)."""
    latent = ndtri(uniforms)

    def cost(slopes: Floats) -> float:
        distance, half_log_det = _mahalanobis(latent, slopes)
        return float(distance.mean() / 2 + half_log_det)

    start = _slopes(np.asarray(np.corrcoef(latent.T)))
    best = minimize(cost, start, method="L-BFGS-B", bounds=[(-_STEEPEST, _STEEPEST)] * len(start))
    return Copula(_correlation(best.x, uniforms.shape[1]))


def fit_t(uniforms: Floats) -> Copula:
    """Maximum likelihood over the correlations and the degrees of freedom together."""
    variables = uniforms.shape[1]

    @cache
    def margins(df: float) -> tuple[Floats, float]:
        latent = stdtrit(df, uniforms).astype(np.float64)
        return latent, _t_margins(latent, df)

    def cost(parameters: Floats) -> float:
        df = 1 / float(parameters[-1])  # the likelihood is nearly quadratic in 1/ν
        latent, fixed = margins(df)
        distance, half_log_det = _mahalanobis(latent, parameters[:-1])
        return float((df + variables) / 2 * np.log1p(distance / df).mean() + half_log_det - fixed)

    slopes = _slopes(np.asarray(np.corrcoef(ndtri(uniforms).T)))
    fewest, most = DEGREES_OF_FREEDOM
    bounds = [(-_STEEPEST, _STEEPEST)] * len(slopes) + [(1 / most, 1 / fewest)]
    best = minimize(cost, np.append(slopes, 0.1), method="L-BFGS-B", bounds=bounds)
    return Copula(_correlation(best.x[:-1], variables), 1 / float(best.x[-1]))


def _t_margins(latent: Floats, df: float) -> float:
    """The part of the t copula's mean log density that the correlations do not change."""
    variables = latent.shape[1]
    constant = gammaln((df + variables) / 2) + (variables - 1) * gammaln(df / 2)
    constant -= variables * gammaln((df + 1) / 2)
    return float(constant + (df + 1) / 2 * np.log1p(latent**2 / df).sum(axis=1).mean())


def select_copula(uniforms: Floats) -> tuple[Copula, dict[str, float]]:
    """The family nearest to the empirical copula, and each family's squared distance to it."""
    ranks = rankdata(uniforms, method="max", axis=0) / len(uniforms)  # Eq. 3
    empirical = _share_below(ranks, uniforms)  # Eq. 5
    fitted = [fit_gaussian(uniforms), fit_t(uniforms)]
    distances: dict[str, float] = {
        copula.family: float(np.sum((empirical - copula.cdf(uniforms)) ** 2))  # Eq. 7
        for copula in fitted
    }
    return min(fitted, key=lambda copula: distances[copula.family]), distances


def is_clear(copula: Copula, uniforms: Floats) -> bool:
    """Whether these cells rule the other family out. Eq. 7 picks one even when they do not."""
    rival = fit_gaussian(uniforms)
    if copula.family == "gaussian":
        rival = replace(copula, degrees_of_freedom=RIVAL_DEGREES)
    return copula.log_likelihood(uniforms) - rival.log_likelihood(uniforms) > CLEAR_LOG_ODDS


def keep_rank_dependence(copula: Copula, uniforms: Floats) -> Copula:
    """Take the correlations from Kendall's τ where the likelihood's would misstate it.

    Neither family describes a batch with a cluster of worn cells, and the likelihood then
    trades the dependence of the many for that of the few.
    """
    taus = np.eye(uniforms.shape[1])
    for a, b in combinations(range(len(taus)), 2):
        taus[a, b] = taus[b, a] = kendalltau(uniforms[:, a], uniforms[:, b]).statistic
    if np.abs(2 / np.pi * np.arcsin(copula.correlation) - taus).max() <= TAU_TOLERANCE:
        return copula
    return replace(copula, correlation=_valid(np.sin(np.pi / 2 * taus)), estimator="kendall")


def _valid(correlations: Floats) -> Floats:
    """Correlations found pair by pair need not form a valid matrix."""
    sizes, axes = np.linalg.eigh(correlations)
    return _correlation(_slopes(axes * sizes.clip(0) @ axes.T), len(correlations))


def _share_below(sample: Floats, points: Floats) -> Floats:
    """For each point, the share of the sample that exceeds it in no variable."""
    columns = np.ascontiguousarray(sample.T)
    counts = [
        np.count_nonzero((columns <= block[:, :, np.newaxis]).all(axis=1), axis=1)
        for block in np.split(points, range(_POINTS_AT_ONCE, len(points), _POINTS_AT_ONCE))
    ]
    return np.asarray(np.concatenate(counts) / len(sample))


def _cholesky(slopes: Floats, variables: int) -> Floats:
    """Any slopes below a unit diagonal, with rows scaled to length 1, give a valid correlation."""
    lower = np.eye(variables)
    lower[np.tri(variables, k=-1, dtype=bool)] = slopes
    return np.asarray(lower / np.linalg.norm(lower, axis=1, keepdims=True))


def _correlation(slopes: Floats, variables: int) -> Floats:
    lower = _cholesky(slopes, variables)
    correlation = lower @ lower.T
    np.fill_diagonal(correlation, 1.0)
    return correlation


def _slopes(correlation: Floats) -> Floats:
    variables = len(correlation)
    lower = np.linalg.cholesky(correlation + np.eye(variables) / _STEEPEST**2)
    slopes = (lower / np.diag(lower)[:, np.newaxis])[np.tri(variables, k=-1, dtype=bool)]
    return np.asarray(slopes.clip(-_STEEPEST, _STEEPEST))


def _mahalanobis(latent: Floats, slopes: Floats) -> tuple[Floats, float]:
    """Each row's squared Mahalanobis distance, and half the correlation's log determinant."""
    lower = _cholesky(slopes, latent.shape[1])
    whitened = latent @ np.linalg.inv(lower).T
    return (whitened**2).sum(axis=1), float(np.log(np.diag(lower)).sum())
