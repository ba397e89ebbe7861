"""The middle of a frame's readings, where some may be missing."""

import math
from collections.abc import Callable

import numpy as np

from packwatch.telemetry.readings import Floats


def centre(values: Floats) -> float:
    """The median of the readings that are there; NaN with none."""
    known = _in_order(values)
    return (known[(len(known) - 1) // 2] + known[len(known) // 2]) / 2 if known else math.nan


def lower_centre(values: Floats) -> float:
    """As `centre`, but of two readings it is the lower."""
    known = _in_order(values)
    return known[(len(known) - 1) // 2] if known else math.nan


def gain(now: Floats, before: Floats, middle: Callable[[Floats], float]) -> Floats:
    """How far each channel has moved, beyond the move of them all."""
    count = min(len(now), len(before))
    change = now[:count] - before[:count]
    beyond: Floats = change - middle(change)
    return beyond


def _in_order(values: Floats) -> list[float]:
    known: list[float] = np.sort(values).tolist()
    while known and math.isnan(known[-1]):
        known.pop()
    return known


def row_centres(readings: Floats) -> Floats:
    """The `lower_centre` of each frame, from readings of shape (frames, channels)."""
    if not readings.shape[1]:
        return np.full(len(readings), np.nan)
    ordered = np.sort(readings)
    if not np.isnan(ordered[:, -1]).any():
        return ordered[:, (readings.shape[1] - 1) // 2]
    count = (~np.isnan(readings)).sum(axis=1)
    middle: Floats = ordered[np.arange(len(readings)), (count - 1) // 2]
    return middle
