"""Each cell as a shifted and stretched copy of the pack's curve.

    cell − pack = U(place + shift + stretch · (place − top) + drift · day) − U(place)
                  + excess · load + offset + terms that only make room for the model's errors

A copy may also have one change, from some reading on. Many copies are fitted at once.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from packwatch.health.cells.curve import Shape, Track
from packwatch.health.memory.points import Points
from packwatch.health.memory.robust import MAD_TO_SIGMA, middle_of_rows, or_zero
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
_PARTS = np.array([_ALONG, ~_ALONG], float)[:, None]
# The pairs of terms of which none, one and both move a cell along the curve.
_PAIRS = [np.nonzero(np.triu(_ALONG[:, None] + 1 * _ALONG == count)) for count in range(3)]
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


def _places_of_sums() -> NDArray[np.intp]:
    """Where each entry of the normal equations lies among the columns of `Evidence.factors`."""
    places, count = np.zeros((len(USUAL), len(USUAL) + 1), np.intp), 0
    for first, second in _PAIRS:
        places[first, second] = places[second, first] = count + np.arange(len(first))
        count += len(first)
    places[np.argsort(_ALONG, kind="stable"), -1] = count + np.arange(len(USUAL))
    return places


_SUMS = _places_of_sums()


@dataclass(frozen=True, eq=False)
class Evidence:
    """Points and steps in order of time. The last axis of each array is the reading."""

    shape: Shape
    day: Floats  # before the newest
    place: Floats
    pack_v: Floats  # the curve there
    # (terms, readings): how far each term moves the cell along the curve, or what it adds in volts.
    basis: Floats
    # (readings, any): the products of each of `_PAIRS`; the terms that add volts; and the others.
    factors: tuple[Floats, ...]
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
    known_v = or_zero(apart_v)
    plain_v = np.copysign(np.maximum(np.abs(known_v) - (0.003 + 0.1 * load_v), 0), known_v)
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
    warmth = or_zero(np.append(points.temperature_c, steps.temperature_c) - 25) / 10
    basis[_WARMTH] = basis[EXCESS] * warmth
    basis[OFFSET, :count], basis[_STEPS, count:] = 1.0, _STEP_V
    basis[SLOW, :count] = track.slow_v + track.other_v + blind * track.fast_v
    basis, place = basis.take(order, axis=1), np.append(place, step_place)[order]
    both_v = np.hstack([apart_v, _STEP_V * excess])
    variance = np.hstack([variance, _STEP_V**2 * step_variance])
    products = (basis[first] * basis[second] for first, second in _PAIRS)
    return Evidence(
        shape,
        day[order],
        place,
        shape.at(place),
        basis,
        tuple(rows.T for rows in (*products, basis[~_ALONG], basis[_ALONG])),
        or_zero(both_v).take(order, axis=1),
        np.where(np.isnan(both_v + variance), 0.0, 1 / ALIKE / variance).take(order, axis=1),
        np.hstack([guess, np.zeros_like(excess)]).take(order, axis=1),
    )


def _tempered(evidence: Evidence, residual_v: Floats) -> Evidence:
    """With what all cells miss by taken out, and less trust in readings that many cells miss."""
    known = evidence.weight > 0
    residual_v = np.where(known, residual_v, np.nan).T.copy()
    shared_v = or_zero(middle_of_rows(residual_v))
    # A scan that is caught by a step of load spoils whole modules, so the median would hide it.
    misses_v = np.sort(or_zero(np.abs(residual_v - shared_v[:, None])), axis=1)
    scatter_v = misses_v[:, int(0.8 * len(known)) - 1] / 1.28 + 1e-6
    weight = np.minimum(evidence.weight, 1 / (ALIKE * scatter_v**2))
    return replace(evidence, apart_v=(evidence.apart_v - shared_v) * known, weight=weight)


def equations(sums: Floats, terms: int = len(USUAL)) -> Floats:
    """The first normal equations, from sums of `Evidence.factors`. The right side comes last."""
    return sums.take(_SUMS[:terms], axis=-1)


def of_change(since: Floats, onset_day: Floats) -> tuple[Floats, Floats]:
    """From the sums since an onset: a change's equations with the steady terms, and with itself."""
    crossed = equations(since, CHANGED)
    crossed[..., DRIFT, :] -= onset_day[..., None] * crossed[..., SHIFT, :]
    own = crossed[..., :CHANGED].copy()
    own[..., DRIFT] -= onset_day[..., None] * own[..., SHIFT]
    return crossed, own


def with_prior(normal: Floats, prior: Floats) -> Floats:
    """Add to the diagonal of each matrix, in place."""
    np.einsum("...ii->...i", normal)[...] += prior
    return normal


