"""Frames that do not have their pack's number of cells: what is kept of them, and when the pack
is taken to have changed."""

from dataclasses import dataclass

import numpy as np

from packwatch.telemetry.readings import (
    EXTREMES_ONLY,
    NO_VOLTAGE,
    VOLT_STEP,
    ZERO_V,
    Records,
    record_dtype,
    shape_of,
    volts_of,
)

_LASTING_FRAMES, _LASTING_MS = 30, 1_800_000
_LONGEST_STEP_MS, _FORGOTTEN_MS = 600_000, 86_400_000
# Enough, where the other count has the better claim already.
FEW_FRAMES = 5


@dataclass(slots=True)
class OddRun:
    """Frames in a row that have one other cell count. Frames of extremes do not interrupt it."""

    frames: int = 0
    lasted_ms: int = 0
    last_ms: int = 0

    def add(self, time_ms: int) -> None:
        step_ms = time_ms - self.last_ms
        if step_ms > _FORGOTTEN_MS:
            self.frames = self.lasted_ms = step_ms = 0
        self.frames += 1
        self.lasted_ms += min(max(step_ms, 0), _LONGEST_STEP_MS)
        self.last_ms = max(time_ms, self.last_ms)

    @property
    def lasting(self) -> bool:
        return self.frames >= _LASTING_FRAMES and self.lasted_ms >= _LASTING_MS


def recast(records: Records, cell_count: int) -> Records:
    """Frames of cells as frames of extremes; or those as frames in which no cell was read."""
    cast = np.zeros(len(records), record_dtype(cell_count, shape_of(records)[1]))
    for name in ("time_ms", "current_a", "soc_percent", "flags", "probes"):
        cast[name] = records[name]
    cast["cells"] = NO_VOLTAGE
    if cell_count == EXTREMES_ONLY:
        cells_v = volts_of(records["cells"])
        cells_v[cells_v < ZERO_V] = np.nan
        ends_v = np.column_stack([np.fmax.reduce(cells_v, 1), np.fmin.reduce(cells_v, 1)])
        cast["cells"] = np.nan_to_num(np.rint(ends_v / VOLT_STEP), nan=NO_VOLTAGE)
        cast["pack_v"] = cells_v.sum(axis=1)
    return cast
