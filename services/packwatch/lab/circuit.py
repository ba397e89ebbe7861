"""From pulse tests of one cell to a profile: the circuit, and the curves that the rest use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from packwatch.health.cells.cell_model import infer_chemistry
from packwatch.health.figures.circuit_model import DIGITS, from_table, to_table
from packwatch.methods import secm
from packwatch.methods.bench_log import BenchLog, curve_misfit, enough_rests, unseen_charge
from packwatch.methods.builtin_curves import builtin_curves
from packwatch.methods.secm_fit import identify, predict, reference_log
from packwatch.telemetry.calibration import CircuitTable
from packwatch.telemetry.profile import Chemistry, OcvTable, Profile, ResistanceTable

CAPACITY_RATES_C = (0.1, 0.5, 1.0, 2.0)
POOR_FIT_V = 0.025
# A layered oxide's hysteresis is small, and only a charge across this much tells it from the OCV.
SUSTAINED_CHARGE_SHARE = 0.5
_LAYERED_OXIDES: tuple[Chemistry, ...] = ("nmc", "nca", "lco")


@dataclass(frozen=True, slots=True)
class Errors:
    rmse_v: float
    max_error_v: float
    mean_error_v: float
    samples: int


@dataclass(frozen=True, slots=True)
class Conditions:
    """The circuit's figures at one tested temperature."""

    temp_c: float
    resistance_ohm: float  # 10 s at 1C, half charge
    capacity_ah: dict[float, float]  # from full to the cut-off, by C-rate


@dataclass(frozen=True, slots=True)
class LabCircuit:
    profile: Profile
    table: CircuitTable
    soc_tested: tuple[float, float]
    fit_rmse_v: float
    conditions: list[Conditions]
    notes: list[str]


def calibrate_circuit(logs: Sequence[BenchLog], base: Profile) -> LabCircuit:
    """`base` with the circuit, OCV and g(SOC) of these tests. Raises `UnfitLog`."""
    notes = []
    chemistry = base.chemistry or _likeliest_chemistry(reference_log(logs))
    if base.chemistry is None:
        notes.append(f"The rest voltages are most like {chemistry}'s, so that is assumed.")
    curves = builtin_curves(chemistry)
    unseen = [unseen_charge(log, curves) for log in logs]
    if any(unseen_ah.any() for unseen_ah in unseen):
        notes.append(
            "Charge was taken out while nothing was logged. It is estimated from the rest "
            "voltages, which is rough: give the tester's counter as ah_out."
        )
    logs = [replace(log, out_ah=log.out_ah + ah) for log, ah in zip(logs, unseen, strict=True)]
    found = identify(logs, curves, hysteresis=chemistry == "lfp" or any(map(_recharges, logs)))
    if found.fit_rmse_v > POOR_FIT_V:
        notes.append(
            "The circuit fits these tests poorly. Check their units, that they are of one cell, "
            "and that ah_out counts all the charge moved."
        )
    if len(found.circuit.temps_c) == 1:
        notes.append(f"One temperature was tested; others follow the built-in {chemistry} law.")
    if base.rated_capacity_ah is None:
        notes.append(
            "rated_capacity_ah is the tested cell's capacity. Set it to the pack's; the circuit "
            "scales with it."
        )

    table = to_table(found.circuit, found.capacity_ah)
    circuit = from_table(table)
    drop_v = secm.pulse_resistance(circuit, 25.0)
    ratio = (drop_v / np.interp(0.5, circuit.soc, drop_v)).round(3).clip(min=0.001)
    ocv_v = circuit.tables_at(25.0)[secm.OCV].round(DIGITS)
    fitted = {
        "chemistry": chemistry,
        "rated_capacity_ah": base.rated_capacity_ah or table.capacity_ah,
        "ocv": OcvTable(soc=table.soc, voltage_v=ocv_v.tolist()),
        "resistance": ResistanceTable(soc=table.soc, ratio=ratio.tolist()),
        "circuit": table,
    }
    cutoff_v = base.voltage_min_v or curves.voltage_min_v
    conditions = [_conditions(circuit, table.capacity_ah, at.temp_c, cutoff_v) for at in table.at]
    profile = base.model_copy(update=fitted)
    return LabCircuit(profile, table, found.soc_tested, found.fit_rmse_v, conditions, notes)


def validate_circuit(table: CircuitTable, log: BenchLog) -> Errors:
    """The open-loop error, over every sample, of the circuit as the profile holds it."""
    error_v = predict(from_table(table), table.capacity_ah, log) - log.voltage_v
    return Errors(
        rmse_v=float(np.sqrt(np.mean(error_v**2))),
        max_error_v=float(np.abs(error_v).max()),
        mean_error_v=float(error_v.mean()),
        samples=len(error_v),
    )


def _recharges(log: BenchLog) -> bool:
    put_back_ah = np.max(np.maximum.accumulate(log.out_ah) - log.out_ah)
    return bool(put_back_ah > SUSTAINED_CHARGE_SHARE * np.ptp(log.out_ah))


def _likeliest_chemistry(log: BenchLog) -> Chemistry:
    # LFP's plateau hides its SOC, so its curve can fit its own rests worse than another's tail.
    if infer_chemistry(log.voltage_v[enough_rests(log)]) == "lfp":
        return "lfp"
    return min(_LAYERED_OXIDES, key=lambda chemistry: curve_misfit(log, builtin_curves(chemistry)))


def _conditions(
    circuit: secm.Circuit, capacity_ah: float, temp_c: float, cutoff_v: float
) -> Conditions:
    drop_v = float(np.interp(0.5, circuit.soc, secm.pulse_resistance(circuit, temp_c)))
    usable_ah = {
        rate_c: capacity_ah * secm.usable_share(circuit, rate_c, temp_c, cutoff_v)
        for rate_c in CAPACITY_RATES_C
    }
    return Conditions(temp_c, drop_v / capacity_ah, usable_ah)
