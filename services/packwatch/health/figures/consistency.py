"""A pack's consistency model, and its energy utilisation efficiency at four rates."""

from dataclasses import dataclass

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.estimates import CellEstimates
from packwatch.health.figures.series import (
    balance,
    discharge_of,
    fill_gaps,
    is_known,
    measured_cells,
    one_c_a,
    why_no_eue,
)
from packwatch.health.report import Consistency, Estimate, Eue
from packwatch.methods.copula import even_normals
from packwatch.methods.curves import Floats
from packwatch.methods.eue import Cells, simulate_eue
from packwatch.methods.population import FEWEST_CELLS, Population, fit_population

C_RATES = (0.1, 0.3, 0.7, 1.2)
_POOL_CELLS = 2**15
_SHOWN_SAMPLES = 128


@dataclass(frozen=True, eq=False)
class FittedCells:
    """A population, with the cells that it was fitted on."""

    quantities: list[str]
    observed: Floats  # (cells, quantities)
    population: Population

    @property
    def variables(self) -> list[str]:
        """The quantities that differ between cells."""
        return [self.quantities[column] for column in self.population.marginals]


@dataclass(frozen=True, slots=True)
class ConsistencyFit:
    consistency: Consistency | None
    expected: dict[float, Estimate]  # by C-rate; empty when unknown
    unknown: dict[str, str]


def fit_cells(cells: Cells) -> FittedCells | str:
    """Fit the known quantities on the cells that have them all, or say why that cannot be done."""
    known = {name: values for name, values in cells._asdict().items() if is_known(values)}
    if len(known) < 2:
        return "needs two of capacity, resistance and state of charge at full for most cells"
    observed = np.column_stack(list(known.values()))
    observed = observed[np.isfinite(observed).all(axis=1)]
    if len(observed) < FEWEST_CELLS:
        return f"{len(observed)} cells are too few to show a distribution; it takes {FEWEST_CELLS}"
    ceilings = [1.0 if name == "soc_at_full" else np.inf for name in known]
    return FittedCells(list(known), observed, fit_population(observed, ceilings))


def fit_consistency(estimates: CellEstimates, model: CellModel, seed: int) -> ConsistencyFit:
    """Fit the copula, and average EUE over packs drawn from it. Takes tens of milliseconds."""
    cells = measured_cells(estimates)
    unknown = {"eue": reason} if (reason := why_no_eue(cells)) else {}
    fitted = fit_cells(cells)
    if isinstance(fitted, str):
        return ConsistencyFit(None, {}, {"consistency": fitted, "eue.expected": fitted} | unknown)
    pool = fitted.population.sample(even_normals(_POOL_CELLS, len(fitted.quantities) + 1, seed))
    expected = {} if unknown else _expected_eue(cells, pool, model, seed)
    consistency = _describe(fitted, pool)
    if consistency is None:
        unknown["consistency"] = "a copula needs two quantities that differ between cells"
    return ConsistencyFit(consistency, expected, unknown)


def pack_eue(estimates: CellEstimates, model: CellModel) -> list[Eue]:
    """`actual` and `balanced` at each rate; `fit_consistency` gives the reason when unknown."""
    measured = measured_cells(estimates)
    if why_no_eue(measured):
        return [Eue(c_rate=rate) for rate in C_RATES]
    cells = Cells(*map(fill_gaps, measured))
    discharge, full_rate_a = discharge_of(cells, model), one_c_a(cells, model)
    both = Cells(*np.stack([cells, balance(cells)], axis=1))
    results = []
    for rate in C_RATES:
        actual, balanced = discharge.eue(both, rate * full_rate_a).tolist()
        results.append(Eue(c_rate=rate, actual=actual, balanced=balanced))
    return results


def _expected_eue(
    measured: Cells, pool: Floats, model: CellModel, seed: int
) -> dict[float, Estimate]:
    """The mean over drawn packs, and the range that holds 90% of them."""
    cells, drawn = Cells(*map(fill_gaps, measured)), Cells(*np.ascontiguousarray(pool.T))
    discharge, full_rate_a = discharge_of(cells, model), one_c_a(cells, model)
    expected = {}
    for rate in C_RATES:
        packs = simulate_eue(discharge, drawn, len(cells.capacity_ah), rate * full_rate_a, seed)
        mean = float(packs.mean())
        low, high = np.quantile(packs, [0.05, 0.95]).tolist()
        expected[rate] = Estimate(value=mean, low=min(low, mean), high=max(high, mean))
    return expected


def _describe(fitted: FittedCells, pool: Floats) -> Consistency | None:
    population = fitted.population
    if (copula := population.copula) is None:
        return None
    shown = pool[:_SHOWN_SAMPLES, list(population.marginals)].tolist()
    return Consistency(
        copula=copula.family,
        variables=fitted.variables,
        correlation=copula.correlation.tolist(),
        degrees_of_freedom=copula.degrees_of_freedom,
        estimator=copula.estimator,
        distances=population.distances,
        cell_count=len(fitted.observed),
        samples=[[float(f"{value:.5g}") for value in cell] for cell in shown],
    )
