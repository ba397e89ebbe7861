"""The circuit that a pack's filter runs, and its form in a profile."""

from functools import lru_cache

import numpy as np

from packwatch.health.cells.cell_model import MOST_CACHED_MODELS, CellModel
from packwatch.methods.secm import DISCHARGE, FIRST_RC, Circuit
from packwatch.telemetry.calibration import CircuitAtTemperature, CircuitTable

# Where no circuit was identified: volts per C at half charge, for the discharge, charge and
# charge-transfer resistances and each RC branch. They are only a start; the filter scales them.
TYPICAL_V_PER_C = np.array([0.12, 0.12, 0.0, 0.03, 0.04])
# Of those two RC branches: the part of a sag that follows a step, and the part that creeps on.
TYPICAL_TIME_CONSTANTS_S = np.array([25.0, 120.0])
# The built-in hysteresis comes from slow tests, whose gap also holds some polarisation.
LASTING_HYSTERESIS_SHARE = 0.5
# Enough for 0.01 mV, which is finer than a bench measures.
DIGITS = 5


@lru_cache(maxsize=MOST_CACHED_MODELS)
def circuit_of(model: CellModel) -> Circuit:
    """The profile's identified circuit, or else one made from the model's curves."""
    if model.profile.circuit is not None:
        return from_table(model.profile.circuit)
    curves = model.curves
    hysteresis_v = curves.hysteresis_v * LASTING_HYSTERESIS_SHARE * (model.chemistry == "lfp")
    resistances = np.outer(TYPICAL_V_PER_C, curves.resistance_ratio)
    tables = np.vstack([curves.ocv_v, hysteresis_v, resistances])
    return Circuit(
        curves.soc, np.array([25.0]), tables[None], TYPICAL_TIME_CONSTANTS_S, curves.activation_k
    )


def from_table(table: CircuitTable) -> Circuit:
    tables = np.array([at.rows() for at in table.at])
    tables[:, DISCHARGE:] *= table.capacity_ah
    return Circuit(
        soc=np.array(table.soc),
        temps_c=np.array([at.temp_c for at in table.at]),
        tables=tables,
        time_constants_s=np.array(table.time_constants_s),
        activation_k=table.activation_k,
        self_discharge_per_s=table.self_discharge_per_day / 86400,
        charge_efficiency=table.charge_efficiency,
        core_heating_k=table.core_heating_k,
    )


def to_table(circuit: Circuit, capacity_ah: float) -> CircuitTable:
    """An identified circuit, in ohms of a cell of this capacity, rounded for people to read."""
    at = []
    for temp_c, tables in zip(circuit.temps_c, circuit.tables, strict=True):
        volts = tables[:DISCHARGE].round(DIGITS).tolist()
        ohms = [[float(f"{r:.{DIGITS}g}") for r in row] for row in tables[DISCHARGE:] / capacity_ah]
        discharge, charge, transfer = ohms[: FIRST_RC - DISCHARGE]
        at.append(
            CircuitAtTemperature(
                temp_c=temp_c,
                ocv_v=volts[0],
                hysteresis_v=volts[1],
                discharge_ohm=discharge,
                charge_ohm=charge,
                transfer_ohm=transfer,
                rc_ohm=ohms[FIRST_RC - DISCHARGE :],
            )
        )
    return CircuitTable(
        capacity_ah=float(f"{capacity_ah:.{DIGITS}g}"),
        activation_k=circuit.activation_k,
        core_heating_k=circuit.core_heating_k,
        time_constants_s=circuit.time_constants_s.tolist(),
        soc=circuit.soc.tolist(),
        at=at,
    )
