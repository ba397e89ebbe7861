"""Gaussian and t copulas, and the choice between them: Jiang et al. (2019), Eqs. 3 to 7."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri, gammaln, ndtr, ndtri, stdtr, stdtrit

from packwatch.methods.curves import Floats, in_pieces, on_even_grid
from packwatch.methods.descent import descend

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
_NUDGE = 1e-7  # of 1/ν, for the one derivative that has no closed form
_CDF_POINTS = 2**13
_POINTS_AT_ONCE = 16

# The t's special functions are slow, so sampling reads them from tables on these grids.
_NORMAL_ENDS, _T_ENDS = (-6, 6), (-7, 7)
_NORMAL_GRID = np.linspace(*_NORMAL_ENDS, 241)
_T_GRID = np.sinh(np.linspace(*_T_ENDS, 1025))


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
        uniforms, shares = np.empty_like(latent), stdtr(df, _T_GRID).astype(np.float64)
        for some in in_pieces(*latent.shape):
            scaled = latent[some] * on_even_grid(normals[some, -1:], _NORMAL_ENDS, scales)[0]
            (uniforms[some],) = on_even_grid(np.arcsinh(scaled), _T_ENDS, shares)
        return uniforms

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


def _directions(degree: int, polynomial: int, start: list[int]) -> list[int]:
    """One column's direction numbers, from a row of Joe and Kuo's (2008) table."""
    found = [number << (31 - place) for place, number in enumerate(start)]
    while len(found) < 32:
        new = found[-degree] ^ (found[-degree] >> degree)
        for back in range(1, degree):
            new ^= found[-back] * (polynomial >> (degree - 1 - back) & 1)
        found.append(new)
    return found


_SOBOL_DIRECTIONS = np.column_stack(
    [
        2 ** np.arange(31, -1, -1),
        _directions(1, 0, [1]),
        _directions(2, 1, [1, 3]),
        _directions(3, 1, [1, 3, 1]),
    ]
)


@lru_cache(maxsize=8)  # every refit asks for the same few
def even_normals(draws: int, columns: int, seed: int) -> Floats:
    """Standard normals that fill their space evenly (scrambled Sobol).

    `draws` is a power of 2. scipy has these too, but takes longer to import than a log to analyse.
    """
    rng, digits = np.random.default_rng(seed), _SOBOL_DIRECTIONS[:, 0]
    # Each binary digit flips some of those below it.
    flips = digits + rng.integers(digits, size=(columns, len(digits)))
    has_digit = _SOBOL_DIRECTIONS[: draws.bit_length() - 1, :columns, np.newaxis] & digits > 0
    points = rng.integers(2**32, size=(1, columns))
    for direction in np.bitwise_xor.reduce(has_digit * flips, axis=-1):
        points = np.vstack([points, points ^ direction])
    normals = np.asarray(ndtri((points + 0.5) / 2**32))
    normals.setflags(write=False)
    return normals


def fit_gaussian(uniforms: Floats) -> Copula:
    """Maximum likelihood on (cells, variables) strictly inside (0, 1)."""
    latent = ndtri(uniforms)

    def cost(slopes: Floats) -> tuple[float, Floats]:
        distance, half_log_det = _mahalanobis(latent, slopes)
        return float(distance.mean() / 2 + half_log_det), _gradient(latent, slopes)

    start = _slopes(np.asarray(np.corrcoef(latent.T)))
    return Copula(_correlation(_least(cost, start), uniforms.shape[1]))


def fit_t(uniforms: Floats) -> Copula:
    """Maximum likelihood over the correlations and the degrees of freedom together."""
    variables = uniforms.shape[1]

    def at(slopes: Floats, inverse_df: float) -> tuple[float, Floats]:
        """The cost, and the rows as the Gaussian would have to see them to pull alike."""
        df = 1 / inverse_df
        latent = stdtrit(df, uniforms).astype(np.float64)
        distance, half_log_det = _mahalanobis(latent, slopes)
        joint = (df + variables) / 2 * np.log1p(distance / df).mean() + half_log_det
        weights = np.sqrt((df + variables) / (df + distance))
        return float(joint) - _t_margins(latent, df), latent * weights[:, np.newaxis]

    def cost(parameters: Floats) -> tuple[float, Floats]:
        slopes, inverse_df = parameters[:-1], float(parameters[-1])
        value, weighted = at(slopes, inverse_df)
        by_df = (at(slopes, inverse_df + _NUDGE)[0] - value) / _NUDGE
        return value, np.append(_gradient(weighted, slopes), by_df)

    slopes = _slopes(np.asarray(np.corrcoef(ndtri(uniforms).T)))
    fewest, most = DEGREES_OF_FREEDOM
    # The likelihood is nearly quadratic in 1/ν.
    best = _least(cost, np.append(slopes, 0.1), last=(1 / most, 1 / fewest))
    return Copula(_correlation(best[:-1], variables), 1 / float(best[-1]))


def _least(
    cost: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    last: tuple[float, float] = (-_STEEPEST, _STEEPEST),
) -> Floats:
    """Where a cost that comes with its gradient is least. `last` bounds the last parameter."""
    low, high = np.array([(-_STEEPEST, _STEEPEST)] * (len(start) - 1) + [last]).T
    return descend(cost, start, low, high)


def _gradient(latent: Floats, slopes: Floats) -> Floats:
    """Of half the mean squared Mahalanobis distance plus half the log determinant, by slope."""
    lower = _cholesky(slopes, latent.shape[1])
    inverse = np.linalg.inv(lower)
    whitened = latent @ inverse.T
    by_lower = inverse.T - inverse.T @ (whitened.T @ whitened) / len(latent)
    # Rows are scaled to length 1, so a pull along a row does nothing.
    across = by_lower - lower * (by_lower * lower).sum(axis=1, keepdims=True)
    return np.asarray((across * np.diag(lower)[:, np.newaxis])[_below_diagonal(len(lower))])


@cache
def _below_diagonal(size: int) -> tuple[NDArray[np.intp], ...]:
    return np.tril_indices(size, -1)


def _t_margins(latent: Floats, df: float) -> float:
    """The part of the t copula's mean log density that the correlations do not change."""
    variables = latent.shape[1]
    constant = gammaln((df + variables) / 2) + (variables - 1) * gammaln(df / 2)
    constant -= variables * gammaln((df + 1) / 2)
    return float(constant + (df + 1) / 2 * np.log1p(latent**2 / df).sum(axis=1).mean())


