"""A gateway that has lost the BMS may go on sending its last reading, with new timestamps."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from packwatch.telemetry.readings import Records

# No pack carries current this long without one reading changing. At rest it may.
FROZEN_AFTER_MS = 300_000
# A smaller current may be the sensor's offset.
MIN_CURRENT_A = 1.0
_TIME_BYTES = 8


@dataclass(slots=True)
class FrozenFeed:
    """Remembers the last reading, so that a run of repeats is seen across windows."""

    reading: bytes = b""
    since_ms: int = 0
    dropped: int = 0

    def live(self, records: Records) -> NDArray[np.bool_]:
        """Which of these frames, in order of time, do more than repeat a cached reading."""
        readings = np.ndarray(
            len(records),
            f"S{records.itemsize - _TIME_BYTES}",
            records,
            _TIME_BYTES,
            records.strides,
        )
        times_ms = records["time_ms"]
        repeats = np.empty(len(records), np.bool_)
        repeats[0] = times_ms[0] > self.since_ms and readings[:1].tobytes() == self.reading
        repeats[1:] = readings[1:] == readings[:-1]
        starts_ms = np.concatenate(([self.since_ms], times_ms[~repeats]))
        if times_ms[-1] > self.since_ms:
            self.reading, self.since_ms = readings[-1:].tobytes(), int(starts_ms[-1])
        if len(starts_ms) > len(records):
            return ~repeats
        repeats_loaded = repeats & (abs(records["current_a"]) >= MIN_CURRENT_A)
        if not repeats_loaded.any():
            return ~repeats_loaded
        run = np.cumsum(~repeats)
        long_runs = run[times_ms - starts_ms[run] >= FROZEN_AFTER_MS]
        frozen: NDArray[np.bool_] = repeats_loaded & np.isin(run, long_runs)
        self.dropped += int(frozen.sum())
        return ~frozen
