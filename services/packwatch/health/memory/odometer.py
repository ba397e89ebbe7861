"""How much of a pack's life has been seen: the hours, and the charge that moved in them."""

from dataclasses import dataclass

import numpy as np

from packwatch.health.memory.rows import HOUR_S, changes
from packwatch.telemetry.readings import Readings


@dataclass(frozen=True, slots=True)
class Odometer:
    """Sums over windows, so their order does not matter."""

    logged_h: float = 0.0
    moved_ah: float | None = None  # in and out together; None until a current has been read

    @classmethod
    def of(cls, window: Readings) -> "Odometer":
        read = ~np.isnan(window.current_a)
        size_a, time_h = np.abs(window.current_a[read]), window.time_s[read] / HOUR_S
        moved_ah = float((size_a[1:] + size_a[:-1]) @ changes(time_h)) / 2 if len(time_h) else None
        return cls(float(window.time_s[-1] - window.time_s[0]) / HOUR_S, moved_ah)

    def __add__(self, other: "Odometer") -> "Odometer":
        moved_ah = [ah for ah in (self.moved_ah, other.moved_ah) if ah is not None]
        return Odometer(self.logged_h + other.logged_h, sum(moved_ah) if moved_ah else None)

    def full_cycles(self, rated_ah: float | None) -> float | None:
        return self.moved_ah / (2 * rated_ah) if rated_ah and self.moved_ah is not None else None
