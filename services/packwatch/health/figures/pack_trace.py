"""A window seen as one average cell: what the whole-pack methods work on."""

from dataclasses import dataclass

import numpy as np

from packwatch.health.memory.robust import middle_half
from packwatch.health.memory.signals import mean_cell_v
from packwatch.telemetry.readings import ZERO_V, Floats, Readings

# With fewer of its cells read than this, a frame's mean is not the pack's.
MIN_SHARE_READ = 0.9


@dataclass(frozen=True, slots=True)
class PackTrace:
    """The frames that have a current and nearly all voltages; never empty."""

    time_s: Floats
    current_a: Floats  # positive on discharge
    voltage_v: Floats  # mean of the cells
    temp_c: float | None  # typical of the window

    def after(self, time_s: float | None) -> "PackTrace | None":
        """The frames later than `time_s`, if there are any."""
        if time_s is None or self.time_s[0] > time_s:
            return self
        new = self.time_s > time_s
        if not new.any():
            return None
        return PackTrace(self.time_s[new], self.current_a[new], self.voltage_v[new], self.temp_c)


def pack_trace(
    window: Readings, current_sign: float, series_cells: int | None = None
) -> PackTrace | None:
    """None when no frame of the window has both current and voltages."""
    cells_v = window.cells_v
    usable = np.isfinite(window.current_a)
    if window.pack_v is not None:
        voltage_v = mean_cell_v(window, series_cells)
        usable &= np.isfinite(voltage_v)
    elif cells_v.min() > ZERO_V:
        voltage_v = cells_v.mean(axis=1)
    else:
        read = cells_v > ZERO_V
        count = read.sum(axis=1)
        voltage_v = np.where(read, cells_v, 0).sum(axis=1) / np.maximum(count, 1)
        usable &= count >= max(MIN_SHARE_READ * count.max(), 1)
    if not usable.any():
        return None
    current_a = current_sign * window.current_a[usable]
    return PackTrace(window.time_s[usable], current_a, voltage_v[usable], _typical(window.temps_c))


def _typical(temps_c: Floats) -> float | None:
    """The mean of the middle half of a sample of the readings, so that one bad probe is ignored."""
    sample = middle_half(temps_c[:: len(temps_c) // 8 + 1])
    return float(sample.mean()) if len(sample) else None
