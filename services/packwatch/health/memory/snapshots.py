"""Snapshots: all cells' voltages at the calmest moments of a window."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from packwatch.health.memory.robust import middle, middle_of_rows
from packwatch.health.memory.rows import DAY_S, HOUR_S, Flags, Halves, Rows, no_floats, no_halves
from packwatch.health.memory.signals import IDLE_C_RATE, REST_C_RATE, Signals
from packwatch.telemetry.readings import Floats

# A snapshot averages frames over at most this long, so that it has one state of charge.
LONGEST_S = 240.0
# A pack whose centre moves less than this between frames is not being scanned mid-step.
STILL_V = 0.004
# Lights and fans may draw this much on waking, and the voltage still shows the rest before.
WAKING_C_RATE = 0.12
# Readings are averaged to beat their rounding, but only this far from their median.
AVERAGED_V = 0.003

MOST_SNAPSHOTS = 140
FEWEST_SNAPSHOTS, SPARED_NEWEST = 40, 12
HORIZON_S = 30 * DAY_S
SETTLED_S = 1200.0
# In thinning, these two make a snapshot equally new, and a telling one counts this many times.
NOVEL_V, NOVEL_S, TELLING_WORTH = 0.03, 4 * HOUR_S, 8.0


@dataclass(frozen=True, eq=False)
class Snapshots(Rows):
    centre_v: Floats = field(default_factory=no_floats)
    current_a: Floats = field(default_factory=no_floats)
    charge_ah: Floats = field(default_factory=no_floats)  # since its window began
    loaded_s: Floats = field(default_factory=no_floats)  # the last load in its window, or -inf
    frames: Floats = field(default_factory=no_floats)
    noise_v: Floats = field(default_factory=no_floats)  # standard error of each deviation
    deviation_v: Halves = field(default_factory=no_halves)  # (snapshots, cells)

    def thinned(self, telling: Flags) -> Self:
        """At most `MOST_SNAPSHOTS`, keeping the recent, the `telling` and the unlike."""
        recent = int(np.searchsorted(self.time_s, self.time_s[-1] - HORIZON_S))
        first = min(recent, max(len(self) - FEWEST_SNAPSHOTS, 0))
        kept = np.arange(first, len(self))
        worth = np.where(telling, TELLING_WORTH, 1.0)
        while len(kept) > MOST_SNAPSHOTS:
            time_s, earlier, later = self.time_s[kept], kept[:-1], kept[1:]
            unlike = np.abs(np.diff(self.centre_v[kept])) / NOVEL_V + np.diff(time_s) / NOVEL_S
            # Of the two neighbours that are most alike, the lesser goes.
            lesser = np.where(worth[later] < worth[earlier], later, earlier)
            loss = np.minimum(unlike, 1.0) * worth[lesser] / (time_s[-1] - time_s[1:] + DAY_S)
            kept = kept[kept != lesser[np.argmin(loss[:-SPARED_NEWEST])]]
        return self if len(kept) == len(self) else self[kept]


def take_snapshots(signals: Signals, after_silence: bool) -> Snapshots:
    """One of the pack as it woke, if it did, and one of its last calm moment."""
    time_s, load = signals.time_s, np.abs(signals.current_a) / signals.hour_current_a
    still = np.concatenate([[True], np.abs(np.diff(signals.centre_v)) <= STILL_V])
    if signals.has_current:
        calm = still & (load <= IDLE_C_RATE)
        steady = np.abs(signals.current_a - signals.current_a[0]) / signals.hour_current_a
        waking = still & (steady <= REST_C_RATE) & (load <= WAKING_C_RATE)
        loaded = load > REST_C_RATE
    else:
        calm, loaded = still, np.ones_like(still)
        waking = still & (np.abs(signals.centre_v - signals.centre_v[0]) <= STILL_V)
    waking = np.logical_and.accumulate(waking) & after_silence & (time_s <= time_s[0] + LONGEST_S)

    snapshots = _snapshot(signals, waking, -np.inf) if waking.any() else Snapshots()
    if waking.all():
        return snapshots
    chosen = calm & ~waking
    if not chosen.any():
        chosen = ~waking
    last_s = time_s[chosen][-1]
    chosen &= time_s >= last_s - LONGEST_S
    loaded_s = time_s[loaded & (time_s <= last_s)].max(initial=-np.inf)
    return snapshots.with_rows(_snapshot(signals, chosen, loaded_s))


def _snapshot(signals: Signals, frames: Flags, loaded_s: float) -> Snapshots:
    deviation_v = signals.deviation_v[frames]
    median_v = middle_of_rows(deviation_v.T)
    apart_v = deviation_v - median_v
    read, count = ~np.isnan(apart_v), len(deviation_v)
    near_v = np.where(read, apart_v, 0.0).clip(-AVERAGED_V, AVERAGED_V)
    mean_v = median_v + near_v.sum(axis=0) / np.maximum(read.sum(axis=0), 1)
    # A frame or two cannot show their own noise: they are taken to have a millivolt of it.
    squares_v2 = np.square(apart_v[read]).clip(max=0.03**2).sum() / max(read.any(axis=0).sum(), 1)
    frame_noise_v2 = (squares_v2 + 2 * 0.001**2) / (count + 1)
    time_s = signals.time_s[frames]
    shift_v = middle(mean_v)
    return Snapshots.single(
        time_s=time_s[0] + (time_s - time_s[0]).sum() / count,
        centre_v=signals.centre_v[frames].sum() / count + shift_v,
        current_a=signals.current_a[frames].sum() / count,
        charge_ah=np.nan_to_num(signals.charge_ah[frames].sum() / count),
        loaded_s=loaded_s,
        frames=float(count),
        noise_v=np.sqrt(frame_noise_v2 / count),
        deviation_v=(mean_v - shift_v).astype(np.float16),
    )
