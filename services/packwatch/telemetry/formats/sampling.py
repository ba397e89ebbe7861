"""Frames from signals that each keep their own times, as VSS data points do.

Each reading of the cells is one frame, which takes the nearest reading of every other signal.
"""

from dataclasses import dataclass, field

from packwatch.telemetry.formats.parts import (
    CELL_EXTREMES,
    LISTED,
    PROBE_EXTREMES,
    STILL_LISTED_S,
    Kind,
    Part,
    Values,
    frame_of,
)
from packwatch.telemetry.frame import Frame

# Vehicles report at least every 30 s, so the nearest current is at most half of that away.
NEAR_S = 15.0
# Temperatures and the state of charge are sent less often, and change slowly.
SLOW_NEAR_S = 120.0
_TEMPERATURES: tuple[Kind, ...] = ("probes", *PROBE_EXTREMES)
_SLOW: tuple[Kind, ...] = ("soc", *_TEMPERATURES)
_OF_EXTREMES: tuple[Kind, ...] = (*CELL_EXTREMES, *PROBE_EXTREMES, "pack_v", "current", "soc")
# Enough for signals that overtake each other on their way.
_READINGS_KEPT = 3

Reading = tuple[float, Values]  # its time, and its values


@dataclass(slots=True)
class Sampler:
    """One pack's signals. It is stored as its fields in order, so new ones go last."""

    pack_id: str
    labels: list[str | None]
    framed_s: float  # when voltages last came, or else when the signals began
    heard_s: float
    listed_s: float | None = None
    cell_count: int = 0
    of_extremes: bool = False  # the last frame was
    recent: dict[Kind, list[Reading]] = field(default_factory=dict)
    open_s: float = 0.0
    open: dict[Kind, Reading] = field(default_factory=dict)  # the frame under way, if any
    unseen_s: float | None = None  # the time of a temperature that is in no frame yet

    def add(self, part: Part) -> list[Frame]:
        """Take one message's signals. Gives the frames that nothing nearer can still come for."""
        time_s, frames = part.timestamp, []
        self.labels = [new or own for own, new in zip(self.labels, part.labels, strict=True)]
        if abs(time_s - self.heard_s) > SLOW_NEAR_S:
            frames, self.framed_s = self.flush(), time_s
        self.heard_s = time_s
        if self._begins_a_frame(part):
            # The extremes came just ahead of the list that they were taken from.
            if "cells" in part.runs and "cells" not in self.open and self._is_near(time_s, "cells"):
                self.open = {}
            frames += self._close()
            self._begin(part)
        for kind, run in part.runs.items():
            reading = time_s, list(run.values)
            if kind != "cells":
                self.recent[kind] = [*self.recent.get(kind, []), reading][-_READINGS_KEPT:]
            if kind in _TEMPERATURES:
                self.unseen_s = time_s
            if self.open:
                self._offer(kind, reading)
        if self.open and (self._is_whole(part.within_s) or time_s - self.open_s > NEAR_S):
            frames += self._close()
        # The probes may go on reporting after a fire has silenced the cells.
        if self.unseen_s == time_s and time_s - self.framed_s > 2 * NEAR_S:
            frames += self.flush()
        return frames

    def flush(self) -> list[Frame]:
        """The frame under way, and one for a temperature that no frame has taken."""
        frames = self._close()
        if self.unseen_s is not None:
            self.open_s = self.unseen_s
            self.open = {"cells": (self.open_s, [None] * self.cell_count)}
            self._offer_recent(_TEMPERATURES)
            frames += self._close()
        return frames

    def _begins_a_frame(self, part: Part) -> bool:
        """Cells do. So does an extreme, unless the frame under way still lacks its own."""
        if "cells" in part.runs:
            return True
        if self.listed_s is not None and abs(part.timestamp - self.listed_s) < STILL_LISTED_S:
            return False
        kinds = [kind for kind in CELL_EXTREMES if kind in part.runs]
        if not (self.open and self._is_near(part.timestamp, "cell_max")):
            return bool(kinds)
        return any(kind in self.open and self.open[kind][0] >= self.open_s for kind in kinds)

    def _begin(self, part: Part) -> None:
        if part.timestamp == self.open_s and bool(self.cell_count) == ("cells" in part.runs):
            self.recent = {}  # a second frame under one time brings its own readings
        self.open_s = self.framed_s = part.timestamp
        self.open = {kind: (self.open_s, list(run.values)) for kind, run in part.runs.items()}
        self.cell_count = part.runs["cells"].total if "cells" in part.runs else 0
        if self.cell_count:
            self.listed_s = part.timestamp
        # An older extreme belongs to the frame before.
        self._offer_recent(tuple(kind for kind in self.recent if kind not in CELL_EXTREMES))

    def _is_near(self, time_s: float, kind: Kind) -> bool:
        return abs(time_s - self.open_s) <= (SLOW_NEAR_S if kind in _SLOW else NEAR_S)

    def _offer_recent(self, kinds: tuple[Kind, ...]) -> None:
        for kind in kinds:
            for reading in self.recent.get(kind, []):
                self._offer(kind, reading)

    def _offer(self, kind: Kind, reading: Reading) -> None:
        held = self.open.get(kind)
        nearer = held is None or abs(reading[0] - self.open_s) < abs(held[0] - self.open_s)
        if nearer and self._is_near(reading[0], kind):
            self.open[kind] = reading

    def _is_whole(self, within_s: float) -> bool:
        # The cells may follow their extremes, unless this pack sends none.
        return ("cells" in self.open or self.of_extremes) and all(
            kind in self.open and abs(self.open[kind][0] - self.open_s) < within_s
            for kind in (LISTED if "cells" in self.open else _OF_EXTREMES)
        )

    def _close(self) -> list[Frame]:
        readings, self.open = self.open, {}
        if not readings:
            return []
        # The lowest may follow the highest by a moment, and is then no news.
        taken = [readings[kind][0] for kind in _TEMPERATURES if kind in readings]
        if self.unseen_s is not None and taken and self.unseen_s - max(taken) < NEAR_S / 3:
            self.unseen_s = None
        self.of_extremes = "cells" not in readings
        values = {kind: reading[1] for kind, reading in readings.items()}
        return [frame_of(self.pack_id, self.open_s, self.labels, values)]
