"""The simulated cell types.

They are deliberately not the built-in curves: an estimator graded on its own tables cannot fail.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np
from scipy.interpolate import PchipInterpolator

from packwatch.telemetry.readings import Floats

SimulatedChemistry = Literal["nmc", "lfp"]

# A cell's surface runs past empty and full under load, so the tables do too.
_SOC_GRID = np.linspace(-0.1, 1.1, 2401)


@dataclass(frozen=True, eq=False)
class CellType:
    ocv_table_v: Floats
    hysteresis_table_v: Floats  # half the gap between the branches
    hysteresis_rate: float  # e-foldings per capacity passed
    diffusion_s: float  # the surface leads the bulk by this many seconds of steady current
    charge_limit_v: float
    voltage_min_v: float
    voltage_max_v: float

    def ocv_v(self, soc: Floats) -> Floats:
        return np.interp(soc, _SOC_GRID, self.ocv_table_v)

    def hysteresis_v(self, soc: Floats) -> Floats:
        return np.interp(soc, _SOC_GRID, self.hysteresis_table_v)


def _table(volts_by_percent: dict[float, float]) -> Floats:
    curve = PchipInterpolator(np.array(list(volts_by_percent)) / 100, [*volts_by_percent.values()])
    return np.asarray(curve(_SOC_GRID), np.float64)


# fmt: off
CELL_TYPES: dict[SimulatedChemistry, CellType] = {
    "nmc": CellType(
        ocv_table_v=_table({
            -10: 1.0, 0: 2.8, 2: 3.13, 5: 3.31, 10: 3.42, 15: 3.47, 20: 3.52, 30: 3.595,
            40: 3.65, 50: 3.72, 60: 3.825, 70: 3.92, 80: 4.02, 85: 4.062, 90: 4.09, 95: 4.128,
            100: 4.2, 110: 4.5,
        }),
        hysteresis_table_v=_table({-10: 0.012, 10: 0.009, 30: 0.004, 60: 0.003, 110: 0.001}),
        hysteresis_rate=25.0,
        diffusion_s=200.0,
        charge_limit_v=4.19,
        voltage_min_v=2.7,
        voltage_max_v=4.25,
    ),
    "lfp": CellType(
        ocv_table_v=_table({
            -10: 1.0, 0: 2.5, 2: 2.88, 5: 3.07, 8: 3.17, 10: 3.198, 15: 3.217, 20: 3.243,
            30: 3.279, 35: 3.289, 40: 3.292, 50: 3.295, 57: 3.299, 62: 3.312, 67: 3.328,
            75: 3.332, 85: 3.335, 94: 3.339, 97: 3.35, 98.5: 3.385, 99.5: 3.47, 100: 3.56,
            101: 3.8, 110: 4.6,
        }),
        hysteresis_table_v=_table({-10: 0.02, 10: 0.016, 28: 0.021, 45: 0.012, 65: 0.015,
                                   85: 0.009, 110: 0.007}),
        hysteresis_rate=12.0,
        diffusion_s=110.0,
        charge_limit_v=3.58,
        voltage_min_v=2.4,
        voltage_max_v=3.65,
    ),
}
# fmt: on
_LOW_NICKEL_V = _table(
    {
        -10: 1.0,
        0: 3.0,
        2: 3.27,
        5: 3.42,
        10: 3.475,
        20: 3.56,
        30: 3.615,
        40: 3.645,
        50: 3.685,
        60: 3.765,
        70: 3.865,
        80: 3.965,
        90: 4.075,
        100: 4.2,
        110: 4.45,
    }
)  # fmt: skip


@lru_cache(maxsize=64)
def cell_type(chemistry: SimulatedChemistry, make: int) -> CellType:
    """Make 0 is the type above. Any other has its features elsewhere, and its voltages too.

    An NMC make also lies anywhere between that type and one with less nickel.
    """
    plain, rng = CELL_TYPES[chemistry], np.random.default_rng(make)
    if not make:
        return plain
    inside, waves = _SOC_GRID.clip(0, 1), np.array([1.0, 2.0, 3.0])
    moved = rng.normal(0, 0.04 / waves**2) @ np.sin(np.pi * np.outer(waves, inside))
    volts = plain.ocv_table_v
    if chemistry == "nmc":
        volts = volts + rng.uniform() * (_LOW_NICKEL_V - volts)
    volts = np.interp(_SOC_GRID + moved, _SOC_GRID, volts)
    return replace(plain, ocv_table_v=volts + rng.normal(0, 0.01))
