"""What a window's changes of load show: the pack's resistance, and each cell's share of it."""

from dataclasses import dataclass, field

import numpy as np

from packwatch.health.memory.robust import middle, or_zero
from packwatch.health.memory.rows import (
    Flags,
    Halves,
    Rows,
    changes,
    halves,
    no_floats,
    no_halves,
    to_bits,
)
from packwatch.health.memory.signals import IDLE_C_RATE, Signals
from packwatch.telemetry.readings import Floats

# This bounds the stored state, and is some days of driving.
MOST_ROWS = 40
# A small part of what one window can show of a cell's share.
FINEST_EXCESS = 0.0005
# Resistance is reported as a pulse of this length would show it.
PULSE_S = 10.0
# Faster frames are averaged to this interval, so that every log is judged on one time scale.
SHORTEST_INTERVAL_S = 5.0
# Smaller steps of the pack's voltage are mostly noise and rounding.
LEAST_STEP_V = 0.008
STEP_NOISE_V = 0.0015
# A channel that follows the pack this much less closely than the others, or by this small a share
# of its steps, is noisy or late, and shows no resistance.
LEAST_FOLLOWING, LEAST_SIZE = 0.85, 0.2
# Voltage may lead the current by one frame, and trail it by this many.
MOST_LAG_FRAMES = 5
# Fewer steps cannot fit a term for each of those lags.
FEWEST_STEPS_FOR_LAG = 12
# The share of the voltage steps' variance that the current explains: when the two were read
# together, and at the least for their
# steps to be paired.
IN_STEP_FIT, LEAST_FIT = 0.95, 0.6
# Charge transfer makes the drop grow more slowly than the current, so steps taken under load show
# less than a pulse from rest. The bend is fitted from this many steps, if they pass this C-rate.
FEWEST_STEPS_FOR_BEND, PULSE_C_RATE = 40, 0.5


@dataclass(frozen=True, eq=False)
class Steps(Rows):
    changes: Floats = field(default_factory=no_floats)  # of load, in the window
    temperature_c: Floats = field(default_factory=no_floats)
    # The median cell's 10 s resistance, signed by the current as sent unless `fit` is
    # under `LEAST_FIT`; NaN if it did not show.
    resistance_ohm: Floats = field(default_factory=no_floats)
    fit: Floats = field(default_factory=no_floats)  # R²; NaN with no current
    excess: Halves = field(default_factory=no_halves)  # (rows, cells): over the median, less 1
    excess_error: Halves = field(default_factory=no_halves)


