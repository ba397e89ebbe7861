"""Entropy-weighted grey relational analysis: Yang, Zhang, Chen and Wang (2021).

Both forms take up to three indicators, each (cells,) with NaN where unknown, and give every cell
a score in (-1, 1). Positive is worse than the pack.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from packwatch.methods.curves import Floats
from packwatch.methods.shrinkage import shrunk

RESOLUTION = 0.5  # the paper's ρ

# The direction in which each indicator is worse.
_WORSE = {"capacity": -1.0, "resistance": 1.0, "voltage": -1.0}

# On the fixed scale these deviations from the pack count as equally bad. Each is about the size
# of a fault worth a repair, and alone gives a coefficient of 2/3.
FULL_SCALE_CAPACITY = 0.10  # of the pack's median
FULL_SCALE_RESISTANCE = 0.50  # of the pack's median
FULL_SCALE_VOLTAGE_V = 0.10


@dataclass(frozen=True, eq=False)
class Grades:
    scores: Floats  # (cells,), NaN for a cell with no known indicator
    weights: dict[str, float]  # of the indicators used; they sum to 1

    @property
    def range(self) -> float:
        return float(np.nanmax(self.scores) - np.nanmin(self.scores))

    @property
    def epsilon_z(self) -> float:
        """The population standard deviation of the scores."""
        return float(np.nanstd(self.scores))


def paper_grades(
    capacity_ah: Floats | None = None,
    resistance_ohm: Floats | None = None,
    voltage_v: Floats | None = None,
) -> Grades | None:
    """Scores against the mean cell, scaled by the pack's own spread. None with no indicator.

    They rank the cells of one pack at one time, and say nothing of how bad the worst is.
    """
    known = _known(capacity=capacity_ah, resistance=resistance_ohm, voltage=voltage_v)
    if not known:
        return None
    badness = np.array([_WORSE[name] * values for name, values in known.items()])
    badness -= np.nanmin(badness, axis=1, keepdims=True)
    span = np.nanmax(badness, axis=1, keepdims=True)
    normalised = badness / np.where(span > 0, span, 1.0)  # Eq. 4
    deviation = normalised - np.nanmean(normalised, axis=1, keepdims=True)
    # A constant indicator has no deviation at all, and must not set the smallest one.
    distance = np.abs(deviation[span[:, 0] > 0])
    smallest, largest = (np.nanmin(distance), np.nanmax(distance)) if distance.size else (0.0, 1.0)
    coefficients = _coefficients(deviation, smallest, largest)
    return _combine(list(known), coefficients, _entropy_weights(normalised))


def physical_grades(
    capacity_ah: Floats | None = None,
    resistance_ohm: Floats | None = None,
    voltage_v: Floats | None = None,
    *,
    capacity_error: Floats | float = 0.0,
    resistance_error: Floats | float = 0.0,
    voltage_error: Floats | float = 0.0,
    allowance: float = 0.0,
) -> Grades | None:
    """Scores against the median cell, on a fixed scale. None with no indicator.

    They compare between packs and over time. `voltage_v` may be voltages or deviations, and the
    other two may be ratios to the median cell. Each indicator is shrunk by its standard error,
    which is in its own unit, so that noise scores nothing. A deviation well under `allowance`, on
    the fixed scale, counts for little but keeps its order.
    """
    known = _known(capacity=capacity_ah, resistance=resistance_ohm, voltage=voltage_v)
    if not known:
        return None
    errors = {"capacity": capacity_error, "resistance": resistance_error, "voltage": voltage_error}
    deviation = np.array([_on_fixed_scale(name, known[name], errors[name]) for name in known])
    if allowance:
        deviation *= np.abs(deviation) / np.hypot(deviation, allowance)
    # Entropy ignores scale, so alone it would weigh noise like a fault. Measured from one full
    # scale, an indicator whose deviations are all small is nearly uniform, and weighs nothing.
    weights = _entropy_weights(1 + np.abs(deviation))
    return _combine(list(known), _coefficients(deviation, 0.0, 1.0), weights)


def _known(**indicators: Floats | None) -> dict[str, Floats]:
    """The indicators that at least two cells have."""
    return {
        name: values
        for name, values in indicators.items()
        if values is not None and np.count_nonzero(~np.isnan(values)) >= 2
    }


def _on_fixed_scale(name: str, values: Floats, error: Floats | float) -> Floats:
    centre = float(np.median(values[~np.isnan(values)]))
    full_scale = {
        "capacity": FULL_SCALE_CAPACITY * centre,
        "resistance": FULL_SCALE_RESISTANCE * centre,
        "voltage": FULL_SCALE_VOLTAGE_V,
    }[name]
    # Ideal cells have no resistance to be relative to.
    return np.asarray(_WORSE[name] * shrunk(values - centre, error) / (full_scale or np.inf))


def _entropy_weights(amounts: Floats) -> Floats:
    """Eq. 5 on non-negative (indicators, cells), with the weights made to sum to 1."""
    count = np.count_nonzero(~np.isnan(amounts), axis=1)
    filled = np.where(np.isnan(amounts), 0.0, amounts)
    total = filled.sum(axis=1)
    share = filled / np.where(total > 0, total, 1.0)[:, np.newaxis]
    entropy = -xlogy(share, share).sum(axis=1) / np.log(count)
    # The floor gives constant indicators equal weights, and keeps rounding from deciding.
    information: Floats = np.maximum(np.where(total > 0, 1 - entropy, 0.0), 1e-12)
    return np.asarray(information / information.sum())


def _coefficients(deviation: Floats, smallest: float, largest: float) -> Floats:
    """Eq. 6, signed by the side of the reference."""
    grey = (smallest + RESOLUTION * largest) / (np.abs(deviation) + RESOLUTION * largest)
    coefficients: Floats = np.sign(deviation) * np.abs(1 - grey)
    return coefficients


def _combine(names: list[str], coefficients: Floats, weights: Floats) -> Grades:
    """Eq. 7. An indicator that a cell lacks adds nothing, so a gap cannot raise its score."""
    missing = np.isnan(coefficients)
    scores = weights @ np.where(missing, 0.0, coefficients)
    scores[missing.all(axis=0)] = np.nan
    return Grades(scores, dict(zip(names, weights.tolist(), strict=True)))
