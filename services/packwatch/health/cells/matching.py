"""What a known voltage curve says of the scale of the pack's own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from math import hypot
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.curve import KNOTS, Shape, Track, likeness
from packwatch.methods.builtin_curves import builtin_curves
from packwatch.methods.curves import Curves
from packwatch.telemetry.readings import Floats

# The low-nickel NMC of most road cars, in mV at every 5%, as learnt from the cars of Nie, Deng, Li,
# Zhang, Zhou and Xiang, Energy 323 (2025) 135754. Its 0% lies midway between their BMSs'.
_ROAD_CAR_MV = (
    3310, 3382, 3420, 3461, 3504, 3538, 3564, 3591, 3619, 3642, 3662, 3694, 3733, 3779, 3827, 3874,
    3923, 3972, 4023, 4076, 4132,
)  # fmt: skip
# The large LFP cells of buses have a flatter plateau than the built-in cell, with a sharper step:
# mV by percent, rounded from buses of github.com/Translab-SCUT/Electric-vehicle-operation-data.
_LARGE_LFP_MV = {
    0: 2600, 4: 3050, 10: 3200, 20: 3255, 28: 3280, 52: 3286, 63: 3322, 95: 3329, 98: 3345,
    100: 3550,
}  # fmt: skip
# Hysteresis and load tilt the learnt curve by about this much charge, over any range.
TILT_SOC = 0.006
# A profile's own table is this much nearer to its cells than another make's curve is.
TABLE_LOOSENESS = 0.1
# Of each side of the grid of stretches and slides, which is then refined once.
_STEPS = 24
_EVENLY = np.linspace(-1, 1, _STEPS)
# How another make's curve differs at `KNOTS`: in volts; and in where its features lie.
_UNLIKE_V2 = 0.02**2 + 0.005**2 * likeness(KNOTS, 0.25) + 0.002**2 * likeness(KNOTS, 0.06)
_ALONG_SOC = 0.005 + 0.02 * (KNOTS * (1 - KNOTS)).clip(0)
_UNLIKE_SOC2 = np.outer(_ALONG_SOC, _ALONG_SOC) * likeness(KNOTS, 0.2)


@dataclass(frozen=True, eq=False)
class Reference:
    name: str  # as the notes call it
    shape: Shape
    looseness: float  # how far the pack's curve may differ, with 1 for a cell of another make
    error: float  # of a capacity read from it, however well it fits


class Match(NamedTuple):
    reference: Reference
    share: float  # of the belief among the references tried
    log_capacity: float
    error: float
    top_soc: float  # at the highest place seen
    top_error: float


class _Seen(NamedTuple):
    """The learnt curve at the knots that the pack has been near."""

    depth: Floats  # below the highest place
    volts: Floats
    slope: Floats
    top_v: Floats


@lru_cache(maxsize=32)
def references(model: CellModel) -> tuple[Reference, ...]:
    shape = Shape.of(model.curves)
    if model.has_own_curve:
        return (Reference("the profile's [ocv] table", shape, TABLE_LOOSENESS, 0.006),)
    name = f"the built-in {model.chemistry.upper()} curve"
    if model.chemistry == "lfp":
        # The step in LFP's plateau lies anywhere within a fifth of its charge.
        large = _shape_of(model.curves, *zip(*_LARGE_LFP_MV.items(), strict=True))
        return Reference(name, shape, 1.0, 0.12), Reference(name, large, 1.0, 0.12)
    if model.chemistry != "nmc":
        return (Reference(name, shape, 1.0, 0.04),)
    return (
        Reference(name, shape, 1.0, 0.04),
        Reference(name, Shape.of(builtin_curves("nca")), 1.0, 0.12),
        # Makers put 0% and 100% at very different voltages of this one.
        Reference(name, _shape_of(model.curves, range(0, 101, 5), _ROAD_CAR_MV), 1.0, 0.15),
    )


def _shape_of(curves: Curves, percent: Sequence[int], millivolts: Sequence[int]) -> Shape:
    return Shape.of(replace(curves, ocv_v=np.interp(100 * curves.soc, percent, millivolts) / 1000))


def match(track: Track, tried: tuple[Reference, ...]) -> list[Match]:
    """Stretch and slide each reference over the part of the curve that has been seen."""
    top = track.place.max()
    knots = slice(
        KNOTS.searchsorted(track.place.min() - 0.01), KNOTS.searchsorted(top + 0.005, "right")
    )
    if len(places := KNOTS[knots]) < 3:
        return []
    volts, slope = track.shape.at_and_slope(places)
    unlike = _UNLIKE_V2[knots, knots] + slope[:, None] * slope * _UNLIKE_SOC2[knots, knots]
    doubt = track.knots_covariance[knots, knots] + np.diag(0.001**2 + (0.002 * slope) ** 2)
    seen = _Seen(top - places, volts, slope, track.shape.at(top))
    found = [_match_one(track, seen, each, unlike * each.looseness**2 + doubt) for each in tried]
    # No reference is the pack's own cell, so a better fit is not taken at its full word.
    odds = np.array([each.share for each in found]) / 2
    odds = np.exp(odds - odds.max())
    return [
        each._replace(share=share) for each, share in zip(found, odds / odds.sum(), strict=True)
    ]


def _match_one(track: Track, seen: _Seen, reference: Reference, unlike: Floats) -> Match:
    """`unlike` is the covariance of the misses. `share` is here the logarithm of the likelihood."""
    (depth, volts, slope, top_v), reach_v = seen, 0.015 + 0.06 * reference.looseness
    lowest, highest = reference.shape.place(top_v + np.array([-reach_v, reach_v]))
    tops, logs = (highest + lowest) / 2 + (highest - lowest) / 2 * _EVENLY, 1.2 * _EVENLY
    for _ in range(2):
        log_step, top_step = logs[1] - logs[0], tops[1] - tops[0]
        coarse_v = slope * np.hypot(top_step, log_step * depth) / 3
        whitening, _ = dtrtri(np.linalg.cholesky(unlike + np.diag(coarse_v**2)), lower=True)
        soc = np.tile(tops, _STEPS) - depth[:, None] * np.exp(-logs).repeat(_STEPS)
        misses = whitening @ (reference.shape.at(soc) - volts[:, None])
        # Student's t: a reference that fits nowhere well also says less.
        log_odds = -(4 + len(depth)) / 2 * np.log1p(np.einsum("ij,ij->j", misses, misses) / 4)
        odds = np.exp(log_odds - log_odds.max()).reshape(_STEPS, _STEPS)
        evidence = log_odds.max() + np.log(odds.sum() * log_step * (top_step + 1e-6))
        log, log_error = _moments(logs, odds.sum(axis=1))
        top_soc, top_error = _moments(tops, odds.sum(axis=0))
        logs = log + 4 * hypot(log_error, log_step / 2) * _EVENLY
        tops = top_soc + 4 * hypot(top_error, top_step / 2) * _EVENLY
        if log_error > 0.2:
            break
    error = hypot(log_error, reference.error, TILT_SOC / track.counted_range)
    # Where the curve is steep, the voltage at the top says more than the fit of all the rest.
    low, high = reference.shape.place(
        top_v + (0.002 + 0.02 * reference.looseness) * np.array([-1, 1])
    )
    top_error = hypot(top_error, reference.error / 3)
    if (high - low) / 2 < top_error:
        top_soc, top_error = float(low + high) / 2, hypot((high - low) / 2, 0.002)
    return Match(reference, evidence, log + np.log(track.hour_ah), error, top_soc, top_error)


def _moments(values: Floats, odds: Floats) -> tuple[float, float]:
    mean = values @ odds / odds.sum()
    return float(mean), float(np.sqrt((values - mean) ** 2 @ odds / odds.sum()))
