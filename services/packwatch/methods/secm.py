"""The splice equivalent circuit model (S-ECM): Eq. 5 of its paper, recursive and on uneven steps.

Current is a C-rate and resistance is in volts per C, so one circuit serves a cell of any size.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dtbsv

from packwatch.methods.curves import Floats

# Rows of `Circuit.tables`. One row for each RC branch follows them.
OCV, HYSTERESIS, DISCHARGE, CHARGE, TRANSFER, FIRST_RC = range(6)

# Charge-transfer resistance starts to fall at about this rate (Butler–Volmer), at 25 °C.
EXCHANGE_RATE_C = 0.5
# Under a lasting load of 1C at 25 °C, the particles' surface gets this much SOC ahead of their
# bulk, with this time constant. Resistances are read at the surface's SOC.
SURFACE_LEAD = 0.047
SURFACE_TIME_S = 350.0
# A loaded cell's core is warmer than the probe on its can, and follows the load this slowly.
CORE_TIME_S = 120.0
# Hysteresis covers 1 − 1/e of the way to the other branch in this much SOC.
HYSTERESIS_SOC = 0.05


def coldness(temp_c: Floats | float) -> Floats:
    """1/T − 1/(25 °C), in 1/K: what Arrhenius's law is linear in."""
    return np.asarray(1 / (temp_c + 273.15) - 1 / 298.15)


@dataclass(frozen=True, eq=False)
class Circuit:
    soc: Floats  # (knots,), rising from 0 to 1
    temps_c: Floats  # (temperatures,), rising
    tables: Floats  # (temperatures, rows, knots); resistances are referred to 25 °C
    time_constants_s: Floats  # (branches,), rising
    activation_k: float
    self_discharge_per_s: float = 0.0  # K_s
    charge_efficiency: float = 1.0  # η
    core_heating_k: float = 0.0  # core less measured temperature, under a lasting 1C; goes as C²

    def drives(self, load: "Load", memory: Floats | None = None) -> "Drives":
        return drives(load, self.time_constants_s, self.activation_k, memory, self.core_heating_k)

    @property
    def memory_size(self) -> int:
        return memory_size(self.time_constants_s, self.core_heating_k)

    def tables_at(self, temp_c: float) -> Floats:
        """(rows, knots), interpolated between the tested temperatures and held beyond them."""
        if len(self.temps_c) == 1:
            return np.asarray(self.tables[0])
        below, above, share = bracket(np.array(temp_c), self.temps_c)
        return np.asarray(self.tables[below] * (1 - share) + self.tables[above] * share)


@dataclass(frozen=True, slots=True)
class Load:
    """What a cell is put through; each (samples,)."""

    step_s: Floats  # since the sample before
    rate_c: Floats  # at the sample, positive on discharge
    mean_rate_c: Floats  # over the step
    soc: Floats
    temp_c: Floats  # or (1,), for one temperature throughout


@dataclass(frozen=True, slots=True)
class Drives:
    """What each row of the tables is multiplied by, and the SOC at which it is read."""

    rows: Floats  # (rows, samples)
    soc: Floats  # (rows, samples)
    # At the last sample: hysteresis, charge transfer, RC branches, surface lead, and any heating.
    memory: Floats


def bracket(x: Floats, knots: Floats) -> tuple[np.ndarray, np.ndarray, Floats]:
    """The knots on either side of each x, and the share of the upper one."""
    position = np.interp(x, knots, np.arange(len(knots)))
    below = np.asarray(position).astype(np.intp)
    return below, np.minimum(below + 1, len(knots) - 1), position - below


def soc_used(circuit: Circuit, step_s: Floats, mean_rate_c: Floats) -> Floats:
    """Eq. 5's state equation, summed: the SOC spent by each sample."""
    stored_c = np.where(mean_rate_c < 0, circuit.charge_efficiency * mean_rate_c, mean_rate_c)
    return np.cumsum((stored_c / 3600 + circuit.self_discharge_per_s) * step_s)


def relax(progress: Floats, target: Floats, start: Floats) -> Floats:
    """x[k] = a·x[k−1] + (1 − a)·target[k] with a = exp(−progress[k]), along each row.

    The recursion is a bidiagonal system, so BLAS runs it, for all rows end to end.
    """
    kept = np.exp(-progress)
    forcing = (1 - kept) * target
    forcing[:, 0] += kept[:, 0] * start
    kept[:, 0] = 0
    band = np.zeros((2, kept.size), order="F")
    band[1, :-1] = -kept.ravel()[1:]
    return np.asarray(dtbsv(1, band, forcing.ravel(), lower=1, diag=1)).reshape(kept.shape)


def memory_size(time_constants_s: Floats, core_heating_k: float = 0.0) -> int:
    return 3 + len(time_constants_s) + bool(core_heating_k)