class Copies:
    """The first axis of each array is the copy: a row of `evidence`. Priors may be shared by all.

    Terms beyond those of `USUAL` belong to a change on `onset_day`. `freedom` is that
    of each term's prior. The fit starts from `moved` and `prior`.
    """

    terms: Floats
    normal: Floats  # the matrices that gave the terms
    residual_v: Floats

    def __init__(
        self, evidence: Evidence, spread: Floats, freedom: Floats, moved: Floats, prior: Floats
    ) -> None:
        self.evidence, self.spread, self.freedom = evidence, spread, freedom
        self.weight, self.prior = evidence.weight, prior
        self.onset_day: Floats | None = None
        self._move(moved)

    def line(self) -> Floats:
        """The model as a straight line about where each copy now is.

        It is (factors, copies, readings): the weights with which `Evidence.factors` are summed.
        """
        target_v = self.slope * self.moved
        target_v += self.evidence.apart_v
        target_v -= self.curved_v
        line = np.empty((5, *target_v.shape))
        line[0] = self.weight
        np.multiply(line[0], self.slope, out=line[1])
        np.multiply(line[1], self.slope, out=line[2])
        np.multiply(line[:2], target_v, out=line[3:])
        return line

    def step(self, line: Floats) -> None:
        """Take one step of Gauss–Newton. It uses up the line."""
        seen, base = self.evidence, len(USUAL)
        sums = equations(self._sums(line))
        normal, right = sums[..., :-1], sums[..., -1:]
        if self.onset_day is not None:
            after = (seen.day >= self.onset_day[:, None]).astype(np.float64)
            line *= after
            crossed, own = of_change(self._sums(line), self.onset_day)
            normal = np.empty((len(sums), base + CHANGED, base + CHANGED))
            normal[:, :base, :base], normal[:, :base, base:] = sums[..., :-1], crossed[..., :-1].mT
            normal[:, base:, :base], normal[:, base:, base:] = crossed[..., :-1], own
            right = np.concatenate([right, crossed[..., -1:]], axis=1)
        self.normal = with_prior(normal, self.prior)
        self.terms = np.asarray(np.linalg.solve(self.normal, right), float)[..., 0]

        # How far along the curve each copy is, and the volts that its other terms add.
        parts = (self.terms[:, :base] * _PARTS) @ seen.basis
        if self.onset_day is not None:
            change = self.terms[:, base:].copy()
            change[:, SHIFT] -= self.onset_day * change[:, DRIFT]
            parts += after * ((change * _PARTS[..., :CHANGED]) @ seen.basis[:CHANGED])
        self._move(parts[0])
        self.residual_v = seen.apart_v - self.curved_v
        self.residual_v -= parts[1]

    def reweigh(self) -> None:
        """Weigh each reading and each term's prior as Student's t has them at this fit."""
        doubt = self.chi2()
        doubt += FREEDOM
        doubt *= 1 / (FREEDOM + 1)
        self.weight = self.evidence.weight / np.maximum(doubt, 1, out=doubt)
        self.prior = (self.freedom + 1) / (self.freedom * self.spread**2 + self.terms**2)

    def chi2(self) -> Floats:
        """Of each reading."""
        chi2 = np.square(self.residual_v)
        chi2 *= self.evidence.weight
        chi2 *= ALIKE
        return chi2

    def misfit(self) -> Floats:
        """Each copy's mean χ² for a reading, and no less than 1."""
        readings = np.maximum((self.evidence.weight > 0).sum(axis=1), 1)
        misfit: Floats = np.maximum(np.minimum(self.chi2(), 25).sum(axis=1) / readings, 1.0)
        return misfit

    def covariance(self, terms: list[int]) -> Floats:
        """(copies, terms, terms), of these terms."""
        units = np.eye(self.normal.shape[-1])[:, terms]
        return np.asarray(np.linalg.solve(self.normal, units), float)[:, terms]

    def _sums(self, line: Floats) -> Floats:
        return np.concatenate(list(map(np.matmul, line, self.evidence.factors)), axis=1)

    def _move(self, moved: Floats) -> None:
        seen, self.moved = self.evidence, moved
        self.curved_v, self.slope = seen.shape.at_and_slope(seen.place + moved)
        self.curved_v -= seen.pack_v


def fit_steady(evidence: Evidence) -> Copies:
    """Every cell as a copy that never changed."""
    copies = Copies(evidence, USUAL, TAILS, evidence.guess, (2 * USUAL) ** -2.0)
    for turn in range(4):
        copies.step(copies.line())
        if turn == 1 and len(evidence.apart_v) >= FEWEST_TO_COMPARE:
            copies.evidence = _tempered(evidence, copies.residual_v)
            copies.spread = _usual_here(copies)
        copies.reweigh()
    return copies


def _usual_here(copies: Copies) -> Floats:
    """A wide pack makes its own idea of usual, and so does one whose cells are plainly alike."""
    least, sharp = USUAL.copy(), [STRETCH, EXCESS]
    variance = copies.covariance(sharp).diagonal(axis1=1, axis2=2)
    least[sharp] = np.minimum(least[sharp], np.sqrt(middle_of_rows(variance.T)))
    usual: Floats = np.maximum(least, MAD_TO_SIGMA * middle_of_rows(np.abs(copies.terms.T)))
    return usual
