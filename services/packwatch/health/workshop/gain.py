"""What a repair should win in usable energy, and what it won."""

from collections.abc import Sequence

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.figures.energy import SlowDischarge, slow_discharge, with_median_cells
from packwatch.health.figures.series import balance
from packwatch.health.records import Gain
from packwatch.methods.eue import Cells

_NOT_BEFORE = "The frames from before the work did not show these cells' capacity and charge."
_NOT_YET = "The frames since the work do not yet show these cells' capacity and charge."


def repair_gain(
    before: Cells | None,
    after: Cells | None,
    replaced: Sequence[int],
    balanced: bool,
    model: CellModel,
) -> Gain:
    """From the estimates on either side of the work. `replaced` is numbered from 1.

    Each side is set against a pack of its own median cells. Ageing, and a better estimate of the
    whole pack's capacity, then do not count as a gain or a loss.
    """
    indices = [cell - 1 for cell in replaced]
    if (old := _discharge(before, indices, model)) is None:
        return Gain(unknown=_NOT_BEFORE)
    mended, before_kwh = with_median_cells(old.cells, indices), old.kwh(old.cells)
    mended = _charged(balance(mended) if balanced else mended, old.cells.soc_at_full.max())
    promised_kwh = old.kwh(mended) - before_kwh
    gain = Gain(promised_kwh=promised_kwh, before_kwh=before_kwh)
    if (new := _discharge(after, indices, model)) is None:
        gain.unknown = _NOT_YET
    else:
        gain.gained_kwh = new.kwh(new.cells) * _even_kwh(old) / _even_kwh(new) - before_kwh
    return gain


def _discharge(cells: Cells | None, indices: list[int], model: CellModel) -> SlowDischarge | None:
    """The median must not stand in for a replaced cell: that would be the promise again."""
    if cells is None or max(indices, default=0) >= len(cells.capacity_ah):
        return None
    if np.isnan(cells.capacity_ah[indices] + cells.soc_at_full[indices]).any():
        return None
    return slow_discharge(cells, model)


def _charged(cells: Cells, top_soc: float) -> Cells:
    """If the cell that ended each charge is gone, the others go on to where it stopped."""
    room_ah = ((top_soc - cells.soc_at_full) * cells.capacity_ah).min()
    return cells._replace(soc_at_full=cells.soc_at_full + room_ah / cells.capacity_ah)


def _even_kwh(slow: SlowDischarge) -> float:
    every_cell = list(range(len(slow.cells.capacity_ah)))
    return slow.kwh(with_median_cells(balance(slow.cells), every_cell))
