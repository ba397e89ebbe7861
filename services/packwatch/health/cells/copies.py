"""Each cell as a shifted and stretched copy of the pack's curve.

    cell − pack = U(place + shift + stretch · (place − top) + drift · day) − U(place)
                  + excess · load + offset + terms that only make room for the model's errors

A copy may also have one change, from some reading on. Many copies are fitted at once.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from packwatch.health.cells.curve import Shape, Track
from packwatch.health.memory.points import Points
from packwatch.health.memory.robust import MAD_TO_SIGMA, middle, middle_of_rows
from packwatch.health.memory.rows import DAY_S
from packwatch.health.memory.steps import Steps
from packwatch.telemetry.readings import Floats

# A copy's terms. The first five are what is reported; a change is made of the first six.
SHIFT, STRETCH, DRIFT, EXCESS, OFFSET, SLOW = range(6)
_BENDS, _WARMTH, _STEPS = [6, 7, 8], 9, 10
SHOWN, CHANGED = 5, 6
# How far sound cells differ in each term: shares of capacity, of capacity a day and of resistance;
# volts; a share of the slow load; the curve's shape, thrice; resistance for each 10 °C, which a
# joint does not follow; and what only steps of load show.
USUAL = np.array([0.015, 0.015, 0.0004, 0.06, 0.0015, 0.02, 0.002, 0.002, 0.002, 0.02, 0.02])
_ALONG = np.isin(np.arange(len(USUAL)), [SHIFT, STRETCH, DRIFT, *_BENDS])
# The pairs of terms of which none, one and both move a cell along the curve.
_PAIRS = [np.nonzero(_ALONG[:, None] + 1 * _ALONG == count) for count in range(3)]
# Every error and every term follows Student's t with this many degrees of freedom.
FREEDOM, NORMAL = 4.0, 1e3
# But a channel's offset and the curve's bends must not grow to take a share of a cell's fault.
TAILS = np.where(np.isin(np.arange(len(USUAL)), [OFFSET, *_BENDS]), NORMAL, FREEDOM)
# How far the model misses a reading: anyway, and by shares of the load, of the cell's distance from
# the pack, and of charge, for the cell's own place and for the pack's.
MISS_V, LOAD_MISS, DISTANCE_MISS, OWN_MISS_SOC, PACK_MISS_SOC = 0.0006, 0.05, 0.1, 0.001, 0.004
# Neighbouring readings err alike, so this many count as one.
ALIKE = 2.0
# With fewer cells, they do not show what is usual among them.
FEWEST_TO_COMPARE = 8
# A window's steps are taken as one reading under this load.
_STEP_V = 0.05


@dataclass(frozen=True, eq=False)
class Evidence:
    """Points and steps in order of time. The last axis of each array is the reading."""

    shape: Shape
    day: Floats  # before the newest
    place: Floats
    pack_v: Floats  # the curve there
    # (terms, readings): how far each term moves the cell along the curve, or what it adds in volts.
    basis: Floats
    products: tuple[Floats, ...]  # (readings, pairs): of the pairs of terms in each of `_PAIRS`
    apart_v: Floats  # (cells, readings); 0 where unknown
    weight: Floats  # (cells, readings); 0 where unknown
    guess: Floats  # (cells, readings): how far along the curve a cell would read so

    def of(self, cells: NDArray[np.intp]) -> Self:
        return replace(
            self, apart_v=self.apart_v[cells], weight=self.weight[cells], guess=self.guess[cells]
        )


def gather(points: Points, steps: Steps, track: Track) -> Evidence:
    shape, place, count = track.shape, track.surface, len(points)
    apart_v = points.deviation_v.T.astype(np.float64)
    load_v = np.hypot(track.fast_v, track.slow_v + track.other_v)
    blind = np.isnan(points.current_a)
    noise_v2 = points.noise_v**2 + MISS_V**2 + ((1 + blind) * LOAD_MISS * load_v) ** 2
    known_v = np.nan_to_num(apart_v)
    plain_v = np.sign(known_v) * np.maximum(np.abs(known_v) - 0.003 - 0.1 * load_v, 0)
    guess = (shape.place(shape.at(place) + plain_v) - place).clip(-0.6, 0.6)
    slope, own_slope = shape.slope(place), shape.slope(place + guess)
    variance = noise_v2 + (DISTANCE_MISS * known_v) ** 2 + (OWN_MISS_SOC * own_slope) ** 2
    variance += (PACK_MISS_SOC * (own_slope - slope)) ** 2

    step_place = np.interp(steps.time_s, points.time_s, track.place)
    excess = steps.excess.reshape(len(steps), len(apart_v)).T.astype(np.float64)
    # Towards its ends a cell's resistance follows its charge.
    step_variance = steps.excess_error.reshape(excess.T.shape).T.astype(np.float64) ** 2
    step_variance += (
        0.015**2 + (0.7 * (step_place - 0.58) ** 3) ** 2 + (DISTANCE_MISS * excess) ** 2
    )

    time_s = np.append(points.time_s, steps.time_s)
    day, order = (time_s - time_s.max()) / DAY_S, np.argsort(time_s, kind="stable")
    basis = np.zeros((len(USUAL), len(day)))
    basis[SHIFT, :count], basis[DRIFT, :count] = 1.0, day[:count]
    basis[STRETCH, :count] = track.place - track.place.max()
    basis[_BENDS, :count] = np.sin(np.pi * np.outer([1, 2, 4], place.clip(0, 1)))
    basis[EXCESS] = np.append(track.fast_v + track.slow_v, np.full(len(steps), _STEP_V))
    warmth = np.nan_to_num(np.append(points.temperature_c, steps.temperature_c) - 25) / 10
    basis[_WARMTH] = basis[EXCESS] * warmth
    basis[OFFSET, :count], basis[_STEPS, count:] = 1.0, _STEP_V
    basis[SLOW, :count] = track.slow_v + track.other_v + blind * track.fast_v
    basis, place = basis[:, order], np.append(place, step_place)[order]
    both_v = np.hstack([apart_v, _STEP_V * excess])
    variance = np.hstack([variance, _STEP_V**2 * step_variance])
    return Evidence(
        shape,
        day[order],
        place,
        shape.at(place),
        basis,
        tuple((basis[first] * basis[second]).T for first, second in _PAIRS),
        np.nan_to_num(both_v)[:, order],
        np.where(np.isnan(both_v + variance), 0.0, 1 / (ALIKE * variance))[:, order],
        np.hstack([guess, np.zeros_like(excess)])[:, order],
    )


def tempered(evidence: Evidence, residual_v: Floats) -> Evidence:
    """With what all cells miss by taken out, and less trust in readings that many cells miss."""
    if len(residual_v) < FEWEST_TO_COMPARE:
        return evidence
    known = evidence.weight > 0
    residual_v = np.where(known, residual_v, np.nan).T
    shared_v = np.nan_to_num(middle_of_rows(residual_v))
    # A scan that is caught by a step of load spoils whole modules, so the median would hide it.
    misses_v = np.sort(np.nan_to_num(np.abs(residual_v - shared_v[:, None])), axis=1)
    scatter_v = misses_v[:, int(0.8 * len(known)) - 1] / 1.28 + 1e-6
    weight = np.minimum(evidence.weight, 1 / (ALIKE * scatter_v**2))
    return replace(evidence, apart_v=(evidence.apart_v - shared_v) * known, weight=weight)


class Line(NamedTuple):
    """The model as a straight line about where each copy now is. All are (copies, readings)."""

    slope: Floats
    target_v: Floats
    weight: Floats

    def sums(self, seen: Evidence, slots: NDArray[np.intp] | None = None) -> Floats:
        """The normal equations (copies, terms, terms + 1), with the right-hand side last.

        With `slots`, which is (blocks, readings of a block) and -1 where a block is short, they
        are summed for each block: (blocks, copies, terms, terms + 1).
        """

        def total(weight: Floats, columns: Floats) -> Floats:
            if slots is None:
                return weight @ columns
            return np.asarray((weight.T[slots] * (slots >= 0)[..., None]).mT @ columns[slots])

        weights = self.weight, self.weight * self.slope, self.weight * self.slope**2
        across, along = (total(each * self.target_v, seen.basis.T) for each in weights[:2])
        sums = np.empty((*along.shape, len(USUAL) + 1))
        sums[..., -1] = np.where(_ALONG, along, across)
        for weight, products, (first, second) in zip(weights, seen.products, _PAIRS, strict=True):
            sums[..., first, second] = total(weight, products)
        return sums


def of_change(since: Floats, onset_day: Floats) -> tuple[Floats, Floats]:
    """From the sums since an onset: a change's sums with the steady terms, and with itself."""
    crossed = since[..., :CHANGED, :].copy()
    crossed[..., DRIFT, :] -= onset_day[..., None] * crossed[..., SHIFT, :]
    own = crossed[..., :CHANGED].copy()
    own[..., DRIFT] -= onset_day[..., None] * own[..., SHIFT]
    return crossed, own


