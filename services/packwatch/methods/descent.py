"""The least of a smooth cost of a few bounded parameters.

`scipy.optimize` finds the same, but takes longer to import than a short log to analyse.
"""

from collections.abc import Callable

import numpy as np

from packwatch.methods.curves import Floats

_FLAT = 1e-5
_MOST_STEPS, _MOST_HALVINGS = 200, 20


def descend(
    cost: Callable[[Floats], tuple[float, Floats]], start: Floats, low: Floats, high: Floats
) -> Floats:
    """Projected BFGS. `cost` gives its gradient too."""
    at, curvature = start.clip(low, high), np.eye(len(start))
    value, slope = cost(at)
    for _ in range(_MOST_STEPS):
        free = np.where(slope > 0, at > low, at < high)
        if np.abs(slope * free).max() < _FLAT:
            break
        step = np.zeros_like(at)
        step[free] = -np.linalg.solve(curvature[free][:, free], slope[free])
        for halvings in range(_MOST_HALVINGS):
            tried = (at + step / 2**halvings).clip(low, high)
            new_value, new_slope = cost(tried)
            if new_value < value:
                break
        else:
            break
        moved = tried - at
        turned, expected = (new_slope - slope) * (moved != 0), curvature @ moved
        if moved @ turned > 0:
            curvature += np.outer(turned, turned) / (moved @ turned)
            curvature -= np.outer(expected, expected) / (moved @ expected)
        at, value, slope = tried, new_value, new_slope
    return at
