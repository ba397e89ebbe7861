"""From per-cell estimates to the series string that energy is computed on."""

from functools import lru_cache

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.estimates import CellEstimates
from packwatch.methods.curves import Curves, Floats
from packwatch.methods.eue import Cells, CutoffSurface, Discharge

# A quantity counts as known for the pack when this share of the cells have it.
KNOWN_SHARE = 0.75

_WORDS = {
    "capacity_ah": "capacity",
    "resistance_ohm": "resistance",
    "soc_at_full": "state of charge at full",
}


def measured_cells(estimates: CellEstimates) -> Cells:
    """The estimates' values within their physical bounds, NaN where unknown."""
    capacity_ah = estimates.capacity_ah.value
    return Cells(
        np.where(capacity_ah > 0, capacity_ah, np.nan),
        np.maximum(estimates.resistance_ohm.value, 0.0),
        estimates.soc_at_full.value.clip(0.0, 1.0),
    )


def is_known(values: Floats) -> bool:
    return bool(np.count_nonzero(np.isfinite(values)) >= max(KNOWN_SHARE * len(values), 1))


def why_no_eue(cells: Cells) -> str | None:
    """The reason that EUE cannot be computed for these cells, if there is one."""
    lacking = [_WORDS[name] for name, values in cells._asdict().items() if not is_known(values)]
    if not lacking:
        return None
    return f"needs the {' and '.join(lacking)} of at least {KNOWN_SHARE:.0%} of the cells"


def fill_gaps(values: Floats) -> Floats:
    """Let the median cell stand in for the few that have no estimate."""
    known = np.isfinite(values)
    return values if known.all() else np.where(known, values, np.median(values[known]))


def describe_gaps(cells: Cells) -> str | None:
    """A sentence naming the cells for which the median stands in, if there are any."""
    gaps = {
        int(index) + 1
        for values in cells
        if is_known(values)
        for index in np.flatnonzero(~np.isfinite(values))
    }
    if not gaps:
        return None
    return f"Energy figures take the pack's median for what is unknown of {name_cells(gaps)}."


def name_cells(numbers: set[int] | list[int]) -> str:
    *others, last = sorted(numbers)
    return f"cells {', '.join(map(str, others))} and {last}" if others else f"cell {last}"


def balance(cells: Cells) -> Cells:
    """Every cell as full as the fullest, which is the one that ends a charge."""
    return cells._replace(soc_at_full=np.full_like(cells.soc_at_full, cells.soc_at_full.max()))


def one_c_a(cells: Cells, model: CellModel) -> float:
    """The current called 1C: from the rated capacity, or else from the cells' mean."""
    return model.rated_capacity_ah or float(cells.capacity_ah.mean())


def discharge_of(cells: Cells, model: CellModel) -> Discharge:
    table = model.profile.cutoff_surface
    if table is None:
        return _plain_discharge(model.curves)
    current_a = np.array(table.c_rate) * one_c_a(cells, model)
    surface = CutoffSurface(current_a, np.array(table.resistance_ohm), np.array(table.ocv_v))
    return Discharge(model.curves, surface)


@lru_cache(maxsize=32)
def _plain_discharge(curves: Curves) -> Discharge:
    return Discharge(curves)
