"""What-if discharges of a pack: as it is, balanced, uniform, new, or with cells replaced."""

from dataclasses import dataclass

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.figures.series import balance, discharge_of, fill_gaps, is_known, one_c_a
from packwatch.methods.curves import Floats
from packwatch.methods.eue import Cells, Discharge

# Slow enough that a loss is the cells' inconsistency, and not the heat that every pack makes.
FAIR_C_RATE = 0.1


@dataclass(frozen=True, eq=False)
class SlowDischarge:
    cells: Cells  # with no gaps
    discharge: Discharge
    current_a: float

    def kwh(self, cells: Cells) -> float:
        return float(self.discharge.energy_wh(cells, self.current_a)) / 1000

    def deliverable_ah(self, cells: Cells) -> Floats:
        return self.discharge.deliverable_ah(cells, self.current_a)


def slow_discharge(measured: Cells, model: CellModel) -> SlowDischarge | None:
    """None unless capacity and state of charge are known.

    At this rate resistance costs well under 1% in a sound cell, so it is left out if unknown.
    """
    if not (is_known(measured.capacity_ah) and is_known(measured.soc_at_full)):
        return None
    if not is_known(measured.resistance_ohm):
        measured = measured._replace(resistance_ohm=np.zeros_like(measured.capacity_ah))
    cells = Cells(*map(fill_gaps, measured))
    return SlowDischarge(cells, discharge_of(cells, model), FAIR_C_RATE * one_c_a(cells, model))


def uniform(cells: Cells) -> Cells:
    """A balanced pack of mean cells: the same total capacity, with no inconsistency."""
    return Cells(*(np.full_like(values, values.mean()) for values in balance(cells)))


def with_median_cells(cells: Cells, indices: list[int]) -> Cells:
    """The pack with these cells swapped for its median cell."""
    swapped = np.isin(np.arange(len(cells.capacity_ah)), indices)
    return Cells(*(np.where(swapped, np.median(values), values) for values in cells))
