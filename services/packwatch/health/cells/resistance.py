"""The median cell's resistance in ohms: after 10 s, at half charge and 25 °C."""

import numpy as np

from packwatch.health.cells.curve import Track
from packwatch.health.memory.robust import middle, or_zero
from packwatch.health.memory.steps import FEWEST_STEPS_FOR_LAG, LEAST_FIT, Steps
from packwatch.methods.curves import Curves
from packwatch.telemetry.readings import Floats

# Outside this range a small difference in charge is a large one in resistance.
SOC_RANGE = (0.15, 0.97)
# Standard errors of the logarithm: of one window; of driving as a stand-in for a bench pulse; for
# each share of the voltage that the current does not explain; and of a steady load as a stand-in.
WINDOW_ERROR, PULSE_ERROR, OUT_OF_STEP_ERROR, STEADY_ERROR = 0.04, 0.065, 0.3, 0.25
# Taking an unknown temperature for 25 °C errs by about this much.
NO_TEMPERATURE_ERROR = 0.2
# The built-in temperature and SOC corrections are only a start. These are how far they may be off.
ACTIVATION_ERROR, CURVE_ERROR, TILT_ERROR = 0.3, 0.7, 0.3


def pack_resistance(
    steps: Steps, soc: Floats, sign: float, track: Track, curves: Curves
) -> tuple[float, float]:
    """Ohms, and the standard error as a share; NaN if unknown. `soc` is that of each step."""
    ohm = steps.resistance_ohm * np.where(steps.fit < LEAST_FIT, 1.0, sign)
    usable = (soc >= SOC_RANGE[0]) & (soc <= SOC_RANGE[1]) & (ohm > 0)
    if 3 * (paired := usable & (steps.fit >= LEAST_FIT)).sum() >= usable.sum():
        usable = paired
    # A lone step shows less than driving does, and cannot show a lag.
    if (driven := usable & (steps.changes >= FEWEST_STEPS_FOR_LAG)).sum() >= 3:
        usable = driven
    if not usable.any():
        if track.fast_error > STEADY_ERROR:
            return np.nan, np.nan
        return track.fast_ohm, float(np.hypot(track.fast_error, STEADY_ERROR))

    soc, temperature_c = soc[usable], steps.temperature_c[usable]
    unexplained = (1 - steps.fit[usable]).clip(max=1 - LEAST_FIT)
    cold = curves.activation_k * or_zero(1 / (temperature_c + 273.15) - 1 / 298.15)
    shape = np.log(np.interp(soc, curves.soc, curves.resistance_ratio))
    values = np.log(ohm[usable]) - cold - shape
    design = np.column_stack(
        [np.ones_like(soc), ACTIVATION_ERROR * cold, CURVE_ERROR * shape, TILT_ERROR * (soc - 0.5)]
    )
    variance = WINDOW_ERROR**2 + (2 * OUT_OF_STEP_ERROR * unexplained) ** 2
    weight = 1 / variance
    for _ in range(2):
        covariance = np.linalg.inv(design.T * weight @ design + np.diag([0.0, 1.0, 1.0, 1.0]))
        solution = covariance @ (design.T * weight) @ values
        weight = 1 / np.maximum(variance, (values - design @ solution) ** 2 / 4)
    errors = (
        np.sqrt(covariance[0, 0]),
        PULSE_ERROR,
        OUT_OF_STEP_ERROR * middle(unexplained),
        NO_TEMPERATURE_ERROR * np.isnan(temperature_c).mean(),
    )
    return float(np.exp(solution[0])), float(np.linalg.norm(errors))
