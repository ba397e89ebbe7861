"""The S-ECM at work on a pack: it predicts each window's voltage, then learns from its error.

Two small Kalman filters do the learning, once a window: one for SOC, and one for the factors by
which the pack's fast and slow resistances differ from the circuit's.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.estimates import CellEstimates
from packwatch.health.figures.circuit_model import circuit_of
from packwatch.health.figures.pack_trace import PackTrace
from packwatch.health.figures.series import fill_gaps, is_known, measured_cells
from packwatch.health.memory.rows import DAY_S
from packwatch.health.memory.window import GAP_S
from packwatch.health.report import CircuitFit
from packwatch.methods import secm
from packwatch.methods.erl import is_excited
from packwatch.methods.imbalance import r_delta, u_delta
from packwatch.telemetry.readings import Floats

# The counted SOC's standard error grows over a gap, in which the pack may have been charged; with
# time, by the sensor's offset; and with the charge moved, by the capacity's error.
SOC_DRIFT_PER_GAP, SOC_DRIFT_PER_HOUR, SOC_DRIFT_PER_SOC_MOVED = 0.03, 0.003, 0.03
# How far the OCV curve may be from the pack's: the profile's own, and a built-in one.
OWN_CURVE_ERROR_V, BUILTIN_CURVE_ERROR_V = 0.01, 0.025
# The factors start vague, since the circuit may be only a typical one, and may drift with the
# weather and with age. The range keeps a bad window from making a resistance negative.
SCALE_PRIOR_SD, SCALE_DRIFT_PER_WINDOW, SCALE_RANGE = 0.7, 0.02, (0.05, 20.0)
# A window's errors hang together, so it counts as at most this many samples of this error.
SAMPLES_PER_WINDOW, SAMPLE_ERROR_V = 8, 0.008
# Residuals count once the fast resistance is known this well, and fade over so much tracked time.
LEARNT_SCALE_SD, RESIDUAL_MEMORY_S = 0.1, 6 * 3600.0
# U_δ and R_δ come from the cell estimates, which change little in this time.
IMBALANCE_REFRESH_S = 6 * 3600.0
# A circuit that misses by more than this is not tracking the pack, and its SOC means nothing.
LOST_RESIDUAL_V = 0.15


@dataclass(slots=True)
class Imbalance:
    as_of_s: float | None = None
    u_delta_v: Floats | None = None  # on the circuit's knots
    r_delta_ohm: float | None = None


@dataclass(slots=True)
class CircuitFilter:
    time_s: float | None = None
    current_a: float = 0.0
    soc: float = 0.5
    soc_variance: float = 1.0
    memory: Floats | None = None  # of `secm.drives`
    scales: Floats = field(default_factory=lambda: np.ones(2))
    scale_covariance: Floats = field(default_factory=lambda: SCALE_PRIOR_SD**2 * np.eye(2))
    imbalance: Imbalance = field(default_factory=Imbalance)
    residual_v2_s: float = 0.0  # faded integral of the squared residual
    residual_s: float = 0.0


def filter_window(
    state: CircuitFilter,
    trace: PackTrace,
    model: CellModel,
    cells: CellEstimates | None,
    capacity_ah: float,
) -> CircuitFilter:
    """The state after this window. Frames no newer than the last one tracked are passed over.

    Without `cells`, the imbalance stays as it is.
    """
    circuit = circuit_of(model)
    if not _suits(state, circuit):
        state = CircuitFilter()
    if (fresh := trace.after(state.time_s)) is None:
        return state
    state = replace(state, imbalance=_imbalance(state.imbalance, fresh, circuit, cells))
    temp_c = 25.0 if fresh.temp_c is None else fresh.temp_c
    lost_v = state.imbalance.u_delta_v
    ocv_v = circuit.tables_at(temp_c)[secm.OCV] - (0 if lost_v is None else lost_v)
    error_v = OWN_CURVE_ERROR_V if model.has_own_curve else BUILTIN_CURVE_ERROR_V
    curve = _Curve(circuit.soc, ocv_v, error_v)

    before_s = -math.inf if state.time_s is None else state.time_s
    if fresh.time_s[0] - before_s > GAP_S:
        _wake(state, fresh, circuit, curve, temp_c, capacity_ah)
        before_s = fresh.time_s[0]
    step_s = fresh.time_s - np.concatenate(([before_s], fresh.time_s[:-1]))
    rate_c = fresh.current_a / capacity_ah
    mean_rate_c = (rate_c + np.concatenate(([state.current_a / capacity_ah], rate_c[:-1]))) / 2
    used = secm.soc_used(circuit, step_s, mean_rate_c)
    load = secm.Load(step_s, rate_c, mean_rate_c, state.soc - used, np.array([temp_c]))
    driven = circuit.drives(load, state.memory)
    terms_v = secm.voltage_terms(circuit, driven, temp_c)

    fast = slice(secm.DISCHARGE, secm.FIRST_RC)
    drops_v = np.array([terms_v[fast].sum(axis=0), terms_v[secm.FIRST_RC :].sum(axis=0)])
    spread_v_per_c = (state.imbalance.r_delta_ohm or 0) * capacity_ah
    spread_v = spread_v_per_c * (driven.rows[secm.DISCHARGE] + driven.rows[secm.CHARGE])
    open_v = np.interp(load.soc, circuit.soc, ocv_v)
    residual_v = fresh.voltage_v - open_v - terms_v[secm.HYSTERESIS] - spread_v
    residual_v -= state.scales @ drops_v

    _score(state, residual_v, step_s)
    # Under a steady load, an error of resistance cannot be told from one of SOC.
    if is_excited(fresh.current_a, capacity_ah):
        residual_v -= _learn_scales(state, residual_v, drops_v, error_v) @ drops_v
    state.time_s, state.current_a = float(fresh.time_s[-1]), float(fresh.current_a[-1])
    state.soc, state.memory = float(load.soc[-1]), driven.memory
    state.soc_variance += (SOC_DRIFT_PER_SOC_MOVED * float(used[-1])) ** 2
    state.soc_variance += SOC_DRIFT_PER_HOUR**2 * (state.time_s - float(before_s)) / 3600
    offset_v = residual_v[-SAMPLES_PER_WINDOW:].mean()
    _learn_soc(state, curve, open_v[-1] + offset_v, drops_v[:, -1])
    return state


def circuit_fit(state: CircuitFilter, model: CellModel, now_s: float) -> CircuitFit | str:
    """How well the circuit has lately predicted the pack, or why that cannot be said."""
    circuit = circuit_of(model)
    if state.time_s is None or not state.residual_s or not _suits(state, circuit):
        return "Needs about an hour of changing load, with current."
    if now_s - state.time_s > DAY_S:
        return "The last day's frames lack the current, or too many cell voltages."
    if (residual_v := math.sqrt(state.residual_v2_s / state.residual_s)) > LOST_RESIDUAL_V:
        return (
            f"The circuit misses the cells' voltage by over {1000 * LOST_RESIDUAL_V:.0f} mV. Check "
            "the profile's chemistry and rated capacity, and the unit of the current."
        )
    lost_v = state.imbalance.u_delta_v
    return CircuitFit(
        soc=state.soc,
        residual_rmse_v=residual_v,
        source="curves" if model.profile.circuit is None else "identified",
        u_delta_v=None if lost_v is None else float(np.interp(state.soc, circuit.soc, lost_v)),
        r_delta_ohm=state.imbalance.r_delta_ohm,
    )


@dataclass(frozen=True, slots=True)
class _Curve:
    """The pack's OCV per cell, and how far it is trusted."""

    soc: Floats
    ocv_v: Floats
    error_v: float


