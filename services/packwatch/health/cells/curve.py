"""The pack's own curve, and each point's place on it.

    V(point) = U(place − lead · load) − load terms

Counted charge ties each place to the next; a silence may hide a trip or a charge. `U` is the cell
model's curve plus a smooth deviation that the data is free to make large. Places, curve and load
terms are solved together by Gauss–Newton, in which the places form a tridiagonal block.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import solveh_banded

from packwatch.health.memory.ledger import Positions
from packwatch.health.memory.points import Points
from packwatch.health.memory.robust import middle
from packwatch.health.memory.rows import Flags
from packwatch.methods.curves import Curves
from packwatch.telemetry.readings import Floats

# Places are shares of an assumed capacity, and may lie beyond its ends.
GRID = np.linspace(-0.2, 1.2, 561)
_GRID_STEP = GRID[1] - GRID[0]
# The learnt curve bends at these places, which are closer where a charge ends steeply.
KNOTS = np.r_[-0.2:0.951:0.025, 0.965, 0.98, 0.99, 1.0, 1.02, 1.05, 1.1, 1.2]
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
        from_below = np.maximum.accumulate(volts - ramp)
        from_above = np.minimum.accumulate((volts - ramp)[::-1])[::-1]
        return cls((from_below + from_above) / 2 + ramp)

    @cached_property
    def _rises(self) -> tuple[Floats, Floats]:
        """From each voltage to the next; and the slope over a point of charge about each."""
        slopes = (self.volts[4:] - self.volts[:-4]) / (4 * _GRID_STEP)
        return np.diff(self.volts, append=self.volts[-1]), np.pad(slopes, 2, "edge")

    def at(self, place: Floats) -> Floats:
        index = np.clip((place - GRID[0]) / _GRID_STEP, 0, len(GRID) - 1)
        whole = index.astype(np.intp)
        volts: Floats = self.volts.take(whole) + (index - whole) * self._rises[0].take(whole)
        return volts

    def slope(self, place: Floats) -> Floats:
        """Volts per unit of place."""
        nearest = (place / _GRID_STEP + (0.5 - GRID[0] / _GRID_STEP)).astype(np.intp)
        return np.asarray(self._rises[1].take(nearest, mode="clip"))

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
    start, to_grid, knots_precision = _prior(curves)
    volts, blind = points.centre_v.astype(np.float64), np.isnan(points.current_a)
    now, recent, lasting = (
        np.where(blind, points.recent_a, sign * amps).astype(np.float64) / hour_ah
        for amps in (points.current_a, points.recent_a, points.lasting_a)
    )
    log_cold = curves.activation_k * np.nan_to_num(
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
    mean = np.append(np.zeros(len(KNOTS)), _LOAD_PRIOR[:, 0])
    precision = np.diag(np.append(np.zeros(len(KNOTS)), _LOAD_PRIOR[:, 1] ** -2.0))
    precision[: len(KNOTS), : len(KNOTS)] = knots_precision / looseness**2
    if looseness < 1:
        # The built-in hysteresis holds some polarisation, which only the built-in curve shares.
        mean[len(KNOTS) + _HYSTERESIS] /= 3
    else:
        precision[-1, -1] *= 1e8
    miscounts = np.column_stack([chain.logged_h, chain.moved * chain.counted])
    terms, shape, rows = mean.copy(), start, np.arange(len(volts))
    for turn in range(ROUNDS + 1):
        deviation_v, load = terms[: len(KNOTS)], terms[len(KNOTS) :]
        surface = place - load[_LEAD] * surface_c
        slope, off_centre = shape.slope(surface), place.clip(0, 1) - 0.5
        design = np.zeros((len(volts), len(terms)))
        knot = np.interp(surface, KNOTS, np.arange(len(KNOTS))).clip(0, len(KNOTS) - 1.001)
        design[rows, knot.astype(np.intp)] = 1 - knot % 1
        design[rows, knot.astype(np.intp) + 1] = knot % 1
        drops = design[:, len(KNOTS) :]
        drops[:, _FAST] = (-now * cold * [off_centre**0, log_cold, off_centre, off_centre**2]).T
        drops[:, 4], drops[:, 5] = -recent * cold, -lasting * cold
        drops[:, 6] = -surface_c * (np.interp(place, curves.soc, curves.resistance_ratio) - 1)
        drops[:, 7] = surface_c * off_centre
        drops[:, _HYSTERESIS] = counted.branch * np.interp(place, curves.soc, curves.hysteresis_v)
        residual_v = volts - start.at(surface) - design @ terms
        if turn == ROUNDS:
            break
        drops[:, _LEAD] = -slope * surface_c
        # Until the curve is near, a point's place must not make up for it.
        variance = miss_v2 + (0.001 + LOAD_MISS_SOC * load_c) ** 2 * slope**2 + 0.01**2 * 0.2**turn
        if turn:
            variance *= max(middle(residual_v**2 / variance) / 0.45, 0.3)
            variance = (4 * variance + residual_v**2) / 5
        jumps = np.diff(place) - chain.moved - miscounts @ load[_COUNT]
        stiffness = chain.stiffness(jumps, 0.02 * 0.3**turn)

        weighted = design / variance[:, None]
        normal = design.T @ weighted + precision
        gradient = residual_v @ weighted - precision @ (terms - mean)
        normal[_COUNT, _COUNT] += miscounts.T * stiffness @ miscounts
        gradient[_COUNT] += stiffness * jumps @ miscounts
        coupling = np.column_stack([weighted * slope[:, None], slope * residual_v / variance])
        coupling[:, -3:] += _spread_back(stiffness[:, None] * np.column_stack([miscounts, jumps]))
        solved = _solve_chain(slope**2 / variance + 1.0, stiffness, coupling)
        reduced = coupling[:, :-1].T @ solved
        step = np.linalg.solve(normal - reduced[:, :-1], gradient - reduced[:, -1])
        place = place + (solved[:, -1] - solved[:, :-1] @ step).clip(-0.1, 0.1)
        terms += step
        shape = Shape.rising(start.volts + to_grid @ terms[: len(KNOTS)])

    covariance = np.linalg.inv(normal)
    fast_v, slow_v = drops[:, _FAST] @ load[_FAST], drops[:, _SLOW] @ load[_SLOW]
    # On a steep end, the voltage places a point better than the count does.
    surface += residual_v * slope / (slope**2 + (miss_v2 + 0.004**2) / 0.01**2)
    first = len(KNOTS)
    return Track(
        hour_ah / (1 + load[-1]),
        Shape.rising(start.volts + to_grid @ deviation_v),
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
        moved, silences = -np.diff(counted.charge_ah) / hour_ah, np.diff(counted.gaps)
        variance = np.diff(counted.variance_ah2) / hour_ah**2 + silences * PARKED_SOC**2
        variance += (0.004 * moved) ** 2 + 0.0003**2
        gauge_soc = points.gauge_soc.astype(np.float64)
        gauged, blind = np.diff(gauge_soc), np.isnan(np.diff(points.current_a))
        unseen = np.abs(gauged - moved)
        used = (silences > 0) & (unseen > USED_SOC + 0.15 * np.abs(moved))
        by_gauge = used | (blind & ~np.isnan(gauged))
        # A small move of the gauge may also be a snap, with no charge behind it.
        gauge_error = np.where(used, np.minimum(unseen, 0.05), 0.005 + 0.05 * unseen)
        return cls(
            np.where(by_gauge, gauged, moved),
            np.where(by_gauge, gauge_error**2, np.where(blind, 0.3**2, variance)),
            np.diff(counted.logged_h) * ~by_gauge,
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
        wanted = by_voltage * (lowest + highest) / 2 + by_gauge * np.nan_to_num(self.gauge_soc)
        gauged = ~np.isnan(np.diff(self.gauge_soc))
        jumps = np.where(gauged, 0.0, 0.3)
        for _ in range(3):
            stiffness = self.stiffness(jumps, 0.005)
            pull = wanted - _spread_back(stiffness * self.moved)
            place = _solve_chain(by_voltage + by_gauge, stiffness, pull)
            jumps = np.diff(place) - self.moved
        return place


def _spread_back(of_links: Floats) -> Floats:
    """What each link takes from the point after it and gives to the point before."""
    return np.diff(of_links, axis=0, prepend=0.0, append=0.0)


def _solve_chain(own: Floats, stiffness: Floats, right: Floats) -> Floats:
    """Solve for places that have weights of their `own`, and are tied by springs."""
    if len(own) == 1:
        return np.asarray(right / own[0])
    diagonal = own + np.append(stiffness, 0.0) + np.append(0.0, stiffness)
    bands = np.array([np.append(0.0, -stiffness), diagonal])
    return np.asarray(solveh_banded(bands, right, check_finite=False))


def likeness(places: Floats, length: float) -> Floats:
    """How alike a smooth deviation is between each two places (Matérn 3/2)."""
    apart = np.sqrt(3) * np.abs(places - places[:, None]) / length
    correlation: Floats = (1 + apart) * np.exp(-apart)
    return correlation


@lru_cache(maxsize=32)
def _prior(curves: Curves) -> tuple[Shape, Floats, Floats]:
    """The curve to start from; the map from `KNOTS` to `GRID`; and a deviation's precision."""
    start = Shape.of(curves)
    slope = start.slope(KNOTS)
    # Another cell's features lie a few points along, but its ends are where its ends are.
    along_v = slope * (0.004 + 0.12 * (KNOTS * (1 - KNOTS)).clip(0))
    fine_v = 0.006 + 0.003 * slope
    covariance = 0.03**2 + (0.01 + 0.04 * middle(slope)) ** 2 * likeness(KNOTS, 0.3)
    covariance += np.outer(along_v, along_v) * likeness(KNOTS, 0.15)
    covariance += np.outer(fine_v, fine_v) * likeness(KNOTS, 0.07)
    to_grid = np.array([np.interp(GRID, KNOTS, unit) for unit in np.eye(len(KNOTS))]).T
    return start, to_grid, np.asarray(np.linalg.inv(covariance), np.float64)
