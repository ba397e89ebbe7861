"""The papers' figures from telemetry: on a real car, and on simulated packs of known truth."""

import sys
from dataclasses import replace
from itertools import combinations, product

import numpy as np
from scipy.stats import spearmanr

from packwatch.health.figures.consistency import fit_cells
from packwatch.methods.eue import Cells
from packwatch.simulate.spec import Fault, PackSpec
from tests.health.simulated import examined
from tests.support import commuter
from tests.support.known_truth import true_cells, true_curves
from tests.support.series_packs import stepped_eue
from tests.validation.markdown import table

SEED, PACKS, CELLS, DAYS = 900, 8, 96, 8
DUTIES = ("depot", "taxi")


def real_car():
    soh = commuter.without_late_charges().soh_methods["erl"]
    yield ["ERL's SOH, with no charge in the second week", *(f"{x:.1%}" for _, x in soh)]
    yield ["Counted SOH", f"{commuter.COUNTED_SOH:.1%}", "", ""]
    halves = commuter.halves()
    agreement = spearmanr(*map(commuter.gra_scores, halves), nan_policy="omit").statistic
    yield ["GRA's rank correlation between the halves", f"{agreement:.2f}", "", ""]
    first, second = (correlations(half.consistency) for half in halves)
    for pair in sorted(first.keys() | second.keys()):
        found = (f"{each.get(pair, np.nan):+.2f}" for each in (first, second))
        yield [f"{' with '.join(pair)}, in each half", " and ".join(found), "", ""]


def correlations(fit):
    pairs = combinations(enumerate(fit.variables), 2) if fit else ()
    return {(a, b): fit.correlation[i][j] for (i, a), (j, b) in pairs}


def specs(seed, chemistry, duty):
    """From a new pack to a worn one, whose cells scatter three times as much."""
    for index in range(DUTIES.index(duty), PACKS, len(DUTIES)):
        wear = 1 + 2 * index / (PACKS - 1)
        yield PackSpec(
            seed=seed + index,
            chemistry=chemistry,
            cell_count=CELLS,
            duty=duty,
            capacity_scatter=0.008 * wear,
            resistance_scatter=0.03 * wear,
            soc_scatter=0.006 * wear,
        )


def known_truth(seed):
    for chemistry, duty in product(("nmc", "lfp"), DUTIES):
        misses, actual, expected, worst, ohms = [], [], [], [], []
        for spec in specs(seed, chemistry, duty):
            report, truth = examined(spec, DAYS)
            cells, found = true_cells(truth), correlations(report.consistency)
            true = fit_cells(cells).population.copula.correlation
            for (i, a), (j, b) in combinations(enumerate(Cells._fields), 2):
                misses.append(abs(found.get((a, b), np.inf) - true[i, j]))
            for row in report.eue:
                eue = stepped_eue(cells, true_curves(spec), row.c_rate * spec.rated_capacity_ah)
                actual.append(100 * abs((row.actual or np.inf) - eue))
                expected.append(row.expected and row.expected.low <= eue <= row.expected.high)
            ohms.append(np.mean([cell.resistance_ohm.value for cell in report.cells]))
            ohms[-1] = ohms[-1] / truth.resistance_ohm.mean() - 1
            worst.append(np.nanmax(commuter.gra_scores(report)))
        weak = replace(
            next(specs(seed, chemistry, duty)), faults=(Fault("low_capacity", 7, 0, 0.1),)
        )
        yield [
            f"{chemistry.upper()}, {duty}",
            f"{np.less_equal(misses, 0.11).sum()} of {len(misses)}",
            f"{max(misses):.2f}",
            *(f"{each.mean():.2f} ({each.max():.2f})" for each in np.reshape(actual, (-1, 4)).T),
            f"{np.mean(ohms):+.0%}",
            f"{sum(map(bool, expected))} of {len(expected)}",
            f"{worst[0]:.2f}",
            f"{examined(weak, DAYS)[0].cells[6].gra_score:.2f}",
        ]


if __name__ == "__main__":
    table("The commuter | Value | Low | High", real_car())
    table(
        "Packs | Correlations within 0.11 | Largest miss | EUE's error, 0.1C | 0.3C | 0.7C "
        "| 1.2C | Mean resistance | Within `expected` | Worst GRA, new "
        "| With a cell 10% small",
        known_truth(int(sys.argv[1]) if sys.argv[1:] else SEED),
    )