class Choice(NamedTuple):
    copula: Copula
    distances: dict[str, float]  # each family's squared distance to the empirical copula
    is_clear: bool  # the cells rule the other family out; Eq. 7 picks one even when they do not


def select_copula(uniforms: Floats) -> Choice:
    """The family nearest to the empirical copula."""
    empirical = _share_below(empirical_cdf(uniforms, uniforms), uniforms)  # Eq. 5
    gaussian, t = fit_gaussian(uniforms), fit_t(uniforms)
    distances: dict[str, float] = {
        copula.family: float(np.sum((empirical - copula.cdf(uniforms)) ** 2))  # Eq. 7
        for copula in (gaussian, t)
    }
    chosen, rival = t, gaussian
    if distances["gaussian"] <= distances["t"]:
        chosen, rival = gaussian, replace(gaussian, degrees_of_freedom=RIVAL_DEGREES)
    log_odds = chosen.log_likelihood(uniforms) - rival.log_likelihood(uniforms)
    return Choice(chosen, distances, log_odds > CLEAR_LOG_ODDS)


def keep_rank_dependence(copula: Copula, uniforms: Floats) -> Copula:
    """Take the correlations from Kendall's τ where the likelihood's would misstate it.

    Neither family describes a batch with a cluster of worn cells, and the likelihood then
    trades the dependence of the many for that of the few.
    """
    taus = _kendall_taus(uniforms)
    if np.abs(2 / np.pi * np.arcsin(copula.correlation) - taus).max() <= TAU_TOLERANCE:
        return copula
    return replace(copula, correlation=_valid(np.sin(np.pi / 2 * taus)), estimator="kendall")


def empirical_cdf(sample: Floats, points: Floats) -> Floats:
    """Eq. 3 for each variable: (points, variables)."""
    counts = [
        np.searchsorted(np.sort(values), at, side="right")
        for values, at in zip(sample.T, points.T, strict=True)
    ]
    return np.asarray(np.column_stack(counts) / len(sample))


def _kendall_taus(sample: Floats) -> Floats:
    """τ-b of each pair of variables: the correlation of the signs of all differences."""
    products = np.zeros((sample.shape[1], sample.shape[1]))
    for block in np.split(sample, range(_POINTS_AT_ONCE, len(sample), _POINTS_AT_ONCE)):
        signs = np.sign(block[:, np.newaxis] - sample).reshape(-1, sample.shape[1])
        products += signs.T @ signs
    return np.asarray(products / np.sqrt(np.outer(np.diag(products), np.diag(products))))


def _valid(correlations: Floats) -> Floats:
    """Correlations found pair by pair need not form a valid matrix."""
    sizes, axes = np.linalg.eigh(correlations)
    return _correlation(_slopes(axes * sizes.clip(0) @ axes.T), len(correlations))


def _share_below(sample: Floats, points: Floats) -> Floats:
    """For each point, the share of the sample that exceeds it in no variable."""
    columns = np.ascontiguousarray(sample.T)
    counts = [
        np.bitwise_count(np.packbits((columns <= block[..., np.newaxis]).all(axis=1), 1)).sum(1)
        for block in np.split(points, range(_POINTS_AT_ONCE, len(points), _POINTS_AT_ONCE))
    ]
    return np.asarray(np.concatenate(counts) / len(sample))


def _cholesky(slopes: Floats, variables: int) -> Floats:
    """Any slopes below a unit diagonal, with rows scaled to length 1, give a valid correlation."""
    lower = np.eye(variables)
    lower[_below_diagonal(variables)] = slopes
    return np.asarray(lower / np.linalg.norm(lower, axis=1, keepdims=True))


def _correlation(slopes: Floats, variables: int) -> Floats:
    lower = _cholesky(slopes, variables)
    correlation = lower @ lower.T
    np.fill_diagonal(correlation, 1.0)
    return correlation


def _slopes(correlation: Floats) -> Floats:
    variables = len(correlation)
    lower = np.linalg.cholesky(correlation + np.eye(variables) / _STEEPEST**2)
    slopes = (lower / np.diag(lower)[:, np.newaxis])[_below_diagonal(variables)]
    return np.asarray(slopes.clip(-_STEEPEST, _STEEPEST))


def _mahalanobis(latent: Floats, slopes: Floats) -> tuple[Floats, float]:
    """Each row's squared Mahalanobis distance, and half the correlation's log determinant."""
    lower = _cholesky(slopes, latent.shape[1])
    whitened = latent @ np.linalg.inv(lower).T
    return (whitened**2).sum(axis=1), float(np.log(np.diag(lower)).sum())
