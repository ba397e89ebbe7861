"""Identifying the S-ECM from pulse tests.

With the time constants fixed, the voltage is linear in the tables. So the tests at one temperature
are one smoothed, non-negative least-squares problem, which needs no particular pulse pattern.

A branch slower than 120 s fits the pulses better and predicts a drive worse, because it scales up
small tails that do not grow with current. One that settles between two samples counts as ohmic.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.interpolate import PchipInterpolator
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import isotonic_regression, nnls

from packwatch.methods import secm
from packwatch.methods.bench_log import FULL_SOC, SETTLED_S, BenchLog, place
from packwatch.methods.curves import Curves, Floats
from packwatch.methods.erl import LOADED_C
from packwatch.methods.secm import CHARGE, DISCHARGE, FIRST_RC, HYSTERESIS, OCV, Circuit, Load

KNOTS = np.r_[0, 0.005, 0.01, 0.02, 0.035, np.arange(2, 40) / 40, 0.985, 0.993, 0.997, 1]
TIME_CONSTANTS_S = np.array([0.3, 3.0, 25.0, 120.0])
ROWS = FIRST_RC + len(TIME_CONSTANTS_S)
# Tests closer in temperature than this are fitted as one.
SAME_TEMPERATURE_C = 4.0
# Each table is smoothed over this much SOC. Short pulses barely stir the slow branches, and
# hysteresis trades off against OCV, so those are held much stiffer.
SMOOTHING_SOC = np.array([0.001, 0.2, 0.02, 0.02, 0.02, 0.02, 0.02, 0.07, 0.2])
# Pulses are too short to show how far a lasting load warms the core beyond the can. This is about
# what a cylindrical cell's heat and conductivity give, in kelvin at 1C. It is used only beside a
# measured temperature: one that never moves is a set point, or was assumed.
CORE_HEATING_K = 1.0
# How strongly charge resistance is drawn to discharge resistance, for tests with no charge pulse.
CHARGE_TIE = 0.01
# A sample stands for at most this long, so that hours of rest do not drown the pulses.
LONGEST_WEIGHT_S = 1.0
# Hysteresis shows only in a test that puts back at least this share of the capacity.
MIN_CHARGED_SOC = 0.05
# A step in which this much more charge moved than its current accounts for hid a load.
UNSEEN_SOC = 0.01
MAX_OCV_SHIFT_V = 2.0
MIN_OCV_RISE_V = 1e-4
ACTIVATION_RANGE_K = (500.0, 8000.0)


@dataclass(frozen=True, slots=True)
class Identified:
    circuit: Circuit
    capacity_ah: float
    soc_tested: tuple[float, float]
    fit_rmse_v: float


def identify(logs: Sequence[BenchLog], curves: Curves, hysteresis: bool) -> Identified:
    """Fit a circuit to tests at one or more temperatures. Raises `UnfitLog`.

    The chemistry's `curves` give the OCV beyond the tested range, and the activation temperature
    when only one temperature was tested.
    """
    main = reference_log(logs)
    start_soc, capacity_ah = place(main, curves)
    main_load = main.load(start_soc, capacity_ah)
    ocv_v = _rest_curve(main, main_load, curves)
    loads = [
        main_load if log is main else log.load(_start_soc(log, ocv_v, curves), capacity_ah)
        for log in logs
    ]
    tests = [(load, log.voltage_v) for load, log in zip(loads, logs, strict=True)]
    circuit = _fit_circuit(tests, ocv_v, curves.activation_k, hysteresis)
    if len(circuit.temps_c) > 1:
        circuit = _fit_circuit(tests, ocv_v, _activation(circuit), hysteresis)
    errors_v = np.concatenate([secm.terminal_voltage(circuit, load) - v for load, v in tests])
    tested = np.clip([main_load.soc.min(), main_load.soc.max()], 0, 1)
    rmse_v = float(np.sqrt(np.mean(errors_v**2)))
    return Identified(circuit, capacity_ah, (float(tested[0]), float(tested[1])), rmse_v)


def reference_log(logs: Sequence[BenchLog]) -> BenchLog:
    """The test that sets capacity and OCV: of those nearest 25 °C, the one with most rests."""
    distance_c = [abs(float(np.median(log.temp_c)) - 25) for log in logs]
    nearest = min(distance_c) + SAME_TEMPERATURE_C
    mild = [log for log, distance in zip(logs, distance_c, strict=True) if distance <= nearest]
    return max(mild, key=lambda log: len(log.rests()))


def predict(circuit: Circuit, capacity_ah: float, log: BenchLog) -> Floats:
    """The voltage over a log, open loop: only its first sample is read, to set the SOC."""
    temp_c, rate_c = float(log.temp_c[0]), log.current_a[0] / capacity_ah
    tables = circuit.tables_at(temp_c)
    first_v = tables[OCV] + (2 * circuit.soc - 1) * tables[HYSTERESIS]
    first_v = first_v - rate_c * secm.pulse_resistance(circuit, temp_c, seconds=1)
    soc = np.interp(log.voltage_v[0], np.maximum.accumulate(first_v), circuit.soc)
    return secm.terminal_voltage(circuit, log.load(float(soc), capacity_ah))


def _rest_curve(log: BenchLog, load: Load, curves: Curves) -> Floats:
    """A first OCV table: through the rests, and with the chemistry's shape beyond them."""
    rests = log.rests()
    soc, level = np.unique(load.soc[rests].round(3), return_inverse=True)
    rest_v = isotonic_regression(np.bincount(level, log.voltage_v[rests]) / np.bincount(level)).x
    nearest = np.clip(KNOTS, soc[0], soc[-1])
    return np.asarray(
        PchipInterpolator(soc, rest_v)(nearest) + curves.ocv(KNOTS) - curves.ocv(nearest)
    )


