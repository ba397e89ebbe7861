"""The pack's own curve, and each point's place on it.

    V(point) = U(place − lead · load) − load terms

Counted charge ties each place to the next; a silence may hide a trip or a charge. `U` is the cell
model's curve plus a smooth deviation that the data is free to make large. Places, curve and load
terms are solved together by Gauss–Newton, in which the places form a tridiagonal block.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dptsv

from packwatch.health.memory.ledger import Positions
from packwatch.health.memory.points import Points
from packwatch.health.memory.robust import middle, or_zero
from packwatch.health.memory.rows import Flags, changes
from packwatch.methods.curves import Curves
from packwatch.telemetry.readings import Floats

# Places are shares of an assumed capacity, and may lie beyond its ends.
GRID = np.linspace(-0.2, 1.2, 561)
_GRID_STEP = GRID[1] - GRID[0]
# For each half step, the nearest place, counted from the first that has two others below it.
_NEAREST = (np.arange(2 * len(GRID) + 2) - 1) // 2 - 2
# The learnt curve bends at these places, which are closer where a charge ends steeply.
KNOTS = np.r_[-0.2:0.951:0.025, 0.965, 0.98, 0.99, 1.0, 1.02, 1.05, 1.1, 1.2]
_KNOT_NUMBERS = np.arange(len(KNOTS), dtype=np.float64)
# Of Gauss–Newton. A fixed number keeps the cost of a fit even.
ROUNDS = 5
# The mean and standard deviation that are expected of each load term, in volts per C unless noted.
_LOAD_PRIOR = np.array(
    [
        (0.1, 0.08),  # the current itself
        (0.0, 0.03),  # ... as it changes with the cold,
        (0.0, 0.03),  # with charge,
        (0.0, 0.1),  # and towards both ends
        (0.03, 0.03),  # the last minute's current
        (0.03, 0.05),  # the last ten minutes'
        (0.05, 0.05),  # those two, as the built-in resistance rises towards empty
        (0.03, 0.06),  # and as diffusion slows on the way there
        (0.7, 0.5),  # hysteresis, as a share of the built-in one
        (0.025, 0.04),  # hours of current by which a particle's surface leads its bulk
        (0.0, 0.002),  # the current sensor's offset, in C
        (0.0, 0.03),  # the error of the assumed capacity, which only a known curve can show
    ]
)
# The rows of `_LOAD_PRIOR`.
_FAST, _SLOW, _HYSTERESIS, _LEAD, _COUNT = slice(0, 4), slice(4, 8), 8, 9, slice(-2, None)
# How far the model misses a point: at rest; when its load is unknown; and for each C of load, in
# volts and in place. Under load it misses alike every day, so those two are set high.
MISS_V, BLIND_MISS_V, LOAD_MISS_V, LOAD_MISS_SOC = 0.001, 0.012, 0.02, 0.06
# A parked pack keeps its charge this well. A gauge that moved by more shows that it was used.
PARKED_SOC, USED_SOC = 0.002, 0.03


def _half_steps(place: Floats) -> NDArray[np.intp]:
    """How many half steps of `GRID` a place lies above one step below its start."""
    steps: Floats = place * (2 / _GRID_STEP)
    steps += 2 - 2 * GRID[0] / _GRID_STEP
    return steps.astype(np.intp)


@dataclass(frozen=True, eq=False)
class Shape:
    """A voltage curve on `GRID`, strictly rising."""

    volts: Floats

    @classmethod
    def of(cls, curves: Curves) -> "Shape":
        """The curve, carried on past its ends at the slope that it has there."""
        ends, near = curves.ocv(np.array([0.0, 1.0])), curves.ocv(np.array([0.02, 0.98]))
        beyond = np.abs(GRID - GRID.clip(0, 1)) / 0.02
        return cls(curves.ocv(GRID) + beyond * np.where(GRID < 0.5, *(ends - near)))

    @classmethod
    def rising(cls, volts: Floats) -> "Shape":
        ramp = 0.003 * GRID
        level = volts - ramp
        from_below = np.maximum.accumulate(level)
        from_above = np.minimum.accumulate(level[::-1])[::-1]
        return cls((from_below + from_above) / 2 + ramp)

    @cached_property
    def _lines(self) -> tuple[Floats, Floats]:
        """For each of `_half_steps`: its line's voltage at place 0, and its rise. Ends are flat."""
        rises = np.zeros(len(GRID) + 1)
        rises[1:-1] = (self.volts[1:] - self.volts[:-1]) / _GRID_STEP
        starts_v = np.concatenate([self.volts[:1], self.volts - rises[1:] * GRID])
        return starts_v.repeat(2), rises.repeat(2)

    @cached_property
    def _slopes(self) -> Floats:
        """For each of `_half_steps`: the slope over a point of charge about it."""
        slopes: Floats = (self.volts[4:] - self.volts[:-4]) / (4 * _GRID_STEP)
        return slopes.take(_NEAREST, mode="clip")

    def at(self, place: Floats) -> Floats:
        return self._at(place, _half_steps(place))

    def slope(self, place: Floats) -> Floats:
        """Volts per unit of place."""
        return self._slopes.take(_half_steps(place), mode="clip")

    def at_and_slope(self, place: Floats) -> tuple[Floats, Floats]:
        steps = _half_steps(place)
        return self._at(place, steps), self._slopes.take(steps, mode="clip")

    def _at(self, place: Floats, steps: NDArray[np.intp]) -> Floats:
        starts_v, rises = self._lines
        volts: Floats = rises.take(steps, mode="clip")
        volts *= place
        volts += starts_v.take(steps, mode="clip")
        return volts

    def place(self, volts: Floats) -> Floats:
        return np.interp(volts, self.volts, GRID)


