"""Voltages that no cell can give, each told by the shape that its cause leaves."""

import math
from dataclasses import dataclass

import numpy as np

from packwatch.health.memory.rows import Flags
from packwatch.health.watch.centres import centre
from packwatch.health.watch.limits import Bounds, SafetyLimits
from packwatch.health.watch.terms import Scene
from packwatch.telemetry.readings import Floats

# With no change of load, a cell's voltage does not move this far between two readings.
JUMP_V = 0.3
# And a whole pack's, at rest, not even this far.
_DRIFT_V = 0.03
# A waking BMS's ramp may pause, so one still reading does not show that it is over.
_SETTLING_READINGS = 5
_WRAP_V, _WRAP_MISMATCH_V = 4.096, 0.05  # twelve bits of millivolts
# A monitoring board serves at least this many cells, and its fault moves them alike to within this
# share. Cells that fail do not.
_FEWEST_ON_BOARD, _BOARD_SCATTER = 4, 0.15
_CANCELS = 0.3  # of `collapse_v`: what may be left of two neighbours' opposite jumps


@dataclass(slots=True)
class Settling:
    """A whole pack that is out of its limits with nothing to drive it there: a BMS that is waking
    or powering down. It is believed once it has held still, unless every cell reads the same."""

    centre_v: float = math.nan  # as last read, while out of limits
    readings_left: int = 0

    def doubts(self, cells_v: Floats, centre_v: float, was_v: float, scene: Scene) -> bool:
        """`was_v` is the pack's centre when it was last believed."""
        bounds = scene.bounds
        if np.isnan(centre_v):
            return False
        if bounds.floor_v <= centre_v <= bounds.max_v:
            self.centre_v, self.readings_left = math.nan, 0
            return False
        moved_v = abs(centre_v - (was_v if np.isnan(self.centre_v) else self.centre_v))
        idle_a, current_a = bounds.idle_a(scene.limits), abs(scene.current_a)
        sagging = centre_v < bounds.floor_v and current_a > idle_a
        if not sagging and moved_v >= (_DRIFT_V if current_a <= idle_a else JUMP_V):
            self.readings_left = _SETTLING_READINGS
        else:
            self.readings_left = max(self.readings_left - 1, 0)
        self.centre_v, read_v = centre_v, cells_v[~np.isnan(cells_v)]
        alike = len(read_v) > 1 and np.ptp(read_v) == 0
        placeholder = alike and not sagging and not abs(centre_v - was_v) < JUMP_V
        return bool(self.readings_left or placeholder or centre_v < bounds.min_v / 2)


def placeholders(cells_v: Floats, centre_v: Floats, bounds: Bounds) -> Flags:
    """Of frames of shape (frames, cells), those that `Settling` never believes."""
    outside: Flags = (centre_v < bounds.min_v) | (centre_v > bounds.max_v)
    if outside.any():
        alike = np.fmax.reduce(cells_v, axis=1) == np.fmin.reduce(cells_v, axis=1)
        outside &= (alike & (cells_v.shape[1] > 1)) | (centre_v < bounds.min_v / 2)
    return outside


def wrapped(cells_v: Floats, last_v: Floats) -> Flags:
    """Readings that would be just right with a lost top bit, in a frame where none has that bit."""
    low: Flags = (cells_v > 0) & (cells_v < JUMP_V)
    if not low.any() or (cells_v >= _WRAP_V).any():
        return np.zeros(len(cells_v), np.bool_)
    if 2 * low.sum() > len(low):
        return low & (not centre(last_v) < _WRAP_V - 2 * _WRAP_MISMATCH_V)
    others_v = centre(np.where(cells_v < JUMP_V, np.nan, cells_v))
    return low & (np.fmax(last_v, others_v) > _WRAP_V - _WRAP_MISMATCH_V)


def boards(lead_v: Floats, astray_v: float) -> Flags:
    """Runs of neighbours that are all astray alike, as the cells of one monitoring board are."""
    found = np.zeros(len(lead_v), np.bool_)
    for astray in (lead_v > astray_v, lead_v < -astray_v):
        if astray.sum() >= _FEWEST_ON_BOARD:
            for start, end in runs_of(astray):
                run_v = lead_v[start:end]
                alike = run_v.std() <= _BOARD_SCATTER * abs(run_v.mean())
                found[start:end] = alike and end - start >= _FEWEST_ON_BOARD
    return found


def runs_of(flags: Flags) -> list[list[int]]:
    """The start and the end of each run of flags that are set."""
    if not flags.any():
        return []
    padded = np.concatenate(([False], flags, [False]))
    edges = (padded[1:] != padded[:-1]).nonzero()[0]
    runs: list[list[int]] = edges.reshape(-1, 2).tolist()
    return runs


def sense_wires(lead_v: dict[int, float], dead: Flags, limits: SafetyLimits) -> set[int]:
    """The cells that were thrown, if open taps explain them all.

    An open tap between two cells moves voltage from one reading to the other.
    """
    for index, own_v in lead_v.items():
        beside = [i for i in (index - 1, index + 1) if 0 <= i < len(dead)]
        left_over_v = min((abs(own_v + lead_v.get(i, math.inf)) for i in beside), default=math.inf)
        if left_over_v >= _CANCELS * limits.collapse_v and not (own_v > 0 and dead[beside].any()):
            return set()
    return set(lead_v)
