"""Packs given as per-cell figures, and a discharge that shares no code with the product's."""

import numpy as np
from scipy import stats

from packwatch.health.cells.estimates import CellEstimates, PerCell
from packwatch.methods.eue import Cells

# With the marginals below, these give the copula paper's measured -0.188, 0.856 and -0.221.
_LATENT_CORRELATION = [[1, -0.19, 0.88], [-0.19, 1, -0.228], [0.88, -0.228, 1]]


def paper_like_cells(seed, count=95):
    """A worn 60 Ah LFP pack, skewed as the paper describes. The spreads are our own choice."""
    normal = np.random.default_rng(seed).multivariate_normal([0] * 3, _LATENT_CORRELATION, count)
    return Cells(
        50 + 2.5 * normal[:, 0],
        0.002 * np.exp(0.2 * normal[:, 1]),
        1 - stats.gamma.isf(stats.norm.cdf(normal[:, 2]), 4, scale=0.03),
    )


def healthy_cells(seed=0, count=96):
    """A sound pack of about 100 Ah."""
    rng = np.random.default_rng(seed)
    return Cells(
        rng.normal(100, 0.8, count), rng.normal(1e-3, 3e-5, count), rng.normal(0.97, 0.004, count)
    )


def as_estimates(cells, error=0.0):
    """Estimates whose intervals reach `error`, a share of the value, to either side."""
    return CellEstimates(*(PerCell(v, v * (1 - error), v * (1 + error)) for v in cells))


def stepped_energy_wh(cells, curves, current_a, step_s=1.0):
    """Step through time, and add up the power until a cell is at the cut-off or empty."""
    hours = np.arange(0.5 * step_s / 3600, cells.capacity_ah.min() / current_a, step_s / 3600)
    soc = cells.soc_at_full - current_a * hours[:, None] / cells.capacity_ah
    resistance_ohm = cells.resistance_ohm * np.interp(soc, curves.soc, curves.resistance_ratio)
    voltage_v = np.interp(soc, curves.soc, curves.ocv_v) - current_a * resistance_ohm
    running = np.cumprod(((voltage_v > curves.voltage_min_v) & (soc > 0)).all(axis=1))
    return running @ voltage_v.sum(axis=1) * current_a * step_s / 3600


def stepped_eue(cells, curves, current_a):
    most_wh = cells.capacity_ah.sum() * np.trapezoid(curves.ocv_v, curves.soc)
    step_s = 3600 * cells.capacity_ah.min() / current_a / 4000
    return stepped_energy_wh(cells, curves, current_a, step_s) / most_wh