def _suits(state: CircuitFilter, circuit: secm.Circuit) -> bool:
    """False when the state was kept under a profile with another shape of circuit."""
    lost_v = state.imbalance.u_delta_v
    return (state.memory is None or len(state.memory) == circuit.memory_size) and (
        lost_v is None or len(lost_v) == len(circuit.soc)
    )


def _imbalance(
    known: Imbalance, trace: PackTrace, circuit: secm.Circuit, cells: CellEstimates | None
) -> Imbalance:
    now_s = float(trace.time_s[-1])
    if cells is None or now_s - (known.as_of_s or -math.inf) < IMBALANCE_REFRESH_S:
        return known
    capacity_ah, resistance_ohm, soc_at_full = (
        fill_gaps(values) if is_known(values) else None for values in measured_cells(cells)
    )
    lost_v = None
    if capacity_ah is not None and soc_at_full is not None:
        lost_v = u_delta(circuit.soc, circuit.tables_at(25)[secm.OCV], capacity_ah, soc_at_full)
    return Imbalance(now_s, lost_v, None if resistance_ohm is None else r_delta(resistance_ohm))


def _wake(
    state: CircuitFilter,
    trace: PackTrace,
    circuit: secm.Circuit,
    curve: _Curve,
    temp_c: float,
    capacity_ah: float,
) -> None:
    """Start again from the first frame after a gap, in which the pack may have been charged."""
    branch = 0.0 if state.memory is None else state.memory[0]
    state.memory = np.r_[branch, np.zeros(circuit.memory_size - 1)]
    state.current_a = float(trace.current_a[0])
    state.soc_variance += SOC_DRIFT_PER_GAP**2
    v_per_c = np.interp(state.soc, circuit.soc, secm.pulse_resistance(circuit, temp_c))
    drop_v = v_per_c * state.current_a / capacity_ah
    open_v = trace.voltage_v[0] + state.scales[0] * drop_v
    _learn_soc(state, curve, open_v, np.array([drop_v, drop_v]))


