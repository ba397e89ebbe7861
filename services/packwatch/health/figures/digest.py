"""A pack's figures, boiled down to the few that are kept for the whole fleet."""

from collections.abc import Callable

import numpy as np

from packwatch.health.cells.fit import PackFit
from packwatch.health.figures.pack_figures import PackFigures
from packwatch.health.figures.soh import Soh
from packwatch.health.report import Digest
from packwatch.telemetry.readings import Floats


def boil_down(pack_id: str, figures: PackFigures, soh: Soh, fit: PackFit | None) -> Digest:
    estimates, gra = figures.estimates, figures.gra
    digest = Digest(
        pack_id=pack_id,
        cell_count=len(figures.gra_scores),
        soh=soh.headline.value if soh.headline else None,
        measured_soh=soh.measured,
        erl_ohm=soh.erl_ohm.value if soh.erl_ohm else None,
        rest_sob=figures.rest_sob,
        rest_spread_v=figures.rest_spread_v,
        capacity_min_ah=_of_known(np.min, estimates.capacity_ah.value),
        capacity_mean_ah=estimates.mean_capacity_ah[0] if estimates.mean_capacity_ah else None,
        resistance_mean_ohm=(figures.mean_resistance_ohm or [None])[0],
        resistance_max_ohm=_of_known(np.max, estimates.resistance_ohm.value),
        soc_at_full_min=_of_known(np.min, estimates.soc_at_full.value),
        gra_max=_of_known(np.max, figures.gra_scores),
        gra_worst_cell=int(np.nanargmax(figures.gra_scores)) + 1 if gra else None,
        gra_range=gra.range if gra else None,
        gra_epsilon_z=gra.epsilon_z if gra else None,
        circuit_residual_v=soh.circuit.residual_rmse_v if soh.circuit else None,
    )
    if fit and fit.teaches and fit.capacity:
        digest.curve_mv = np.rint(1000 * fit.curve_v).astype(int).tolist()
        digest.curve_error = round(fit.capacity.error, 4)
    return digest


def _of_known(statistic: Callable[[Floats], np.float64], values: Floats) -> float | None:
    known = values[~np.isnan(values)]
    return float(statistic(known)) if known.size else None