@dataclass(eq=False)
class Copies:
    """The first axis of each array is the copy: a row of `evidence`, under its own `spread`.

    Columns of `spread` beyond those of `USUAL` belong to a change on `onset_day`.
    """

    evidence: Evidence
    spread: Floats
    terms: Floats
    freedom: Floats  # of each term's prior
    onset_day: Floats | None = None

    def line(self, moved: Floats, curved_v: Floats, weight: Floats) -> Line:
        seen = self.evidence
        slope = seen.shape.slope(seen.place + moved)
        return Line(slope, seen.apart_v - curved_v + slope * moved, weight)

    def curved_v(self, moved: Floats) -> Floats:
        return self.evidence.shape.at(self.evidence.place + moved) - self.evidence.pack_v

    def predict(self) -> tuple[Floats, Floats, Floats]:
        """How far along the curve each copy is, the volts that this makes, and its misses."""
        seen, steady = self.evidence, self.terms[:, : len(USUAL)]
        moved, added_v = (steady * _ALONG) @ seen.basis, (steady * ~_ALONG) @ seen.basis
        if self.onset_day is not None:
            change, along = self.terms[:, len(USUAL) :].copy(), _ALONG[:CHANGED]
            change[:, SHIFT] -= self.onset_day * change[:, DRIFT]
            after = seen.day >= self.onset_day[:, None]
            moved += after * ((change * along) @ seen.basis[:CHANGED])
            added_v += after * ((change * ~along) @ seen.basis[:CHANGED])
        curved_v = self.curved_v(moved)
        return moved, curved_v, seen.apart_v - curved_v - added_v

    def weights(self, residual_v: Floats) -> tuple[Floats, Floats]:
        """Of each reading and of each term's prior, as Student's t has them at this fit."""
        weight = self.evidence.weight
        misses = ALIKE * weight * residual_v**2
        return (
            weight * np.minimum((FREEDOM + 1) / (FREEDOM + misses), 1),
            (self.freedom + 1) / (self.freedom * self.spread**2 + self.terms**2),
        )

    def solve(self, line: Line, prior: Floats) -> Floats:
        """Take one step of Gauss–Newton. Returns the normal matrices."""
        sums = line.sums(self.evidence)
        normal, right = sums[..., :-1], sums[..., -1:]
        if self.onset_day is not None:
            after = self.evidence.day >= self.onset_day[:, None]
            since = line._replace(weight=line.weight * after).sums(self.evidence)
            crossed, own = of_change(since, self.onset_day)
            normal = np.block([[normal, crossed[..., :-1].mT], [crossed[..., :-1], own]])
            right = np.concatenate([right, crossed[..., -1:]], axis=1)
        normal = normal + prior[:, None] * np.eye(prior.shape[1])
        self.terms = np.asarray(np.linalg.solve(normal, right), float)[..., 0]
        return normal

    def misfit(self, residual_v: Floats) -> Floats:
        """Each copy's mean χ² for a reading, and no less than 1."""
        weight = self.evidence.weight
        misses = np.minimum(ALIKE * weight * residual_v**2, 25).sum(axis=1)
        misfit: Floats = np.maximum(misses / np.maximum((weight > 0).sum(axis=1), 1), 1.0)
        return misfit