@dataclass(frozen=True, eq=False)
class Track:
    """Arrays are (points,), unless noted."""

    hour_ah: float  # the charge between places 0 and 1
    shape: Shape
    knots_covariance: Floats  # of the curve's voltage at `KNOTS`
    place: Floats
    surface: Floats  # the place that the voltage shows
    fast_v: Floats  # what the present current adds to the voltage
    slow_v: Floats  # what the past current adds
    other_v: Floats  # and hysteresis, with all that the model misses
    linked: Flags  # (points − 1,): whether counted charge ties a point to the next
    fast_ohm: float  # at half charge and 25 °C
    fast_error: float  # as a share

    @cached_property
    def counted_range(self) -> float:
        """The widest range of places that counted charge alone spans, and so gives a scale to."""
        firsts = np.flatnonzero(np.append(True, ~self.linked))
        ends = (way.reduceat(self.place, firsts) for way in (np.maximum, np.minimum))
        return max(float(np.subtract(*ends).max()), 1e-3)


def follow(
    points: Points,
    counted: Positions,
    sign: float,
    hour_ah: float,
    curves: Curves,
    looseness: float = 1.0,
) -> Track:
    """`sign` is that of the current, and `hour_ah` the capacity to assume.

    `looseness` is how far the curve may leave `curves`, with 1 for a cell of another make.
    """
    start, knots_precision = _prior(curves)
    volts, blind = points.centre_v.astype(np.float64), np.isnan(points.current_a)
    now, recent, lasting = (
        np.where(blind, points.recent_a, sign * amps).astype(np.float64) / hour_ah
        for amps in (points.current_a, points.recent_a, points.lasting_a)
    )
    log_cold = curves.activation_k * or_zero(
        1 / (points.temperature_c.astype(np.float64) + 273.15) - 1 / 298.15
    )
    cold = np.exp(log_cold)
    surface_c, load_c = (recent + lasting) / 2 * cold, np.hypot(now, lasting) * cold
    # A curve that cannot bend leaves more of a load's error in the points.
    load_c /= np.sqrt(looseness)
    miss_v2 = (MISS_V + BLIND_MISS_V * blind) ** 2 + (LOAD_MISS_V * load_c) ** 2
    miss_v2 += points.noise_v**2 + (0.02 * now * cold) ** 2 / (points.frames + 0.1)

    chain = _Chain.of(points, counted, hour_ah)
    open_v, reach_v = volts + 0.12 * now * cold, 0.025 + 0.08 * np.hypot(now, lasting) * cold
    place = chain.first_guess(start.place(open_v - reach_v), start.place(open_v + reach_v))
    first = len(KNOTS)
    mean = np.concatenate([np.zeros(first), _LOAD_PRIOR[:, 0]])
    precision = np.diag(np.concatenate([np.zeros(first), _LOAD_PRIOR[:, 1] ** -2.0]))
    precision[:first, :first] = knots_precision / looseness**2
    if looseness < 1:
        # The built-in hysteresis holds some polarisation, which only the built-in curve shares.
        mean[first + _HYSTERESIS] /= 3
    else:
        precision[-1, -1] *= 1e8
    # What each link's two miscounts add to its move, and then how far its places are pulled apart.
    links = np.array([chain.logged_h, chain.moved * chain.counted, chain.moved])
    miscounts, jumps = links[:2], links[2]
    drops = np.zeros((len(_LOAD_PRIOR), len(volts)))
    drops[0], drops[4], drops[5] = -now * cold, -recent * cold, -lasting * cold
    drops[1] = drops[0] * log_cold
    place_miss2 = (0.001 + LOAD_MISS_SOC * load_c) ** 2
    terms, shape = mean.copy(), start
    load = terms[first:]
    for turn in range(ROUNDS + 1):
        surface = place - load[_LEAD] * surface_c
        slope, off_centre = shape.slope(surface), _within(place) - 0.5
        drops[2] = drops[0] * off_centre
        drops[3] = drops[2] * off_centre
        drops[6] = surface_c * (1 - np.interp(place, curves.soc, curves.resistance_ratio))
        drops[7] = surface_c * off_centre
        drops[_HYSTERESIS] = counted.branch * np.interp(place, curves.soc, curves.hysteresis_v)
        knots, hats = _hats(surface)
        residual_v = volts - start.at(surface) - terms[knots] @ hats - load @ drops
        if turn == ROUNDS:
            break
        # Until the curve is near, a point's place must not make up for it.
        variance = miss_v2 + place_miss2 * slope**2 + 0.01**2 * 0.2**turn
        if turn:
            variance *= max(middle(residual_v**2 / variance) / 0.45, 0.3)
            variance = (4 * variance + residual_v**2) / 5
        jumps[:] = changes(place) - chain.moved - load[_COUNT] @ miscounts
        stiffness = chain.stiffness(jumps, 0.02 * 0.3**turn)

        # A row for each term that the points show, and a last one for the right-hand side.
        design = np.concatenate([hats, drops, residual_v[None]])
        design[len(hats) + _LEAD] = -slope * surface_c
        weighted, pulls = design * (1 / variance), links * stiffness
        sums = weighted @ design.T
        sums[-3:, -3:] += pulls @ links.T
        coupling = weighted * slope
        coupling[-3:] += _spread_back(pulls)
        solved = _solve_chain(slope**2 / variance + 1.0, stiffness, coupling.T)
        reduced = sums - coupling @ solved
        shown = np.concatenate([knots, np.arange(first, len(terms))])
        pairs = shown[:, None] * len(terms) + shown
        normal, gradient = precision.copy(), precision @ (mean - terms)
        normal.reshape(-1)[pairs] += reduced[:-1, :-1]
        gradient[shown] += reduced[:-1, -1]
        step = np.linalg.solve(normal, gradient)
        place = place + _within(solved[:, -1] - solved[:, :-1] @ step[shown], -0.1, 0.1)
        terms += step
        shape = Shape.rising(start.volts + np.interp(GRID, KNOTS, terms[:first]))

    precision.reshape(-1)[pairs] += sums[:-1, :-1]
    covariance = np.linalg.inv(precision)
    fast_v, slow_v = load[_FAST] @ drops[_FAST], load[_SLOW] @ drops[_SLOW]
    # On a steep end, the voltage places a point better than the count does.
    surface += residual_v * slope / (slope**2 + (miss_v2 + 0.004**2) / 0.01**2)
    return Track(
        hour_ah / (1 + load[-1]),
        shape,
        covariance[:first, :first],
        place,
        surface,
        fast_v,
        slow_v,
        volts - shape.at(surface) - fast_v - slow_v,
        chain.counted & (np.abs(jumps) < USED_SOC),
        load[0] / hour_ah,
        float(np.sqrt(covariance[first, first]) / max(load[0], 1e-6)),
    )


