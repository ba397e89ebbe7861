"""Frames that do not have their pack's number of cells, and whether they have lasted."""

from dataclasses import dataclass

# Another cell count is no glitch once it has lasted this many frames, and this long.
_LASTING_FRAMES, _LASTING_MS = 30, 1_800_000
# A silence counts for at most the first time towards that, and after the second the run ends.
_LONGEST_STEP_MS, _FORGOTTEN_MS = 600_000, 86_400_000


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