def fit_steady(evidence: Evidence) -> tuple[Copies, Floats]:
    """Every cell as a copy that never changed, and its normal matrix."""
    cells = len(evidence.apart_v)
    copies = Copies(evidence, np.tile(USUAL, (cells, 1)), np.zeros((cells, len(USUAL))), TAILS)
    moved, weight, prior = evidence.guess, evidence.weight, (2 * copies.spread) ** -2.0
    curved_v = copies.curved_v(moved)
    for turn in range(4):
        normal = copies.solve(copies.line(moved, curved_v, weight), prior)
        moved, curved_v, residual_v = copies.predict()
        if turn == 1:
            copies.evidence = tempered(evidence, residual_v)
            if cells >= FEWEST_TO_COMPARE:
                copies.spread[:] = _usual_here(copies.terms, normal)
        weight, prior = copies.weights(residual_v)
    return copies, normal


def _usual_here(terms: Floats, normal: Floats) -> Floats:
    """A wide pack makes its own idea of usual, and so does one whose cells are plainly alike."""
    found = np.array([MAD_TO_SIGMA * middle(np.abs(term)) for term in terms.T])
    least, covariance = USUAL.copy(), np.asarray(np.linalg.inv(normal), float)
    for term in (STRETCH, EXCESS):
        least[term] = min(least[term], np.sqrt(middle(covariance[:, term, term])))
    usual: Floats = np.maximum(least, found)
    return usual
