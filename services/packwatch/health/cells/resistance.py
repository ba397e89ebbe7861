"""Resistance from the windows' steps: the median cell's in ohms, and each cell's against it."""

from dataclasses import dataclass, field

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.memory.robust import middle
from packwatch.health.memory.rows import no_floats
from packwatch.health.memory.steps import FEWEST_STEPS_FOR_LAG, Steps
from packwatch.telemetry.readings import Floats

# Outside this range a small difference in charge is a large one in resistance.
SOC_RANGE = (0.15, 0.97)
# A cell's excess differs by this much from window to window, by more away from half charge, and
# by a share of itself, since a bad joint does not follow the temperature as the cell does.
WINDOW_ERROR, OFF_CENTRE_ERROR, EXCESS_SHARE_ERROR = 0.01, 0.04, 0.1
# Cells differ in temperature, which no number of windows averages out.
LASTING_EXCESS_ERROR = 0.012
# Cells that are scanned at different instants make a window's shares scatter. So much of the usual
# scatter is taken for bias, and it is read at this quantile, since a scan spoils whole modules.
LASTING_SCATTER_SHARE, SCATTER_QUANTILE, QUANTILE_SIGMAS = 0.5, 0.8, 1.28
# Only windows since a change this large and this certain are used.
CHANGE, CHANGE_SIGMAS = 0.1, 5.0
# Scatter comes in bursts, so a change must also last until the usual scatter averages to this.
CHANGE_SCATTER = 0.05
# A cell's resistance is settled once it has shown in this many windows.
SETTLED_WINDOWS = 3

# Standard errors of the logarithm of the pack's resistance: of one window; of driving as a
# stand-in for a bench pulse; and for each share of the voltage that the current does not explain.
PACK_WINDOW_ERROR, PULSE_ERROR, OUT_OF_STEP_ERROR = 0.04, 0.057, 0.7
NO_TEMPERATURE_ERROR = 0.2
# The built-in temperature and SOC corrections are only a start. These are how far they may be off.
ACTIVATION_ERROR, CURVE_ERROR, TILT_ERROR = 0.3, 0.7, 0.3
# If fewer of the windows with steps show a resistance, those that do are flukes.
LEAST_MEASURED_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Resistance:
    """Arrays are (cells,), NaN where unknown. Errors are standard errors, as shares."""

    pack_ohm: float = np.nan  # 10 s, half charge, 25 °C
    pack_error: float = np.nan
    excess: Floats = field(default_factory=no_floats)  # over the median cell's, less 1
    excess_error: Floats = field(default_factory=no_floats)
    windows: Floats = field(default_factory=no_floats)  # that the excess rests on


def fit_resistance(
    steps: Steps, soc: Floats, cells: int, sign: float, model: CellModel
) -> Resistance:
    """`soc` is the pack's at each row of `steps`."""
    usable = (soc >= SOC_RANGE[0]) & (soc <= SOC_RANGE[1])
    if not usable.any():
        nothing = np.full(cells, np.nan)
        return Resistance(excess=nothing, excess_error=nothing, windows=np.zeros(cells))
    steps, soc = steps[usable], soc[usable]
    return Resistance(*_pack_resistance(steps, soc, sign, model), *_excess(steps, soc))


def is_surprising(steps: Steps, known: Resistance, since_s: float) -> bool:
    """Whether the newest window, if it came after `since_s`, shows a cell that has changed."""
    usual_error = middle(known.excess_error)
    if not len(steps) or steps.time_s[-1] <= since_s or usual_error > CHANGE_SCATTER:
        return False
    expected = np.where(known.windows >= SETTLED_WINDOWS, known.excess, 0.0)
    change = np.abs(steps.excess[-1] - expected) - 2 * CHANGE
    return bool((change > 3 * np.fmax(steps.excess_error[-1], usual_error)).any())


