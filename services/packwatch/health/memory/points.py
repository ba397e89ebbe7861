"""Points: a window's frames, averaged over short stretches of the pack's curve.

The model is linear over a stretch, so it holds for the averages too. Averaging takes out noise,
rounding, and most of what comes of reading current and voltages at different instants.
"""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from packwatch.health.memory.robust import MAD_TO_SIGMA, middle, middle_of_rows, or_zero
from packwatch.health.memory.rows import (
    DAY_S,
    HOUR_S,
    Halves,
    Rows,
    changes,
    halves,
    no_floats,
    no_halves,
    running_sum,
    to_bits,
)
from packwatch.health.memory.signals import REST_C_RATE, Signals
from packwatch.telemetry.readings import Floats

# A stretch ends after this much charge, steady change of voltage, or time.
STRETCH_SOC, STRETCH_V, STRETCH_S = 0.04, 0.04, 1200.0
# A frame counts half if the pack moved this far beside it: it may have been read mid-step.
UNSTEADY_V = 0.01
# How far a vehicle's cell sags for each C of load.
TYPICAL_V_PER_C = 0.1
# A cell's voltage remembers the current on these two time scales.
MEMORIES_S = (60.0, 600.0)

# This bounds the stored state and the cost of a fit.
MOST_POINTS = 280
# Between fits, a window looks back over this many.
AT_HAND = 8
# What is stored of a point: the significant bits of the pack's figures, and the step of a cell's
# deviation, whose rounding adds under 1% to the least error that the fit allows a point.
_BITS, _FINEST_V = 16, 0.00025
# Ageing would blur older points, so they go; unless fewer than so many would be left.
HORIZON_S = 30 * DAY_S
FEWEST_POINTS = 40
# A cell has changed if this many new points differ from the old ones most like them, by so many
# standard deviations and by this share of its distance from the pack.
NEWS_POINTS, NEWS_SIGMAS, NEWS_SHARE = 3, 5.0, 0.5


@dataclass(frozen=True, eq=False)
class Points(Rows):
    centre_v: Floats = field(default_factory=no_floats)
    current_a: Floats = field(default_factory=no_floats)  # NaN with none
    # The current, faded over each of `MEMORIES_S`. With none, what the BMS's SOC implies.
    recent_a: Floats = field(default_factory=no_floats)
    lasting_a: Floats = field(default_factory=no_floats)
    charge_ah: Floats = field(default_factory=no_floats)  # since its window began
    gauge_soc: Floats = field(default_factory=no_floats)  # the BMS's own, from 0 to 1
    temperature_c: Floats = field(default_factory=no_floats)
    frames: Floats = field(default_factory=no_floats)  # as many steady ones would weigh the same
    noise_v: Floats = field(default_factory=no_floats)  # standard error of each deviation
    deviation_v: Halves = field(default_factory=no_halves)  # (points, cells)

    def thinned(self, worth: Floats) -> Self:
        """At most `MOST_POINTS`: a sample that favours the recent and the worthy.

        Each point's luck is fixed by its time, so the sample does not depend on the order of
        arrival.
        """
        age_s = self.time_s[-1] - self.time_s
        luck = np.modf(np.round(self.time_s) * (np.sqrt(5) - 1) / 2)[0] + 0.02
        rank = worth / luck / (age_s + DAY_S)
        kept = min(MOST_POINTS, max(np.count_nonzero(age_s <= HORIZON_S), FEWEST_POINTS))
        rank[age_s > HORIZON_S] *= 1e-6
        return self[np.sort(np.argsort(-rank, kind="stable")[:kept])]

    def hold_news(self, since_s: float) -> bool:
        """Whether the points after `since_s` reach a new voltage, or show a cell changed."""
        old = int(np.searchsorted(self.time_s, since_s, side="right"))
        if not old or len(self) - old < NEWS_POINTS:
            return True
        volts, load_a = self.centre_v, np.nan_to_num(self.current_a)
        if np.ptp(volts) > np.ptp(volts[:old]) + STRETCH_V / 2:
            return True
        load_v = load_a * (TYPICAL_V_PER_C / max(np.abs(load_a).max(), 1.0))
        like = np.hypot(*(v[old:, None] - v[:old] for v in (volts, load_v))).argmin(axis=1)
        then_v = self.deviation_v[like].astype(np.float32)
        moved_v = np.abs(self.deviation_v[old:] - then_v)
        usual_v = np.hypot(MAD_TO_SIGMA * middle_of_rows(moved_v), self.noise_v[old:] + 0.0005)
        anew = moved_v > NEWS_SIGMAS * usual_v[:, None] + NEWS_SHARE * np.abs(then_v)
        return bool(anew.sum(axis=0).max() >= NEWS_POINTS)


