"""A pack's consistency model, and its energy utilisation efficiency at four rates."""

import math
from dataclasses import dataclass, replace

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.estimates import CellEstimates
from packwatch.health.cells.reported import SIGMAS_90
from packwatch.health.figures.cell_table import CellTable, likely_cells
from packwatch.health.figures.peers import NO_PEERS, Peers, pooled_cells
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
from packwatch.methods.denoising import Denoised
from packwatch.methods.eue import Cells, simulate_eue
from packwatch.methods.population import FEWEST_CELLS, Population, fit_population

# The report gives EUE at these rates, from a slow discharge to a hard one.
C_RATES = (0.1, 0.3, 0.7, 1.2)
# Cells drawn from the copula, of which the simulated packs are made. Fewer would miss the tails,
# where a string's weakest cell lies.
_POOL_CELLS = 2**15
# Enough for the page's scatter plot, without swelling each report.
_SHOWN_SAMPLES = 128
# These packs give only a standard deviation, which this many pin to about a tenth.
_DOUBTED_PACKS = 64
# Where more of a variable's scatter than this is error, its tails are the error's.
MOST_NOISE_SHARE = 0.25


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
        return (
            f"{len(observed)} cells are too few to show a distribution; it takes {FEWEST_CELLS}, "
            "in one pack or over the packs of a profile"
        )
    ceilings = [1.0 if name == "soc_at_full" else np.inf for name in known]
    return FittedCells(list(known), observed, fit_population(observed, ceilings))


def fit_consistency(
    estimates: CellEstimates, model: CellModel, seed: int, peers: Peers = NO_PEERS
) -> ConsistencyFit:
    """Fit the copula, and average EUE over packs drawn from it. Takes tens of milliseconds."""
    unknown = {"eue": reason} if (reason := why_no_eue(measured_cells(estimates))) else {}
    table, pack_count = pooled_cells(CellTable.of(estimates), peers)
    table, noise = table.denoised(table.known)
    fitted = fit_cells(table.cells())
    if isinstance(fitted, str):
        return ConsistencyFit(None, {}, {"consistency": fitted, "eue.expected": fitted} | unknown)
    fitted = _within_evidence(fitted, noise)
    pool = fitted.population.sample(even_normals(_POOL_CELLS, len(fitted.quantities) + 1, seed))
    has_eue = not unknown and len(fitted.quantities) == len(Cells._fields)
    expected = _expected_eue(estimates, pool, model, seed) if has_eue else {}
    consistency = _describe(fitted, pool, noise)
    if consistency is None:
        unknown["consistency"] = "a copula needs two quantities that differ between cells"
    else:
        unitless = np.array(Cells._fields)[np.isnan(table.units)]
        consistency.ratios = [name for name in fitted.variables if name in unitless]
        consistency.pack_count = pack_count
    return ConsistencyFit(consistency, expected, unknown)


def _within_evidence(fitted: FittedCells, noise: Denoised | None) -> FittedCells:
    """The ranks of a quantity that is mostly error are the error's, however it has been moved."""
    population = fitted.population
    if noise is None or population.copula is None:
        return fitted
    varying = np.ix_(list(population.marginals), list(population.marginals))
    copula = population.copula.towards(noise.correlation[varying], noise.doubt[varying])
    return replace(fitted, population=replace(population, copula=copula))


def pack_eue(estimates: CellEstimates, model: CellModel) -> list[Eue]:
    """`actual` and `balanced` at each rate; `fit_consistency` gives the reason when unknown."""
    if why_no_eue(measured_cells(estimates)):
        return [Eue(c_rate=rate) for rate in C_RATES]
    cells = Cells(*map(fill_gaps, likely_cells(estimates)))
    discharge, full_rate_a = discharge_of(cells, model), one_c_a(cells, model)
    both = Cells(*np.stack([cells, balance(cells)], axis=1))
    results = []
    for rate in C_RATES:
        actual, balanced = discharge.eue(both, rate * full_rate_a).tolist()
        results.append(Eue(c_rate=rate, actual=actual, balanced=balanced))
    return results


def _expected_eue(
    estimates: CellEstimates, pool: Floats, model: CellModel, seed: int
) -> dict[float, Estimate]:
    """The mean over drawn packs. The range holds 90% of them, widened by the estimates' doubt."""
    cells = Cells(*map(fill_gaps, likely_cells(estimates)))
    drawn, doubted = Cells(*np.ascontiguousarray(pool.T)), _within_doubt(cells, estimates, seed)
    discharge, full_rate_a = discharge_of(cells, model), one_c_a(cells, model)
    expected = {}
    for rate in C_RATES:
        packs = simulate_eue(discharge, drawn, len(cells.capacity_ah), rate * full_rate_a, seed)
        mean = float(packs.mean())
        low, high = np.quantile(packs, [0.05, 0.95]).tolist()
        doubt = SIGMAS_90 * float(discharge.eue(doubted, rate * full_rate_a).std())
        expected[rate] = Estimate(
            value=mean,
            low=max(mean - math.hypot(max(mean - low, 0), doubt), 0),
            high=min(mean + math.hypot(max(high - mean, 0), doubt), 1),
        )
    return expected


def _within_doubt(cells: Cells, estimates: CellEstimates, seed: int) -> Cells:
    """(packs, cells) that the estimates allow: each cell's own error, and a shared one."""
    rng, table = np.random.default_rng(seed), CellTable.of(estimates)
    values = np.column_stack(cells)
    own = np.zeros((len(values), 3, 3))
    if table.covariance is not None:
        own = np.nan_to_num(table.covariance * np.outer(table.units, table.units), posinf=0)
    quantities = estimates.capacity_ah, estimates.resistance_ohm, estimates.soc_at_full
    whole2 = np.column_stack(
        [((each.high - each.low) / (2 * SIGMAS_90)) ** 2 for each in quantities]
    )
    shared2 = np.nanmedian(whole2 - np.diagonal(own, axis1=1, axis2=2), axis=0).clip(0)
    sizes, axes = np.linalg.eigh(own)
    normals = rng.standard_normal((_DOUBTED_PACKS, *values.shape)) * np.sqrt(sizes.clip(0))
    shared = np.sqrt(shared2) * even_normals(_DOUBTED_PACKS, 3, seed)[:, np.newaxis]
    capacity, resistance, soc = (values + shared + np.einsum("cij,pcj->pci", axes, normals)).T
    return Cells(
        np.maximum(capacity.T, cells.capacity_ah / 2), resistance.T.clip(0), soc.T.clip(0, 1)
    )


def _describe(fitted: FittedCells, pool: Floats, noise: Denoised | None) -> Consistency | None:
    population = fitted.population
    if (copula := population.copula) is None:
        return None
    varying = list(population.marginals)
    noisy = noise is not None and noise.noise_share[varying].max() > MOST_NOISE_SHARE
    return Consistency(
        copula=copula.family,
        variables=fitted.variables,
        correlation=copula.correlation.tolist(),
        degrees_of_freedom=copula.degrees_of_freedom,
        estimator=copula.estimator,
        distances=population.distances,
        family_clear=population.family_clear and not noisy,
        correlation_error=noise and noise.correlation_error[np.ix_(varying, varying)].tolist(),
        cell_count=len(fitted.observed),
        samples=[[float(f"{x:.5g}") for x in cell] for cell in pool[:_SHOWN_SAMPLES, varying]],
    )
