"""What a known voltage curve says of the scale of the pack's own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.curve import KNOTS, Shape, Track, likeness
from packwatch.health.memory.rows import Flags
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
    seen = (track.place.min() - 0.01 <= KNOTS) & (top + 0.005 >= KNOTS)
    if seen.sum() < 3:
        return []
    found = [_match_one(track, seen, reference) for reference in tried]
    # No reference is the pack's own cell, so a better fit is not taken at its full word.
    odds = np.array([each.share for each in found]) / 2
    odds = np.exp(odds - odds.max())
    return [
        each._replace(share=share) for each, share in zip(found, odds / odds.sum(), strict=True)
    ]


def _match_one(track: Track, seen: Flags, reference: Reference) -> Match:
    """`share` is here the logarithm of the likelihood."""
    places, top = KNOTS[seen], track.place.max()
    volts, slope = track.shape.at(places), track.shape.slope(places)
    along_v = slope * (0.005 + 0.02 * places.clip(0, 1) * (1 - places.clip(0, 1)))
    unlike = 0.02**2 + 0.005**2 * likeness(places, 0.25) + 0.002**2 * likeness(places, 0.06)
    unlike = (unlike + np.outer(along_v, along_v) * likeness(places, 0.2)) * reference.looseness**2
    unlike += track.knots_covariance[np.ix_(seen, seen)] + np.diag(0.001**2 + (0.002 * slope) ** 2)

    top_v, reach_v = track.shape.at(top), 0.015 + 0.06 * reference.looseness
    lowest, highest = reference.shape.place(top_v + np.array([-reach_v, reach_v]))
    tops = np.linspace(lowest, highest, _STEPS)
    logs = np.linspace(-1.2, 1.2, _STEPS)
    for _ in range(2):
        log_step, top_step = logs[1] - logs[0], tops[1] - tops[0]
        coarse_v = slope * np.hypot(top_step, log_step * (top - places)) / 3
        factor = np.linalg.cholesky(unlike + np.diag(coarse_v**2))
        soc = tops[:, None] - np.exp(-logs)[:, None, None] * (top - places)
        misses = (reference.shape.at(soc) - volts).reshape(-1, len(places)) @ np.linalg.inv(
            factor
        ).T
        # Student's t: a reference that fits nowhere well also says less.
        log_odds = -(4 + len(places)) / 2 * np.log1p(np.square(misses).sum(axis=1) / 4)
        odds = np.exp(log_odds - log_odds.max()).reshape(_STEPS, _STEPS)
        evidence = log_odds.max() + np.log(odds.sum() * log_step * (top_step + 1e-6))
        log, log_error = _moments(logs, odds.sum(axis=1))
        top_soc, top_error = _moments(tops, odds.sum(axis=0))
        spread = np.linspace(-4, 4, _STEPS)
        logs = log + spread * np.hypot(log_error, log_step / 2)
        tops = top_soc + spread * np.hypot(top_error, top_step / 2)
        if log_error > 0.2:
            break
    error = float(np.linalg.norm([log_error, reference.error, TILT_SOC / track.counted_range]))
    # Where the curve is steep, the voltage at the top says more than the fit of all the rest.
    by_voltage = reference.shape.place(
        top_v + (0.002 + 0.02 * reference.looseness) * np.array([-1, 1])
    )
    top_error = float(np.hypot(top_error, reference.error / 3))
    if np.ptp(by_voltage) / 2 < top_error:
        top_soc, top_error = (
            float(by_voltage.mean()),
            float(np.hypot(np.ptp(by_voltage) / 2, 0.002)),
        )
    return Match(reference, evidence, log + np.log(track.hour_ah), error, top_soc, top_error)


def _moments(values: Floats, odds: Floats) -> tuple[float, float]:
    mean = values @ odds / odds.sum()
    return float(mean), float(np.sqrt((values - mean) ** 2 @ odds / odds.sum()))