def measure_steps(signals: Signals) -> Steps:
    """One row, or none if the load hardly changed."""
    if signals.centre_v.max() - signals.centre_v.min() < LEAST_STEP_V - 1e-9:
        return Steps()
    time_s, current_a, centre_v, deviation_v = _at_common_rate(signals)
    intervals_s, centre_step_v = changes(time_s), changes(centre_v)
    large = np.abs(centre_step_v) >= max(LEAST_STEP_V, 1.5 * signals.step_v)
    if not large.any():
        return Steps()
    interval_s = middle(intervals_s)
    adjacent = intervals_s <= 2.5 * interval_s
    large &= adjacent
    resistance_ohm = fit = np.nan
    if signals.has_current:
        lagged_a = _lagged(changes(current_a))
        # At either end of its charge a cell's voltage runs away under a steady current too,
        # and between two changes of load there is only noise and drift to fit.
        answering = np.abs(lagged_a).max(axis=1) >= IDLE_C_RATE * signals.hour_current_a
        answering &= adjacent
        large &= answering
        if large.any():
            lagged_a, drop_v = lagged_a[answering], -centre_step_v[answering]
            resistance_ohm, fit = _pulse_resistance(lagged_a, drop_v, interval_s, int(large.sum()))
            pulse_a = PULSE_C_RATE * signals.hour_current_a
            spanned = np.abs(current_a).max() >= pulse_a
            if spanned and fit >= IN_STEP_FIT and large.sum() >= FEWEST_STEPS_FOR_BEND:
                resistance_ohm += _bend_ohm(lagged_a, drop_v, current_a, answering, pulse_a)
    if not large.any():
        return Steps()
    steps = np.flatnonzero(large)
    apart_v = changes(deviation_v)
    # A few steps cannot show that a channel is noisy, but the frames between them can.
    quiet_v = or_zero(apart_v[~large]) if len(steps) < FEWEST_STEPS_FOR_LAG else apart_v[:0]
    noise_v2 = np.square(quiet_v).sum(axis=0) / max(len(quiet_v), 1)
    excess, error = _excess(
        apart_v[steps],
        centre_step_v[steps],
        np.maximum(noise_v2, STEP_NOISE_V**2 + signals.step_v**2 / 3),
    )
    return Steps.single(
        time_s=time_s[steps[len(steps) // 2]],
        changes=float(len(steps)),
        temperature_c=signals.temperature_c,
        resistance_ohm=resistance_ohm,
        fit=fit,
        excess=halves(excess, FINEST_EXCESS),
        excess_error=halves(to_bits(error, 4)),
    )


def _at_common_rate(signals: Signals) -> tuple[Floats, Floats, Floats, Floats]:
    time_s = signals.time_s
    if len(time_s) < 2 or middle(changes(time_s)) > 0.7 * SHORTEST_INTERVAL_S:
        return time_s, signals.current_a, signals.centre_v, signals.deviation_v
    first = np.flatnonzero(np.diff((time_s - time_s[0]) // SHORTEST_INTERVAL_S, prepend=-1))
    count = np.diff(first, append=len(time_s))
    return (
        time_s[first],
        np.add.reduceat(signals.current_a, first) / count,
        np.add.reduceat(signals.centre_v, first) / count,
        np.add.reduceat(signals.deviation_v, first) / count[:, None],
    )


def _lagged(step_a: Floats) -> Floats:
    """(steps, lags): the next step of current, this one, and those before it."""
    padded_a = np.concatenate([np.zeros(MOST_LAG_FRAMES), step_a, [0.0]])
    lagged_a: Floats = padded_a[
        np.arange(len(step_a))[:, None] + np.arange(MOST_LAG_FRAMES + 1, -1, -1)
    ]
    return lagged_a


def _pulse_resistance(
    lagged_a: Floats, drop_v: Floats, interval_s: float, large_steps: int
) -> tuple[float, float]:
    """The step response at 10 s, from wherever in time the voltage answers the current; and R²."""
    if large_steps < FEWEST_STEPS_FOR_LAG:
        lagged_a = lagged_a[:, :3]
    response_ohm, lags = _regress(lagged_a, drop_v), lagged_a.shape[1]
    spare = len(drop_v) - lags
    if spare < lags:
        return np.nan, np.nan
    explained = lagged_a @ response_ohm @ drop_v / (drop_v @ drop_v)
    fit = float(1 - (1 - explained) * len(drop_v) / spare)
    if large_steps < FEWEST_STEPS_FOR_LAG and fit < IN_STEP_FIT:
        return np.nan, fit
    if fit < LEAST_FIT:
        # Read too far apart to be paired, the steps of the two are still as large as they were.
        size_ohm = np.sqrt(drop_v @ drop_v / (lagged_a[:, 1] @ lagged_a[:, 1] + 1e-9))
        return float(size_ohm), fit
    # A step falls anywhere between two frames, so at the first it is half an interval old.
    age_s = (np.arange(lags) - np.argmax(np.abs(response_ohm)) + 0.5) * interval_s
    # Out of step, the answer to one change is shared between two frames.
    until_s = max(PULSE_S, (0.5 if fit >= IN_STEP_FIT else 1.5) * interval_s)
    return float(np.interp(until_s, age_s, np.cumsum(response_ohm))), fit


def _bend_ohm(
    lagged_a: Floats, drop_v: Floats, current_a: Floats, answering: Flags, pulse_a: float
) -> float:
    """How much more a pulse from rest to `pulse_a` shows than the window's steps do on average."""
    bend_a = changes(pulse_a * np.arcsinh(current_a / pulse_a))[answering]
    mimic = _regress(lagged_a, bend_a)
    own_a = bend_a - lagged_a @ mimic
    bend_ohm = own_a @ drop_v / (own_a @ own_a + 1e-4 * bend_a @ bend_a)
    return float(bend_ohm * (np.arcsinh(1.0) - mimic[:2].sum()))


def _regress(lagged_a: Floats, values: Floats) -> Floats:
    gram = lagged_a.T @ lagged_a
    ridge = (1e-6 * gram.trace() + 1e-9) * np.eye(len(gram))
    return np.linalg.solve(gram + ridge, lagged_a.T @ values)


def _excess(apart_v: Floats, centre_step_v: Floats, noise_v2: Floats) -> tuple[Floats, Floats]:
    """How much larger each cell's steps are than the median cell's, and the standard error.

    Sizes are compared, not regressed: a cell scanned a moment later than the rest correlates less
    with them, but its steps are as large. No current is needed, so its lag does not matter.
    """
    read = ~np.isnan(apart_v)
    apart_v = np.where(read, apart_v, 0.0)
    with np.errstate(invalid="ignore", divide="ignore"):
        centre_v2 = centre_step_v**2 @ read
        slope = centre_step_v @ apart_v / centre_v2
        unexplained = np.maximum(np.einsum("ij,ij->j", apart_v, apart_v) / centre_v2 - slope**2, 0)
        size = np.sqrt((1 + slope) ** 2 + unexplained)
        following = (1 + slope) / size
        error = np.sqrt(unexplained / np.maximum(read.sum(axis=0) - 1, 1) + noise_v2 / centre_v2)
        size[~(following >= LEAST_FOLLOWING * middle(following)) | (size < LEAST_SIZE)] = np.nan
        return size / middle(size) - 1, error
