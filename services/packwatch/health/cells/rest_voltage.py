"""The median cell's state of charge, as each snapshot's voltage alone shows it."""

from dataclasses import dataclass

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.memory.ledger import BRIDGED_GAP_S, Positions
from packwatch.health.memory.rows import HOUR_S
from packwatch.health.memory.snapshots import SETTLED_S
from packwatch.telemetry.readings import Floats

# How far a settled voltage lies from the cell's own table, and from a built-in one.
OWN_CURVE_ERROR_V, BUILTIN_CURVE_ERROR_V = 0.0012, 0.025
# Polarisation left by a load: its size, and the time in which it fades. A fast part and a slow.
POLARISATION = ((0.020, 400.0), (0.004, HOUR_S))
# This share of it is expected, on the side that the charge last moved to, and is taken off.
EXPECTED_POLARISATION = 0.5
# The first frames ever seen follow a rest of unknown length.
UNKNOWN_REST_S = SETTLED_S

# The built-in hysteresis is an upper bound. These are shares of it: a layered oxide's usual one
# with its error, and those that are tried for LFP.
OXIDE_HYSTERESIS, OXIDE_HYSTERESIS_ERROR = 0.2, 0.25
LFP_HYSTERESES = np.linspace(0.0, 1.2, 7)
LFP_HYSTERESIS, LFP_HYSTERESIS_ERROR = 0.7, 0.15
HYSTERESIS_SHAPE_ERROR = 0.25

_SOC = np.linspace(0.0, 1.0, 251)


@dataclass(frozen=True, slots=True)
class VoltageReading:
    """Arrays are (snapshots,). A voltage that is off the curve has an infinite error."""

    soc: Floats
    soc_error: Floats
    # The change in `soc` if hysteresis were one standard error larger than was assumed.
    soc_per_hysteresis: Floats


def polarisation_v(rested_s: Floats) -> Floats:
    """The likely size of what the last load has left in the voltage."""
    rested_s = np.where(np.isinf(rested_s), UNKNOWN_REST_S, np.maximum(rested_s, 0.0))
    (fast_v, fast_s), (slow_v, slow_s) = POLARISATION
    return fast_v * np.exp(-rested_s / fast_s) + slow_v * np.exp(-rested_s / slow_s)


def read_voltages(
    open_v: Floats, load_error_v: Floats, positions: Positions, model: CellModel
) -> VoltageReading:
    """`open_v` is the voltage with the load's drop put back, which leaves `load_error_v`."""
    curve_error_v = OWN_CURVE_ERROR_V if model.has_own_curve else BUILTIN_CURVE_ERROR_V
    branch, left_v = positions.branch, polarisation_v(positions.rested_s)
    open_v = open_v - EXPECTED_POLARISATION * left_v * branch
    variance_v2 = curve_error_v**2 + load_error_v**2 + left_v**2
    share, share_error = OXIDE_HYSTERESIS, OXIDE_HYSTERESIS_ERROR
    if model.chemistry == "lfp":
        share, share_error = LFP_HYSTERESIS, LFP_HYSTERESIS_ERROR
        # A parked pack that was last seen charging may have been driven since, unlogged.
        branch = np.where(positions.rested_s > BRIDGED_GAP_S, np.minimum(branch, 0.0), branch)
        settled = np.flatnonzero((positions.rested_s >= SETTLED_S) & (np.abs(branch) > 0.5))[-24:]
        if model.has_own_curve and len(settled) >= 2:
            share = _plateau_hysteresis(
                open_v[settled], variance_v2[settled], branch[settled], model
            )

    likelihood = _likelihood(open_v, variance_v2, branch, share, model)
    total = likelihood.sum(axis=1)
    on_curve = total > 1e-3
    total = np.where(on_curve, total, 1.0)
    soc = likelihood @ _SOC / total
    soc_error = np.sqrt(np.maximum(likelihood @ _SOC**2 / total - soc**2, 0.001**2))
    curves = model.curves
    slope_v = (curves.ocv(soc + soc_error) - curves.ocv(soc - soc_error)) / (2 * soc_error)
    shift_v = share_error * branch * np.interp(soc, curves.soc, curves.hysteresis_v)
    return VoltageReading(
        soc, np.where(on_curve, soc_error, np.inf), -shift_v / np.maximum(slope_v, 0.05)
    )


def _plateau_hysteresis(
    open_v: Floats, variance_v2: Floats, branch: Floats, model: CellModel
) -> float:
    """Most rests fall on a plateau, so the right hysteresis is the one that puts them there."""
    scores = [
        np.log(_likelihood(open_v, variance_v2, branch, share, model).mean(axis=1) + 0.5).sum()
        for share in LFP_HYSTERESES
    ]
    weights = np.exp(np.array(scores) - max(scores))
    return float(weights @ LFP_HYSTERESES / weights.sum())


def _likelihood(
    open_v: Floats, variance_v2: Floats, branch: Floats, share: float, model: CellModel
) -> Floats:
    """(snapshots, states of charge): the density of each voltage at each state."""
    curves = model.curves
    ocv_v = curves.ocv(_SOC)
    widest_v = np.interp(_SOC, curves.soc, curves.hysteresis_v)
    # Between the branches, or with no current to tell them by, the whole gap is in doubt.
    gap = max(share, LFP_HYSTERESIS) if model.chemistry == "lfp" else share
    doubt = (HYSTERESIS_SHAPE_ERROR * share) ** 2 + ((1 - np.abs(branch)) * gap) ** 2 / 2
    grid_v2 = (np.gradient(ocv_v) / 2) ** 2
    precision = 1 / (variance_v2[:, None] + np.outer(doubt, widest_v**2) + grid_v2)
    miss_v = open_v[:, None] - ocv_v - np.outer(branch, share * widest_v)
    density: Floats = np.exp(np.maximum(-0.5 * miss_v**2 * precision, -40)) * np.sqrt(precision)
    return density
