"""Which channels the watch can see, and for how long it has not seen the others."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from packwatch.health.alert import Evidence
from packwatch.health.memory.rows import Flags, no_floats
from packwatch.health.watch.terms import Breach
from packwatch.telemetry.readings import ZERO_V, Floats

# A slot is in use once it has shown a reading this often.
IN_USE = 3
# Cells. It bounds the search for a spare slot that recurs in every module.
_LARGEST_MODULE = 32


@dataclass(slots=True)
class Sight:
    """A group of like channels. Times are by the watch's clock."""

    times_seen: NDArray[np.uint8] = field(default_factory=lambda: np.zeros(0, np.uint8))
    seen_s: Floats = field(default_factory=no_floats)
    garbled: Flags = field(default_factory=lambda: np.zeros(0, np.bool_))  # since `seen_s`
    ignored: list[int] = field(default_factory=list)  # by the configuration

    @property
    def never_read(self) -> Flags:
        return self.times_seen < IN_USE

    def fit(self, count: int, clock_s: float) -> None:
        """Make room for this many channels."""
        if (more := count - len(self.seen_s)) > 0:
            self.times_seen = np.pad(self.times_seen, (0, max(count - len(self.times_seen), 0)))
            self.seen_s = np.append(self.seen_s, np.full(more, clock_s))
            self.garbled = np.pad(self.garbled, (0, more))

    def count(self, readings: Floats, zero_is_empty: bool) -> Flags | None:
        """Count frames of shape (frames, channels). Returns the zeros of slots not yet in use."""
        times_seen = self.times_seen[: readings.shape[1]]
        if not np.count_nonzero(times_seen < IN_USE):
            return None
        zero = (readings < ZERO_V) & zero_is_empty
        seen = times_seen + np.cumsum(~zero & ~np.isnan(readings), axis=0)
        times_seen[:] = np.minimum(seen[-1], IN_USE)
        empty: Flags = zero & (seen < IN_USE)
        return empty

    def take(self, believed: Floats, sent: NDArray[np.integer], null: int, clock_s: Floats) -> None:
        """`sent` holds the same frames as they were packed, with `null` for no reading."""
        count, last_unread = believed.shape[1], np.isnan(believed[-1])
        if not np.count_nonzero(last_unread):
            self.seen_s[:count], self.garbled[:count] = clock_s[-1], False
            return
        frames = np.arange(1, len(believed) + 1)[:, None]
        last = (frames * ~np.isnan(believed)).max(axis=0)
        np.copyto(self.seen_s[:count], clock_s[last - 1], where=last > 0)
        self.garbled[:count] &= last == 0
        self.garbled[:count] |= ((sent != null) & (frames > last)).any(axis=0)

    def excuse(self, clock_s: float) -> None:
        """A frame of another shape has shown the pack, so the channels last seen are not lost."""
        self.seen_s[self.seen_s == self.seen_s.max()] = clock_s

    def due_s(self, after_s: float) -> float:
        return self.seen_s.item(self.seen_s.argmin()) + after_s if len(self.seen_s) else math.inf

    def review(
        self, clock_s: float, after_s: float, first: int, gaps_are_usual: bool
    ) -> list[Breach]:
        """The channels that have now been unread for `after_s`; and again after each such time."""
        if self.due_s(after_s) > clock_s:
            return []
        lost = self.seen_s + after_s <= clock_s
        self.seen_s[lost] = clock_s
        lost &= ~self.unused(gaps_are_usual)
        if not lost.any():
            return []
        pattern = "out_of_range" if self.garbled[lost].any() else "dropout"
        evidence: Evidence = {"pattern": pattern, "all": bool((lost | self.never_read).all())}
        channels = tuple((first + np.flatnonzero(lost)).tolist())
        return [Breach("sensor_fault", "warning", channels, evidence)]

    def unused(self, gaps_are_usual: bool) -> Flags:
        """The channels of which no reading is expected."""
        return self._spare(gaps_are_usual) | np.isin(np.arange(len(self.seen_s)), self.ignored)

    def _spare(self, gaps_are_usual: bool) -> Flags:
        """The channels that were never read and lie where spare slots do: at an end of the list,
        or at the same place in every module. With `gaps_are_usual`, also any never sent."""
        never = self.never_read[: len(self.seen_s)]
        if never.all():
            return ~never
        for size in range(2, min(len(never) // 2, _LARGEST_MODULE) + 1):
            if len(never) % size == 0 and (never.reshape(-1, size) == never[:size]).all():
                return never
        spare = never & ~self.garbled & gaps_are_usual
        leading, trailing = int(np.argmin(never)), int(np.argmin(never[::-1]))
        spare[:leading] |= leading > 1 and gaps_are_usual
        spare[len(never) - trailing :] |= trailing > 1 or not self.garbled[-1]
        return spare