def drives(
    load: Load,
    time_constants_s: Floats,
    activation_k: float,
    memory: Floats | None = None,
    core_heating_k: float = 0.0,
) -> Drives:
    """The voltage is linear in the tables; these are its coefficients.

    Without `memory` the cell starts at rest, on the charge branch if full and the other if empty.
    """
    if memory is None:
        memory = np.zeros(memory_size(time_constants_s, core_heating_k))
        memory[0] = 2 * load.soc[0] - 1
    core_c, heat = load.temp_c, np.empty(0)
    if core_heating_k:
        steps, squared_c = load.step_s[None] / CORE_TIME_S, load.mean_rate_c[None] ** 2
        heat, memory = relax(steps, squared_c, memory[-1:])[0], memory[:-1]
        core_c = core_c + core_heating_k * heat
    slowness = np.exp(activation_k * coldness(core_c))
    moved = load.soc - np.concatenate((load.soc[:1], load.soc[:-1]))
    progress, target = np.empty((2, len(memory), len(moved)))
    progress[0], target[0] = np.abs(moved) / HYSTERESIS_SOC, np.sign(moved)
    progress[-1], target[-1] = load.step_s / SURFACE_TIME_S, load.mean_rate_c * slowness
    progress[2:-1], target[2:-1] = load.step_s / time_constants_s[:, None], load.mean_rate_c
    # A branch that is fast beside the step has forgotten the step's mean, and follows the sample.
    target[2] += np.exp(-1 / np.maximum(progress[2], 1e-9)) * (load.rate_c - load.mean_rate_c)
    progress[1] = progress[2]
    target[1] = EXCHANGE_RATE_C * np.arcsinh(target[2] * slowness / EXCHANGE_RATE_C)
    state = relax(progress, target, memory)

    rows = np.empty((FIRST_RC + len(time_constants_s), len(moved)))
    rows[OCV], rows[HYSTERESIS], rows[TRANSFER] = 1, state[0], -state[1]
    rows[DISCHARGE] = -np.maximum(load.rate_c, 0) * slowness
    rows[CHARGE] = -np.minimum(load.rate_c, 0) * slowness
    rows[FIRST_RC:] = -state[2:-1] * slowness
    soc = np.empty_like(rows)
    soc[:DISCHARGE], soc[DISCHARGE:] = load.soc, load.soc - SURFACE_LEAD * state[-1]
    return Drives(rows, soc, np.append(state[:, -1], heat[-1:]))


def voltage_terms(circuit: Circuit, driven: Drives, temp_c: float) -> Floats:
    """(rows, samples): each element's share of the terminal voltage, from one set of tables."""
    tables = circuit.tables_at(temp_c)
    read = [np.interp(soc, circuit.soc, row) for soc, row in zip(driven.soc, tables, strict=True)]
    return np.asarray(read * driven.rows)


def terminal_voltage(circuit: Circuit, load: Load) -> Floats:
    """Eq. 5's observation equation for one cell that starts at rest."""
    driven = circuit.drives(load)
    shares = np.eye(len(circuit.temps_c))
    voltage_v = np.zeros_like(load.soc)
    for temp_c, share in zip(circuit.temps_c, shares, strict=True):
        weight = np.interp(load.temp_c, circuit.temps_c, share)
        voltage_v += weight * voltage_terms(circuit, driven, temp_c).sum(axis=0)
    return voltage_v


def pulse_resistance(circuit: Circuit, temp_c: float, seconds: float = 10.0) -> Floats:
    """(knots,): the drop in volts at the end of a 1C discharge pulse from rest."""
    tables, slowness = circuit.tables_at(temp_c), np.exp(circuit.activation_k * coldness(temp_c))
    settled = -np.expm1(-seconds / circuit.time_constants_s)
    transfer = settled[0] * EXCHANGE_RATE_C * np.arcsinh(slowness / EXCHANGE_RATE_C)
    linear = tables[DISCHARGE] + settled @ tables[FIRST_RC:]
    return np.asarray(slowness * linear + transfer * tables[TRANSFER])


def usable_share(circuit: Circuit, rate_c: float, temp_c: float, cutoff_v: float) -> float:
    """The paper's corrected capacity: the share delivered from full at a rate and temperature."""
    soc = np.linspace(1, 0, 501)
    step_s = -np.diff(soc, prepend=1) * 3600 / rate_c
    rate = np.full_like(soc, rate_c)
    voltage_v = terminal_voltage(circuit, Load(step_s, rate, rate, soc, np.full_like(soc, temp_c)))
    return float(1 - soc[np.argmax(voltage_v <= cutoff_v)]) if voltage_v.min() <= cutoff_v else 1.0