def _pack_resistance(
    steps: Steps, soc: Floats, sign: float, model: CellModel
) -> tuple[float, float]:
    # A lone step shows less than driving does, and cannot show a lag.
    if (driven := steps.changes >= FEWEST_STEPS_FOR_LAG).sum() >= SETTLED_WINDOWS:
        steps, soc = steps[driven], soc[driven]
    measured = sign * steps.resistance_ohm > 0
    if measured.sum() < max(LEAST_MEASURED_SHARE * np.count_nonzero(~np.isnan(steps.fit)), 1):
        return np.nan, np.nan
    curves, soc, unexplained = model.curves, soc[measured], 1 - steps.fit[measured]
    temperature_c = steps.temperature_c[measured]
    cold = curves.activation_k * np.nan_to_num(1 / (temperature_c + 273.15) - 1 / 298.15)
    shape = np.log(np.interp(soc, curves.soc, curves.resistance_ratio))
    values = np.log(sign * steps.resistance_ohm[measured]) - cold - shape
    design = np.column_stack(
        [np.ones_like(soc), ACTIVATION_ERROR * cold, CURVE_ERROR * shape, TILT_ERROR * (soc - 0.5)]
    )
    variance = PACK_WINDOW_ERROR**2 + (OUT_OF_STEP_ERROR * unexplained) ** 2
    weight = 1 / variance
    for _ in range(2):
        covariance = np.linalg.inv(design.T * weight @ design + np.diag([0.0, 1.0, 1.0, 1.0]))
        solution = covariance @ (design.T * weight) @ values
        weight = 1 / np.maximum(variance, (values - design @ solution) ** 2 / 4)
    errors = (
        np.sqrt(covariance[0, 0]),
        PULSE_ERROR,
        OUT_OF_STEP_ERROR * middle(unexplained),
        NO_TEMPERATURE_ERROR * np.isnan(temperature_c).mean(),
    )
    return float(np.exp(solution[0])), float(np.linalg.norm(errors))


def _excess(steps: Steps, soc: Floats) -> tuple[Floats, Floats, Floats]:
    """Each cell's weighted mean since its last change, its error, and the windows in it."""
    values = steps.excess[::-1].astype(np.float64)
    known = ~np.isnan(values)
    values[~known] = 0.0
    variance = np.where(known, steps.excess_error[::-1].astype(np.float64) ** 2, np.inf)
    variance += (WINDOW_ERROR**2 + (OFF_CENTRE_ERROR * (soc[::-1] - 0.5) / 0.35) ** 2)[:, None]
    scatter = _window_scatter(values, 1 / variance)
    usual_scatter = middle(scatter)
    weight = 1 / np.maximum(variance, scatter[:, None] ** 2)
    # Row j of each running sum covers the newest j + 1 windows.
    weights, sums = np.cumsum(weight, axis=0), np.cumsum(weight * values, axis=0)
    counts, cells = np.cumsum(known, axis=0), np.arange(values.shape[1])
    with np.errstate(invalid="ignore", divide="ignore"):
        newer, older_weights = sums / weights, weights[-1] - weights
        change = np.abs(newer - (sums[-1] - sums) / older_weights)
        sigmas = change / np.sqrt(1 / weights + 1 / older_weights)
        lasted = (counts >= (usual_scatter / CHANGE_SCATTER) ** 2) & (counts < counts[-1])
        sigmas = np.where((change > CHANGE) & lasted, sigmas, 0.0)
        oldest = np.where(sigmas.max(axis=0) > CHANGE_SIGMAS, sigmas.argmax(axis=0), -1)
        excess, total, windows = newer[oldest, cells], weights[oldest, cells], counts[oldest, cells]
        chi2 = np.cumsum(weight * (values - excess) ** 2, axis=0)[oldest, cells]
        misfit = np.maximum(chi2 / np.maximum(windows - 1, 1), 1.0)
        lasting = LASTING_EXCESS_ERROR**2 + (EXCESS_SHARE_ERROR * excess) ** 2
        lasting += (LASTING_SCATTER_SHARE * usual_scatter) ** 2
        return excess, np.sqrt(misfit / total + lasting), windows.astype(np.float64)


def _window_scatter(values: Floats, weight: Floats) -> Floats:
    """How far the cells are from their own means in each window, as a standard deviation."""
    means = (weight * values).sum(axis=0) / np.maximum(weight.sum(axis=0), 1e-9)
    apart = np.sort(np.abs(values - means) * (weight > 0), axis=1)
    cells = len(means)
    scatter: Floats = (
        apart[:, max(min(int(SCATTER_QUANTILE * cells), cells - 2), 0)] / QUANTILE_SIGMAS
    )
    return scatter