@dataclass(frozen=True, eq=False)
class _Chain:
    """What is known of the move from each point to the next; arrays are (points − 1,)."""

    moved: Floats
    variance: Floats
    logged_h: Floats
    silent: Flags  # whether a silence lies between them
    counted: Flags  # whether `moved` is counted charge, and not the gauge's word or a guess
    gauge_soc: Floats  # (points,)

    @classmethod
    def of(cls, points: Points, counted: Positions, hour_ah: float) -> "_Chain":
        moved, silences = -changes(counted.charge_ah) / hour_ah, changes(counted.gaps)
        variance = changes(counted.variance_ah2) / hour_ah**2 + silences * PARKED_SOC**2
        variance += (0.004 * moved) ** 2 + 0.0003**2
        gauge_soc = points.gauge_soc.astype(np.float64)
        gauged, blind = changes(gauge_soc), np.isnan(changes(points.current_a))
        unseen = np.abs(gauged - moved)
        used = (silences > 0) & (unseen > USED_SOC + 0.15 * np.abs(moved))
        by_gauge = used | (blind & ~np.isnan(gauged))
        # A small move of the gauge may also be a snap, with no charge behind it.
        gauge_error = np.where(used, np.minimum(unseen, 0.05), 0.005 + 0.05 * unseen)
        return cls(
            np.where(by_gauge, gauged, moved),
            np.where(by_gauge, gauge_error**2, np.where(blind, 0.3**2, variance)),
            changes(counted.logged_h) * ~by_gauge,
            silences > 0,
            ~(by_gauge | blind),
            gauge_soc,
        )

    def stiffness(self, jumps: Floats, slack: float) -> Floats:
        """A silence that the places pull apart held a trip or a charge, and lets go."""
        return 1 / (self.variance + self.silent * (jumps**2 / 2 + slack**2))

    def first_guess(self, lowest: Floats, highest: Floats) -> Floats:
        """Places from the range that each voltage allows, the gauge, and the count."""
        by_voltage = 1 / ((highest - lowest) ** 2 + 0.005**2)
        by_gauge = ~np.isnan(self.gauge_soc) / 0.15**2
        wanted = by_voltage * (lowest + highest) / 2 + by_gauge * or_zero(self.gauge_soc)
        gauged = ~np.isnan(changes(self.gauge_soc))
        jumps = np.where(gauged, 0.0, 0.3)
        for _ in range(3):
            stiffness = self.stiffness(jumps, 0.005)
            pull = wanted - _spread_back(stiffness * self.moved)
            place = _solve_chain(by_voltage + by_gauge, stiffness, pull)
            jumps = changes(place) - self.moved
        return place