def _start_soc(log: BenchLog, ocv_v: Floats, curves: Curves) -> float:
    first_v = log.voltage_v[:1]
    return 1.0 if curves.soc_at(first_v) >= FULL_SOC else float(np.interp(first_v, ocv_v, KNOTS)[0])


def _fit_circuit(
    tests: Sequence[tuple[Load, Floats]], ocv_v: Floats, activation_k: float, hysteresis: bool
) -> Circuit:
    groups: dict[float, list[tuple[Load, Floats]]] = {}
    for test in sorted(tests, key=lambda test: float(np.median(test[0].temp_c))):
        temp_c = round(float(np.median(test[0].temp_c)), 1)
        same = (known for known in groups if temp_c - known <= SAME_TEMPERATURE_C)
        groups.setdefault(next(same, temp_c), []).append(test)
    core_k = CORE_HEATING_K if any(np.ptp(load.temp_c) for load, _ in tests) else 0.0
    tables = [
        _fit_tables(each, ocv_v, activation_k, hysteresis, core_k) for each in groups.values()
    ]
    temps_c = np.array(list(groups))
    return Circuit(
        KNOTS, temps_c, np.array(tables), TIME_CONSTANTS_S, activation_k, core_heating_k=core_k
    )


def _activation(circuit: Circuit) -> float:
    """The Arrhenius slope of the 10 s resistance at half charge."""
    half = [np.interp(0.5, KNOTS, secm.pulse_resistance(circuit, t)) for t in circuit.temps_c]
    slope = np.polyfit(secm.coldness(circuit.temps_c), np.log(half), 1)[0]
    return float(np.clip(slope, *ACTIVATION_RANGE_K).round())


