"""The copula beside two simpler consistency models: Jiang et al. (2019), Tables 1 and 2."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.stats import kendalltau

from packwatch.methods.copula import empirical_cdf
from packwatch.methods.curves import Floats
from packwatch.methods.population import Population

SAMPLE_CELLS = 1000  # as in the paper
REPEATS = 200  # the paper's 1000 would change only the last printed digit
_TAU_CELLS = 20_000


@dataclass(frozen=True, eq=False)
class Likeness:
    """How a set of cells compares with the measured ones. Pairs are in `combinations` order."""

    marginal_distances: Floats  # Eq. 25, (variables,)
    correlations: Floats  # Eq. 26, (pairs,)
    kendall_taus: Floats  # (pairs,)


def draw_models(observed: Floats, population: Population, seed: int) -> dict[str, Floats]:
    """Each model's samples of the quantities that vary: (repeats, cells, variables).

    `independent` is the paper's Model #1, and `normal` its Model #2.
    """
    rng = np.random.default_rng(seed)
    varying = list(population.marginals)
    normals = rng.standard_normal((REPEATS * SAMPLE_CELLS, observed.shape[1] + 1))
    measured = observed[:, varying]
    samples = {
        "copula": population.sample(normals)[:, varying],
        "independent": np.column_stack([rng.choice(values, len(normals)) for values in measured.T]),
        "normal": _multivariate_normal(measured, len(normals), rng),
    }
    return {name: cells.reshape(REPEATS, SAMPLE_CELLS, -1) for name, cells in samples.items()}


def likeness(measured: Floats, samples: Floats) -> Likeness:
    """Average the measures over samples (repeats, cells, variables) of (cells, variables)."""
    pairs = list(combinations(range(measured.shape[1]), 2))
    own = empirical_cdf(measured, measured)
    distances = [((empirical_cdf(each, measured) - own) ** 2).sum(axis=0) for each in samples]
    correlation = np.mean([np.corrcoef(each.T) for each in samples], axis=0)
    pooled = samples.reshape(-1, measured.shape[1])[:_TAU_CELLS]
    return Likeness(
        marginal_distances=np.mean(distances, axis=0),
        correlations=np.array([correlation[pair] for pair in pairs]),
        kendall_taus=np.array([kendalltau(pooled[:, a], pooled[:, b]).statistic for a, b in pairs]),
    )


def _multivariate_normal(measured: Floats, draws: int, rng: np.random.Generator) -> Floats:
    """Eqs. 21 to 24, drawn in standard units because ampere-hours dwarf ohms."""
    standard = rng.multivariate_normal(np.zeros(measured.shape[1]), np.corrcoef(measured.T), draws)
    return np.asarray(measured.mean(axis=0) + measured.std(axis=0, ddof=1) * standard)