def _within(values: Floats, low: float = 0.0, high: float = 1.0) -> Floats:
    return np.minimum(np.maximum(values, low), high)


def _hats(place: Floats) -> tuple[NDArray[np.intp], Floats]:
    """The run of `KNOTS` that bear on these places, and (knots, places): how much each does."""
    knot = np.minimum(np.interp(place, KNOTS, _KNOT_NUMBERS), len(KNOTS) - 1.001)
    below, columns = knot.astype(np.intp), np.arange(len(place))
    knots, share = np.arange(below.min(), below.max() + 2), knot - below
    hats, rows = np.zeros((len(knots), len(place))), below - knots[0]
    hats[rows, columns], hats[rows + 1, columns] = 1 - share, share
    return knots, hats


def _spread_back(of_links: Floats) -> Floats:
    """What each link takes from the point after it and gives to the point before."""
    of_points = np.zeros((*of_links.shape[:-1], of_links.shape[-1] + 1))
    of_points[..., :-1] = of_links
    of_points[..., 1:] -= of_links
    return of_points


def _solve_chain(own: Floats, stiffness: Floats, right: Floats) -> Floats:
    """Solve for places that have weights of their `own`, and are tied by springs."""
    if len(own) == 1:
        return np.asarray(right / own[0])
    diagonal = own.copy()
    diagonal[:-1] += stiffness
    diagonal[1:] += stiffness
    *_, solved, failed = dptsv(diagonal, -stiffness, right)
    if failed:
        raise np.linalg.LinAlgError("the chain of places is not positive definite")
    return np.asarray(solved)


def likeness(places: Floats, length: float) -> Floats:
    """How alike a smooth deviation is between each two places (Matérn 3/2)."""
    apart = np.sqrt(3) * np.abs(places - places[:, None]) / length
    correlation: Floats = (1 + apart) * np.exp(-apart)
    return correlation


@lru_cache(maxsize=32)
def _prior(curves: Curves) -> tuple[Shape, Floats]:
    """The curve to start from, and a deviation's precision at `KNOTS`."""
    start = Shape.of(curves)
    slope = start.slope(KNOTS)
    # Another cell's features lie a few points along, but its ends are where its ends are.
    along_v = slope * (0.004 + 0.12 * (KNOTS * (1 - KNOTS)).clip(0))
    fine_v = 0.006 + 0.003 * slope
    covariance = 0.03**2 + (0.01 + 0.04 * middle(slope)) ** 2 * likeness(KNOTS, 0.3)
    covariance += np.outer(along_v, along_v) * likeness(KNOTS, 0.15)
    covariance += np.outer(fine_v, fine_v) * likeness(KNOTS, 0.07)
    return start, np.asarray(np.linalg.inv(covariance), np.float64)
