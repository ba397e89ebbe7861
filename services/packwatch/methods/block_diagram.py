"""Reliability block diagrams (reliability paper, Eqs. 3 and 4 and Table 2)."""

from dataclasses import dataclass

import numpy as np

from packwatch.methods.clayton import under_copula
from packwatch.methods.curves import Floats


@dataclass(frozen=True, slots=True)
class Layout:
    """How cells are wired. Neighbours in the list of cells share a parallel group, or a string."""

    series: int
    parallel: int = 1
    # Series strings joined in parallel (the paper's Pack C), not groups joined in series (Pack D).
    strings: bool = False

    @property
    def cells(self) -> int:
        return self.series * self.parallel


def independent_reliability(cells: Floats, layout: Layout) -> Floats:
    """The structural term: the pack's reliability from its cells' (..., cells), if independent."""
    if layout.strings:
        strings = cells.reshape(*cells.shape[:-1], layout.parallel, layout.series).prod(axis=-1)
        return np.asarray(1 - (1 - strings).prod(axis=-1))
    groups = (1 - cells).reshape(*cells.shape[:-1], layout.series, layout.parallel).prod(axis=-1)
    return np.asarray((1 - groups).prod(axis=-1))


def dependent_reliability(cells: Floats, layout: Layout, theta: float) -> Floats:
    """The same diagram when the cells' lives follow a Clayton copula."""
    return under_copula(lambda given: independent_reliability(given, layout), 1 - cells, theta)