def _fit_tables(
    tests: Sequence[tuple[Load, Floats]],
    ocv_v: Floats,
    activation_k: float,
    hysteresis: bool,
    core_k: float,
) -> Floats:
    shown = _rows_shown([load for load, _ in tests], hysteresis)
    size = ROWS * len(KNOTS)
    normal, target, energy = np.zeros((size, size)), np.zeros(size), np.zeros(ROWS)
    # The unknown for OCV is its rise above this floor, so that every unknown is non-negative.
    floor_v = ocv_v - MAX_OCV_SHIFT_V
    for load, voltage_v in tests:
        driven = secm.drives(load, TIME_CONSTANTS_S, activation_k, None, core_k)
        driven.rows[~shown] = 0
        weight = np.minimum(load.step_s, LONGEST_WEIGHT_S) * ~_recovering_unseen(load)
        design = _design(replace(driven, rows=driven.rows * np.sqrt(weight)))
        normal += (design.T @ design).toarray()
        target += design.T @ (np.sqrt(weight) * (voltage_v - np.interp(load.soc, KNOTS, floor_v)))
        energy += driven.rows**2 @ weight

    # Left in, a row that nothing drives is so near singular that nnls can return volts of nonsense.
    free = np.repeat(shown, len(KNOTS))
    root = cholesky((normal + _penalty(energy))[np.ix_(free, free)], lower=True)
    solution = nnls(root.T, solve_triangular(root, target[free], lower=True), maxiter=20 * size)[0]
    tables = np.zeros((ROWS, len(KNOTS)))
    tables[shown] = solution.reshape(-1, len(KNOTS))
    rising_v = MIN_OCV_RISE_V * np.arange(len(KNOTS))
    tables[OCV] = isotonic_regression(floor_v + tables[OCV] - rising_v).x + rising_v
    return tables


def _rows_shown(loads: Sequence[Load], hysteresis: bool) -> NDArray[np.bool_]:
    """Which tables these tests can show. The others stay at zero."""
    shown = np.ones(ROWS, np.bool_)
    charged = sum(np.maximum(np.diff(load.soc), 0).sum() for load in loads)
    shown[HYSTERESIS] = hysteresis and charged >= MIN_CHARGED_SOC
    # A branch that settles between two samples cannot be told from the ohmic resistance. The
    # fastest may stand in for it, as it settles between the samples of a drive too.
    pace_s = min(np.percentile(load.step_s[load.step_s > 0], 1) for load in loads)
    shown[FIRST_RC + 1 :] = pace_s <= TIME_CONSTANTS_S[1:]
    return shown


def _recovering_unseen(load: Load) -> NDArray[np.bool_]:
    """The start of each rest after a load that was not logged, which no circuit could explain."""
    time_s = np.cumsum(load.step_s)
    unseen = np.diff(load.soc, prepend=load.soc[0]) + load.mean_rate_c * load.step_s / 3600
    hole_s, loaded_s = (
        np.maximum.accumulate(np.where(event, time_s, -np.inf))
        for event in (np.abs(unseen) > UNSEEN_SOC, np.abs(load.rate_c) > LOADED_C)
    )
    return np.asarray((hole_s > loaded_s) & (time_s - hole_s < SETTLED_S))


def _design(driven: secm.Drives) -> sparse.csr_array:
    """(samples, rows · knots): each drive, shared between the two knots around its SOC."""
    below, above, share = secm.bracket(driven.soc, KNOTS)
    first = len(KNOTS) * np.arange(ROWS)[:, None]
    columns = np.vstack([first + below, first + above]).T
    values = np.vstack([driven.rows * (1 - share), driven.rows * share]).T
    starts = np.arange(len(values) + 1) * 2 * ROWS
    shape = (len(values), ROWS * len(KNOTS))
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=shape)


def _penalty(energy: Floats) -> Floats:
    """Roughness over SOC, in proportion to how hard the tests drive each row."""
    energy = np.maximum(energy, 1e-6 * energy[DISCHARGE])
    slope = np.diff(np.eye(len(KNOTS)), axis=0) / np.sqrt(np.diff(KNOTS))[:, None]
    ridge = 1e-9 * np.eye(len(KNOTS))  # for SOCs that no test reaches
    blocks = zip(energy, SMOOTHING_SOC, strict=True)
    penalty = block_diag(*(e * (span**2 * slope.T @ slope + ridge) for e, span in blocks))
    difference = np.eye(ROWS)[CHARGE] - np.eye(ROWS)[DISCHARGE]
    tie = np.kron(np.outer(difference, difference), np.eye(len(KNOTS)) / len(KNOTS))
    return np.asarray(penalty + CHARGE_TIE * energy[DISCHARGE] * tie)