def take_points(signals: Signals, remembered_a: Floats) -> Points:
    """`remembered_a` is the current before the window, faded over each of `MEMORIES_S`."""
    time_s, centre_v, load_a = (
        signals.time_s - signals.time_s[0],
        signals.centre_v,
        signals.current_a,
    )
    charge_ah = signals.charge_ah
    if not signals.has_current:
        rate_c, charge_ah = _gauged_rate_c(time_s, signals.gauge_soc), np.zeros(len(time_s))
        load_a = np.full(len(time_s), rate_c * signals.hour_current_a)
        remembered_a = np.full(len(MEMORIES_S), load_a[0])
    recent_a, lasting_a = _faded(time_s, load_a, remembered_a)
    shares, frames = _shares(signals, time_s, charge_ah, load_a, recent_a)

    gauged = ~np.isnan(signals.gauge_soc)
    series = centre_v, centre_v**2, signals.current_a, recent_a, lasting_a, charge_ah
    means = np.array([*series, np.where(gauged, signals.gauge_soc, 0.0), gauged]) @ shares.T
    with np.errstate(invalid="ignore"):
        mean_v, spread_v2 = _cell_means(signals, shares)
        gauge_soc = means[-2] / means[-1]
    # Rounding that noise does not blur errs alike at every visit to a place, so it is given the
    # weight of many. It averages out only as far as the voltage moves across its steps.
    crossed = 12 / signals.step_v**2 * np.maximum(means[1] - means[0] ** 2, 0)
    rounding_v2 = 1.5 * max(signals.step_v - 0.001, 0) ** 2 / (1 + crossed)
    noise_v2 = np.fmax(spread_v2, 0.001**2) * np.vecdot(shares, shares) + rounding_v2
    shift_v = or_zero(middle_of_rows(mean_v)) * signals.lists_cells
    temperature_c = np.full(len(frames), signals.temperature_c)
    columns = means[0] + shift_v, *means[2:-2], gauge_soc, temperature_c, frames, np.sqrt(noise_v2)

    time_s = signals.time_s[0] + shares @ time_s
    order = time_s.argsort(kind="stable")
    order = order[frames[order] >= min(1.0, frames.max())]
    table = time_s[order], *to_bits(np.array(columns, np.float32).take(order, axis=1), _BITS)
    deviation_v = halves((mean_v - shift_v[:, None])[order], max(_FINEST_V, signals.step_v / 8))
    return Points(*table, deviation_v)  # type: ignore[call-arg]


def _shares(
    signals: Signals, time_s: Floats, charge_ah: Floats, load_a: Floats, recent_a: Floats
) -> tuple[Floats, Floats]:
    """Each frame's share of each point, (points, frames); and each point's weight in frames."""
    step_v, hour_a = changes(signals.centre_v), signals.hour_current_a
    jumps = np.zeros(len(time_s) + 1)
    jumps[1:-1] = np.hypot(step_v, TYPICAL_V_PER_C * changes(load_a) / hour_a) / UNSTEADY_V
    weight = 1 / (1 + np.maximum(jumps[1:], jumps[:-1]) ** 2)

    steady = np.minimum(weight[1:], weight[:-1]) > 0.5
    risen_v = np.maximum.accumulate(np.abs(running_sum(step_v * steady)))
    progress = np.maximum.accumulate(np.abs(charge_ah / hour_a / STRETCH_SOC)) + time_s / STRETCH_S
    progress = np.maximum(progress, risen_v / STRETCH_V)
    stretch = (progress * (math.ceil(progress[-1]) / (progress[-1] + 1e-9))).astype(np.intp)
    group = 2 * stretch + (np.maximum(np.abs(load_a), np.abs(recent_a)) <= REST_C_RATE * hour_a)
    shares = (group == np.bincount(group).nonzero()[0][:, None]) * weight
    frames = shares.sum(axis=1)
    return shares / frames[:, None], frames


def _cell_means(signals: Signals, shares: Floats) -> tuple[Floats, Floats]:
    """Each cell's mean deviation at each point, and the usual variance about it."""
    if signals.whole:
        mean_v = shares @ signals.deviation_v
        return mean_v, middle_of_rows(shares @ signals.deviation_v**2 - mean_v**2)
    read = ~np.isnan(signals.deviation_v)
    apart_v, seen = np.where(read, signals.deviation_v, 0.0), shares @ read
    mean_v = np.where(seen > 0.5, shares @ apart_v / seen, np.nan)
    return mean_v, middle_of_rows(shares @ apart_v**2 / seen - mean_v**2)


def _faded(time_s: Floats, current_a: Floats, before_a: Floats) -> Floats:
    """The current through a first-order lag of each of `MEMORIES_S`."""
    # A window spans too few time constants to overflow, unless it is made of late frames.
    grown = np.exp(np.minimum(time_s / np.array(MEMORIES_S)[:, None], 600.0))
    added_a = (grown[:, 1:] - grown[:, :-1]) * ((current_a[1:] + current_a[:-1]) / 2)
    faded_a: Floats = np.concatenate((before_a[:, None], added_a), axis=1).cumsum(axis=1) / grown
    return faded_a


def _gauged_rate_c(time_s: Floats, gauge_soc: Floats) -> float:
    half = len(time_s) // 2
    apart_h = middle(time_s[half : 2 * half] - time_s[:half]) / HOUR_S
    fell = (gauge_soc[:half] - gauge_soc[half : 2 * half]).sum() / half if half else np.nan
    rate_c = float(fell / max(apart_h, 0.05))
    return 0.0 if math.isnan(rate_c) else min(max(rate_c, -2.0), 2.0)
