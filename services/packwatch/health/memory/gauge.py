"""The BMS's own SOC against the charge counted, as daily sums."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from packwatch.health.memory.rows import (
    DAY_S,
    Flags,
    Rows,
    changes,
    no_flags,
    no_floats,
    running_sum,
)
from packwatch.health.memory.signals import Signals
from packwatch.telemetry.readings import Floats

# Two rows a day, for as long as points are kept.
MOST_ROWS = 60
# In a steady window, such as a charge, the current has at most this share of itself in steps.
STEADY_SHARE = 0.1
# A step of more than this, beyond thrice the charge that passed, is the BMS changing its mind.
SNAP_SOC = 0.015
# This near an end of its scale, a gauge waits for the voltage, whatever charge passes.
WAITING_SOC = 0.035


@dataclass(frozen=True, eq=False)
class Gauge(Rows):
    """A row for each day's steady windows, and one for its others. Snaps are left out."""

    moved_soc: Floats = field(default_factory=no_floats)  # as the current, as sent, was positive
    charge_ah: Floats = field(default_factory=no_floats)  # in either direction
    steady: Flags = field(default_factory=no_flags)
    lowest_soc: Floats = field(default_factory=no_floats)
    highest_soc: Floats = field(default_factory=no_floats)

    def with_window(self, signals: Signals) -> Self:
        if not signals.has_current:
            return self
        known = ~np.isnan(signals.gauge_soc)
        soc, steps_ah = signals.gauge_soc[known], changes(signals.charge_ah[known])
        steps = changes(soc)
        sound = np.abs(steps) <= SNAP_SOC + 3 * np.abs(steps_ah) / signals.hour_current_a
        sound &= np.abs(soc[:-1] - 0.5) < 0.5 - WAITING_SOC
        counted_ah = running_sum(steps_ah * sound)
        if not (charge_ah := float(counted_ah.max() - counted_ah.min())):
            return self
        # A gauge moves in whole points, so a line through all frames beats the first and the last.
        counted_ah -= counted_ah.sum() / len(counted_ah)
        moved_soc = (
            charge_ah * (counted_ah @ running_sum(steps * sound)) / (counted_ah @ counted_ah)
        )
        current_a = signals.current_a
        steady = bool(np.abs(changes(current_a)).sum() <= STEADY_SHARE * np.abs(current_a).sum())
        time_s = signals.time_s[0] // DAY_S * DAY_S + steady
        row = int(self.time_s.searchsorted(time_s))
        if row == len(self) or self.time_s[row] != time_s:
            new = self.single(
                time_s=time_s,
                moved_soc=moved_soc,
                charge_ah=charge_ah,
                steady=steady,
                lowest_soc=soc.min(),
                highest_soc=soc.max(),
            )
            return self.with_rows(new)[-MOST_ROWS:]
        sums = self[np.arange(len(self))]
        sums.moved_soc[row] += moved_soc
        sums.charge_ah[row] += charge_ah
        sums.lowest_soc[row] = soc.min(initial=sums.lowest_soc[row])
        sums.highest_soc[row] = soc.max(initial=sums.highest_soc[row])
        return sums
