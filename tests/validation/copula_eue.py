"""The copula on measured batches, and the copula and EUE on simulated 95-cell packs.

The paper's 95 cells are not public. The simulated packs have its correlations and our own spreads,
so they are a comparison and no reproduction. Model #1 resamples the measured values, so its
marginals are the best possible. EUE is set against a time-stepped discharge of the same cells.
"""

import numpy as np
import pandas as pd
from scipy.stats import skew

from packwatch.health.cells.cell_model import cell_model
from packwatch.health.figures.consistency import fit_cells
from packwatch.lab.bench import assess_bench
from packwatch.methods.copula import select_copula
from packwatch.methods.eue import Cells
from packwatch.telemetry.profile import Profile
from tests.support.needs import shared_data
from tests.support.series_packs import paper_like_cells, stepped_eue
from tests.validation.markdown import table

SEEDS = range(1000, 1100)
RATED_AH = 60.0
PAPER_DISTANCES = {
    "copula": "0.029, 0.169, 0.025",
    "independent": "0.015, 0.015, 0.016",
    "normal": "0.301, 0.825, 0.852",
}
PAPER_CORRELATION_ERROR = {"copula": 0.110, "independent": 0.853, "normal": 0.001}
PAPER_EUE_ERROR = (-0.55, -0.27, -0.23, -0.07)
NAMES = {"copula": "Copula", "independent": "Model #1", "normal": "Model #2"}


def listed(values, form=".3f"):
    return ", ".join(format(value, form) for value in values)


def likelihood_tau(cells):
    """The τ that the chosen copula would have had with no correction."""
    fitted = fit_cells(cells)
    uniforms = [m.cdf(fitted.observed[:, i]) for i, m in fitted.population.marginals.items()]
    copula = select_copula(np.column_stack(uniforms)).copula
    return 2 / np.pi * np.arcsin(copula.correlation[0, 1])


def measured_batches():
    marginals, dependence = [], []
    for path in sorted(shared_data("cells/batches").glob("*.csv")):
        values = pd.read_csv(path).to_numpy()
        cells = Cells(*values.T, np.full(len(values), np.nan))
        report = assess_bench(cells, cell_model(Profile()))
        models = report.comparison.models
        distances = [listed(models[name].marginal_distances) for name in NAMES]
        marginals.append([path.stem, len(values), listed(skew(values), "+.1f"), *distances])
        pair = [models["measured"], models["copula"]]
        dependence.append(
            [
                path.stem,
                f"{report.consistency.copula}, by {report.consistency.estimator}",
                *(f"{each.kendall_taus[0]:+.3f}" for each in pair),
                f"{likelihood_tau(cells):+.3f}",
                *(f"{each.correlations[0]:+.2f}" for each in pair),
            ]
        )
    table("Batch | Cells | Skewness | Copula | Model #1 | Model #2", marginals)
    table(
        "Batch | Chosen | τ, data | τ, samples | τ, likelihood alone | r, data | r, samples",
        dependence,
    )


def simulated_packs():
    model = cell_model(Profile(chemistry="lfp", rated_capacity_ah=RATED_AH))
    packs = [paper_like_cells(seed) for seed in SEEDS]
    reports = [assess_bench(cells, model) for cells in packs]
    compared = [report.comparison.models for report in reports]
    mean = np.mean([models["measured"].correlations for models in compared], axis=0)
    corrected = sum(report.consistency.estimator == "kendall" for report in reports)
    print(f"Mean correlations: {listed(mean)}. Corrected by τ: {corrected} of {len(packs)}.\n")
    rows = []
    for name, label in NAMES.items():
        distances = np.mean([models[name].marginal_distances for models in compared], axis=0)
        errors = np.abs(
            [np.subtract(m[name].correlations, m["measured"].correlations) for m in compared]
        )
        within = f"{np.mean(errors.max(axis=1) <= 0.05):.0%}"
        row = [label, listed(distances), PAPER_DISTANCES[name], listed(errors.mean(axis=0))]
        rows.append([*row, f"{errors.max():.3f}", within, f"{PAPER_CORRELATION_ERROR[name]:.3f}"])
    table(
        "Model | Marginal distances | Paper's | Mean correlation errors | Largest "
        "| Packs within 0.05 | Paper's largest",
        rows,
    )
    eue_errors(packs, reports, model.curves)


def eue_errors(packs, reports, curves):
    rows = []
    for results, paper in zip(
        zip(*(report.eue for report in reports), strict=True), PAPER_EUE_ERROR, strict=True
    ):
        rate = results[0].c_rate
        true = 100 * np.array([stepped_eue(cells, curves, rate * RATED_AH) for cells in packs])
        actual, expected, low, high = (
            100 * np.array([(r.actual, *r.expected.model_dump().values()) for r in results]).T
        )
        error = expected - true
        targets = (true, true.mean(), np.roll(true, 1))
        rows.append(
            [
                f"{rate}C",
                f"{true.mean():.1f}%",
                f"{np.abs(actual - true).max():.3f}",
                f"{error.mean():+.2f} ± {error.std() / np.sqrt(len(error)):.2f}",
                f"{np.abs(error).mean():.2f}",
                listed((np.mean((low <= each) & (each <= high)) for each in targets), ".0%"),
                f"{paper:+.2f}",
            ]
        )
    table(
        "Rate | Stepped EUE | `actual`, largest error | `expected`, mean error | Mean size "
        "| Interval holds: this pack, the mean, another | Paper's error",
        rows,
    )


if __name__ == "__main__":
    measured_batches()
    simulated_packs()
