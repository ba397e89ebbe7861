"""The consistency model: the population that a pack's cells come from. Jiang et al. (2019), 2.3."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from packwatch.methods.copula import Copula, keep_rank_dependence, select_copula
from packwatch.methods.curves import Floats
from packwatch.methods.marginal import Marginal, fit_marginal

# At this many cells a correlation's standard error is already 0.3.
FEWEST_CELLS = 12


@dataclass(frozen=True, eq=False)
class Population:
    """Kernel marginals joined by a copula. A quantity equal in all cells keeps its value."""

    typical: Floats  # (quantities,)
    marginals: dict[int, Marginal]  # of the quantities that vary, by column
    copula: Copula | None  # None unless two or more vary
    distances: dict[str, float]  # Eq. 7, by family
    family_clear: bool = False

    def sample(self, normals: Floats) -> Floats:
        """Turn independent normals (draws, quantities + 1) into cells (draws, quantities)."""
        uniforms = self.copula.sample(normals) if self.copula else ndtr(normals)
        cells = np.tile(self.typical, (len(normals), 1))
        for position, (column, marginal) in enumerate(self.marginals.items()):
            cells[:, column] = marginal.quantile(uniforms[:, position])
        return cells


def fit_population(observed: Floats, ceilings: Sequence[float]) -> Population:
    """Fit finite, non-negative (cells, quantities); no sample will pass its quantity's ceiling."""
    marginals = {
        # A kernel reaches past zero, where no capacity or resistance can be.
        column: fit_marginal(values, (values.min() / 2, ceiling))
        for column, (values, ceiling) in enumerate(zip(observed.T, ceilings, strict=True))
        if np.ptp(values) > 1e-9 * values.max()
    }
    typical = np.median(observed, axis=0)
    if len(marginals) < 2:
        return Population(typical, marginals, None, {})
    uniforms = np.column_stack([each.cdf(observed[:, i]) for i, each in marginals.items()])
    copula, distances, is_clear = select_copula(uniforms)
    kept = keep_rank_dependence(copula, uniforms)
    return Population(typical, marginals, kept, distances, is_clear)
