"""Tables of capacity histories: for `packwatch reliability`, and as a profile's reference."""

from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import Field

from packwatch.telemetry.calibration import Table
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.readings import Floats

CLOCKS = ("cycle", "day")
FEWEST_MEASUREMENTS = 4
FIRST_SOH_RANGE = (0.5, 1.5)


class Histories(NamedTuple):
    clock: str  # the unit of time, one of CLOCKS
    cells: dict[str, tuple[Floats, Floats]]  # rising times and capacities, in the file's order
    unusable_rows: int


def read_history_table(path: Path) -> Histories:
    """Raises `BadInput`."""
    # The file readers import the profile.
    from packwatch.logs.table import read_columns

    columns = read_columns(path, ("cell",), ("capacity_ah", *CLOCKS), text=("cell",))
    clock = next((name for name in CLOCKS if name in columns), None)
    if clock is None or "capacity_ah" not in columns:
        raise BadInput(f"{path}: it needs the columns cell, capacity_ah, and cycle or day")
    usable = np.isfinite(columns[clock]) & (columns["capacity_ah"] > 0)
    cell, time, capacity_ah = (columns[name][usable] for name in ("cell", clock, "capacity_ah"))
    order = np.lexsort((time, cell))
    groups = np.split(order, np.flatnonzero(cell[order][1:] != cell[order][:-1]) + 1)
    cells = {
        str(cell[rows[0]]): (time[rows], capacity_ah[rows])
        for rows in sorted(filter(len, groups), key=np.min)
    }
    return Histories(clock, cells, int((~usable).sum()))


class LifeTable(Table):
    """Histories of like cells or packs, which teach a pack's remaining life."""

    histories: Path = Field(description="A table of cell, capacity_ah, and cycle or day.")
    rated_capacity_ah: float | None = Field(
        None, gt=0, description="Of the table's cells. By default, their median first capacity."
    )

    @cached_property
    def soh(self) -> Histories:
        """The table with SOH for capacity, read once. Raises `BadInput`."""
        table = read_history_table(self.histories)
        cells = {}
        for name, (time, capacity_ah) in table.cells.items():
            times, repeat = np.unique(time, return_inverse=True)
            if len(times) >= FEWEST_MEASUREMENTS:
                cells[name] = times, np.bincount(repeat, capacity_ah) / np.bincount(repeat)
        if not cells:
            raise BadInput(f"{self.histories}: no cell has {FEWEST_MEASUREMENTS} measurements")
        first_ah = np.array([capacity_ah[0] for _, capacity_ah in cells.values()])
        rated_ah = self.rated_capacity_ah or float(np.median(first_ah))
        least, most = FIRST_SOH_RANGE
        if first_ah.min() < least * rated_ah or first_ah.max() > most * rated_ah:
            raise BadInput(
                f"{self.histories}: the cells start at {first_ah.min():.4g} to "
                f"{first_ah.max():.4g} Ah, so they are not all of a type rated {rated_ah:.4g} Ah"
            )
        return table._replace(cells={n: (t, ah / rated_ah) for n, (t, ah) in cells.items()})