def _score(state: CircuitFilter, residual_v: Floats, step_s: Floats) -> None:
    if state.scale_covariance[0, 0] > LEARNT_SCALE_SD**2 and not state.residual_s:
        return
    span_s = float(step_s.sum())
    kept = math.exp(-span_s / RESIDUAL_MEMORY_S)
    state.residual_v2_s = kept * state.residual_v2_s + float(residual_v**2 @ step_s)
    state.residual_s = kept * state.residual_s + span_s


def _learn_scales(
    state: CircuitFilter, residual_v: Floats, drops_v: Floats, error_v: float
) -> Floats:
    """Update the two factors, with a free offset for the error of SOC; return their change."""
    weight = min(SAMPLES_PER_WINDOW / len(residual_v), 1) / SAMPLE_ERROR_V**2
    offset = weight * drops_v.sum(axis=1)
    offset_share = 1 / (weight * len(residual_v) + 1 / (2 * error_v) ** 2)
    information = weight * drops_v @ drops_v.T - offset_share * np.outer(offset, offset)
    evidence = weight * (drops_v @ residual_v - offset_share * offset * residual_v.sum())
    prior = state.scale_covariance
    if prior.trace() < 2 * SCALE_PRIOR_SD**2:
        prior = prior + SCALE_DRIFT_PER_WINDOW**2 * np.eye(2)
    state.scale_covariance = np.linalg.solve(np.eye(2) + prior @ information, prior)
    before = state.scales
    state.scales = (before + state.scale_covariance @ evidence).clip(*SCALE_RANGE)
    return np.asarray(state.scales - before)


def _learn_soc(state: CircuitFilter, curve: _Curve, open_v: float, drops_v: Floats) -> None:
    """Weigh the counted SOC against the span of SOC that this OCV allows."""
    error_v = math.sqrt(curve.error_v**2 + drops_v @ state.scale_covariance @ drops_v)
    low, high = np.interp([open_v - error_v, open_v + error_v], curve.ocv_v, curve.soc).tolist()
    surprise, variance = (low + high) / 2 - state.soc, ((high - low) / 2) ** 2 + 1e-6
    # A count that the voltage rules out has missed some charge, and is not to be believed.
    counted_variance = max(state.soc_variance, (surprise / 2) ** 2 - variance)
    gain = counted_variance / (counted_variance + variance)
    state.soc = min(max(state.soc + gain * surprise, 0.0), 1.0)
    state.soc_variance = (1 - gain) * counted_variance
