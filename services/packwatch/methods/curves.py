"""A cell type's voltage and resistance against state of charge."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
_CACHED_NUMBERS = 12_000


@dataclass(frozen=True, eq=False)
class Curves:
    """Tables on one grid of SOC, shared by all cells of a pack."""

    soc: Floats  # rising, from 0 to 1
    ocv_v: Floats  # f(SOC), strictly rising; midway between the charge and discharge branches
    resistance_ratio: Floats  # g(SOC): 10 s resistance over its value at half charge
    hysteresis_v: Floats  # half the gap between the branches at rest
    activation_k: float  # R(T) = R(25 °C) · exp(activation_k · (1/T − 1/298.15 K))
    voltage_min_v: float  # discharge cut-off
    voltage_max_v: float  # the highest voltage that a sound cell should see

    def ocv(self, soc: Floats) -> Floats:
        return np.interp(soc, self.soc, self.ocv_v)

    def soc_at(self, ocv_v: Floats) -> Floats:
        return np.interp(ocv_v, self.ocv_v, self.soc)


def in_pieces(rows: int, numbers_per_row: int) -> list[slice]:
    """Slices of so few rows that their arrays stay in the processor's cache."""
    step = max(_CACHED_NUMBERS // numbers_per_row, 1)
    return [slice(start, start + step) for start in range(0, rows, step)]


def on_even_grid(x: Floats, ends: tuple[float, float], *tables: Floats) -> list[Floats]:
    """`np.interp` in each table, with no search: all are at even steps between these ends."""
    steps = len(tables[0]) - 1
    part = (x - ends[0]) * (steps / (ends[1] - ends[0]))
    below = part.clip(0, steps, out=part).astype(np.intp)
    part -= below
    found = []
    for table in tables:
        values = np.append(table[1:] - table[:-1], 0).take(below)
        values *= part
        values += table.take(below)
        found.append(values)
    return found
