"""CPU time and Monte Carlo error of a 96-cell refit (copula, EUE, life), beside pyvinecopulib."""

from functools import partial

import numpy as np
import pyvinecopulib as pv

from packwatch.health.cells.cell_model import cell_model
from packwatch.health.figures.ageing import Ageing
from packwatch.health.figures.capacity_log import MAX_ROWS, CapacityLog
from packwatch.health.figures.consistency import fit_cells, fit_consistency, pack_eue
from packwatch.health.figures.life import forecast_life
from packwatch.health.figures.outlook import SEED
from packwatch.telemetry.profile import Profile
from tests.benchmarks.interleaved import cpu_s, in_turn, ranged
from tests.support.series_packs import as_estimates, healthy_cells, paper_like_cells

REPEATS, SEEDS = 11, 20


def packs():
    lfp = cell_model(Profile(chemistry="lfp", rated_capacity_ah=60))
    nmc = cell_model(Profile(chemistry="nmc", rated_capacity_ah=100))
    faulty = healthy_cells()
    faulty.capacity_ah[10] *= 0.88
    faulty.resistance_ohm[40] *= 1.6
    faulty.soc_at_full[70] -= 0.2
    return {
        "Sound NMC": (healthy_cells(), nmc),
        "NMC, three faults": (faulty, nmc),
        "Worn LFP": (paper_like_cells(0, count=96), lfp),
    }


def full_history(capacity_ah):
    """A full capacity log, of a fade that ends at these capacities."""
    time_s = 16 * 86400.0 * np.arange(MAX_ROWS)
    mean_ah = np.outer(np.linspace(1.05, 1, MAX_ROWS) * capacity_ah.mean(), [1, 0.99, 1.01])
    noise = np.random.default_rng(0).normal(0, 0.001, (MAX_ROWS, len(capacity_ah)))
    deviation = (capacity_ah / capacity_ah.mean() - 1 + noise).astype(np.float16)
    return Ageing(time_s[-1], capacity=CapacityLog(time_s[1], time_s, mean_ah, deviation))


def measure(cells, model):
    estimates, observed = as_estimates(cells), np.column_stack(cells)
    ageing = full_history(cells.capacity_ah)

    def copula_and_eue(seed=SEED):
        pack_eue(estimates, model)
        return [each.value for each in fit_consistency(estimates, model, seed).expected.values()]

    def whole():
        copula_and_eue()
        forecast_life(ageing, model).model_dump()

    def peer():
        uniforms = pv.to_pseudo_obs(observed)
        for family in (pv.BicopFamily.gaussian, pv.BicopFamily.student):
            controls = pv.FitControlsVinecop(family_set=[family], parametric_method="mle")
            pv.Vinecop.from_data(uniforms, controls=controls)

    means = [copula_and_eue(seed) for seed in range(SEEDS)]
    error = 100 * np.abs(means - np.mean(means, axis=0)).max()
    works = copula_and_eue, whole, partial(fit_cells, cells), peer
    times_s = in_turn({work: partial(cpu_s, work) for work in works}, REPEATS)
    times = [f"{ranged(1000 * np.array(each), 0)} ms" for each in times_s.values()]
    return " | ".join([*times, f"{error:.3f} points"])


def main():
    print(
        "| Pack | Copula and EUE | With remaining life | The copula's fit | pyvinecopulib's fit "
        "| Monte Carlo error |\n|---|---|---|---|---|---|"
    )
    for name, (cells, model) in packs().items():
        print(f"| {name} | {measure(cells, model)} |")


if __name__ == "__main__":
    main()
