"""From discharges of ageing cells to a profile's SOH calibrations, scored on cells left out."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass

import numpy as np
from numpy.typing import NDArray

from packwatch.methods.box_cox import fit_box_cox
from packwatch.methods.erl import load_onset, onset_erl, onset_load
from packwatch.methods.window_soh import fit_window, window_shape
from packwatch.telemetry.calibration import ErlTable, SohTable, WindowTable
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.readings import Floats

MIN_CELLS = 2
MIN_DISCHARGES_PER_CELL = 5
# A pack counts as full down to this far under the lab's rest voltages after a charge.
FULL_TOLERANCE_V = 0.03
LEAST_RMSE = 1e-4


@dataclass(frozen=True, slots=True)
class Discharge:
    """One discharge after a full charge, with the rest before it."""

    cell: str
    capacity_ah: float
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temp_c: float | None


@dataclass(frozen=True, slots=True)
class HeldOut:
    """Errors in SOH over every discharge, each predicted by a fit that left its cell out."""

    cells: int
    discharges: int
    mean_error: float
    peak_error: float
    rmse: float
    baseline_error: float  # mean error of predicting the other cells' mean


@dataclass(frozen=True, slots=True)
class LabSoh:
    table: SohTable
    held_out: dict[str, HeldOut]
    notes: list[str]


@dataclass(frozen=True, slots=True)
class _Samples:
    cell: NDArray[np.str_]
    x: Floats  # (discharges,) or (discharges, points)
    soh: Floats


def calibrate_soh(discharges: Sequence[Discharge], rated_ah: float) -> LabSoh:
    """Fit both methods, and keep those that beat the mean on cells left out. Raises `BadInput`."""
    erls = [onset_erl(d.time_s, d.current_a, d.voltage_v, rated_ah) for d in discharges]
    shapes = [window_shape(d.time_s, d.current_a, d.voltage_v, rated_ah) for d in discharges]
    by_erl = _samples(discharges, [erl and erl * rated_ah for erl in erls], rated_ah)
    by_window = _samples(discharges, shapes, rated_ah)
    if by_erl is None:
        raise BadInput(
            f"calibration needs {MIN_CELLS} cells or more, each with {MIN_DISCHARGES_PER_CELL} "
            "different discharges that start with a sample at rest and last two minutes; "
            "current must be positive on discharge"
        )
    held_out = {"erl": _leave_cells_out(by_erl, _predict_by_erl)}
    notes = []
    if by_window is None:
        notes.append("Too few discharges are steady over 40% of rated for the window method.")
    else:
        held_out["window"] = _leave_cells_out(by_window, _predict_by_window)
    rmse = {
        name: max(score.rmse, LEAST_RMSE)
        for name, score in held_out.items()
        if score.mean_error < score.baseline_error
    }
    notes += [
        f"The {name} method is left out: it does no better than the mean on held-out cells."
        for name in held_out
        if name not in rmse
    ]

    erl = window = None
    if "erl" in rmse:
        erl = ErlTable(**asdict(fit_box_cox(by_erl.x, by_erl.soh)), rmse=rmse["erl"])
    if by_window is not None and "window" in rmse:
        model = fit_window(by_window.x, by_window.soh)
        window = WindowTable(
            intercept=model.intercept,
            weights=model.weights.tolist(),
            soh_min=by_window.soh.min(),
            soh_max=by_window.soh.max(),
            rmse=rmse["window"],
        )
    used = [discharge for discharge, found in zip(discharges, erls, strict=True) if found]
    table = _conditions(used, rated_ah).model_copy(update={"erl": erl, "window": window})
    return LabSoh(table, held_out, notes)


def _samples(
    discharges: Sequence[Discharge], features: Sequence[Floats | float | None], rated_ah: float
) -> _Samples | None:
    """The discharges that have the feature, or None if they are too few to fit and to score."""
    pairs = [(d, x) for d, x in zip(discharges, features, strict=True) if x is not None]
    cell, x = np.array([d.cell for d, _ in pairs]), np.array([x for _, x in pairs])
    distinct = [len(np.unique(x[cell == name], axis=0)) for name in np.unique(cell)]
    if sum(count >= MIN_DISCHARGES_PER_CELL for count in distinct) < MIN_CELLS:
        return None
    return _Samples(cell, x, np.array([d.capacity_ah / rated_ah for d, _ in pairs]))


def _predict_by_erl(x: Floats, soh: Floats, new_x: Floats) -> Floats:
    return fit_box_cox(x, soh).predict_clamped(new_x)


def _predict_by_window(x: Floats, soh: Floats, new_x: Floats) -> Floats:
    return fit_window(x, soh).predict(new_x)


def _leave_cells_out(
    samples: _Samples, predict: Callable[[Floats, Floats, Floats], Floats]
) -> HeldOut:
    x, soh, names = samples.x, samples.soh, np.unique(samples.cell)
    errors, baseline = np.empty_like(soh), np.empty_like(soh)
    for name in names:
        out = samples.cell == name
        errors[out] = np.abs(predict(x[~out], soh[~out], x[out]) - soh[out])
        baseline[out] = np.abs(soh[~out].mean() - soh[out])
    return HeldOut(
        cells=len(names),
        discharges=len(soh),
        mean_error=float(errors.mean()),
        peak_error=float(errors.max()),
        rmse=float(np.sqrt(np.mean(errors**2))),
        baseline_error=float(baseline.mean()),
    )


def _conditions(discharges: Sequence[Discharge], rated_ah: float) -> SohTable:
    rest_v = [d.voltage_v[(load_onset(d.current_a, rated_ah) or 1) - 1] for d in discharges]
    loads = [onset_load(d.time_s, d.current_a, rated_ah) for d in discharges]
    rate_c, swing_c = np.median(loads, axis=0)
    temps_c = [d.temp_c for d in discharges if d.temp_c is not None]
    return SohTable(
        full_v=round(float(np.quantile(rest_v, 0.05)) - FULL_TOLERANCE_V, 3),
        rate_c=max(round(rate_c, 3), 0.001),
        swing_c=round(swing_c, 3),
        temp_c=round(float(np.median(temps_c)), 1) if temps_c else None,
    )
