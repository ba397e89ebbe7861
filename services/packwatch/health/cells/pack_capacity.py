"""The median cell's capacity: charge counted between two snapshots, over their change of SOC."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.rest_voltage import VoltageReading
from packwatch.health.memory.ledger import Positions
from packwatch.health.memory.rows import Flags
from packwatch.telemetry.readings import Floats

LEAST_SWING = 0.12
MOST_SOC_ERROR = 0.06
# Voltages that lag the current may still show the load in a shorter stop.
LEAST_REST_S = 40.0
MOST_GAPS = 4
# Each silence within a pair adds this much doubt about the SOC, so that short pairs come first.
GAP_SOC_ERROR = 0.001
# Pairs this many times less precise than the few best add bias rather than knowledge.
WORST_PAIR_RATIO, FEW_BEST = 2.5, 5
MOST_PAIRS, FADING_SHARE = 100, 0.3
# Pairs further than this many standard errors from the rest held a trip that went unlogged.
OUTLIER_SIGMAS = 3.5
PLAUSIBLE_SHARE_OF_RATED = (0.3, 1.4)
# With no rating, the one-hour current is a guess from the highest current seen.
PLAUSIBLE_SHARE_OF_GUESSED = (0.2, 200.0)

# Standard errors of a current sensor. Its gain cannot be told from capacity.
GAIN_ERROR, OFFSET_C_RATE = 0.005, 0.003
# This share of a pair's error comes from the curve and from polarisation, is the same every day,
# and never averages out. Poor pairs are mostly that, so the share grows with the error.
LASTING_SHARE, LASTING_GROWTH = 0.15, 4.5
# With a built-in curve all of it lasts, and cell types differ by at least this much.
BUILTIN_CURVE_ERROR, BUILTIN_LFP_CURVE_ERROR = 0.04, 0.08
# Shallow pairs across a silence may all hold short unlogged trips: this, over their swing squared.
UNLOGGED_ERROR = 0.002
# A lone pair cannot show whether it holds an unlogged trip.
LONE_PAIR_ERROR = 0.03
# Outside this range that is the likelier reading of it, and it is doubted by as much again.
USUAL_SHARE_OF_RATED = (0.8, 1.05)
MOST_ERROR = 0.12


@dataclass(frozen=True, slots=True)
class PackCapacity:
    capacity_ah: float
    error: float  # standard error, as a share
    offset_a: float  # what the current sensor reads at rest
    hysteresis_sigmas: float  # how much more of it there is than was assumed


@dataclass(frozen=True, slots=True)
class _Pairs:
    """Two snapshots each, with the current logged between them. Arrays are (pairs,)."""

    first: NDArray[np.intp]
    second: NDArray[np.intp]

    def __getitem__(self, chosen: NDArray[np.intp] | Flags) -> "_Pairs":
        return _Pairs(self.first[chosen], self.second[chosen])

    def across(self, totals: Floats) -> Floats:
        return totals[self.second] - totals[self.first]

    def variance(self, reading: VoltageReading, positions: Positions, hour_ah: float) -> Floats:
        """Of the difference between the change of SOC and the charge counted."""
        variance = reading.soc_error[self.first] ** 2 + reading.soc_error[self.second] ** 2
        variance += self.across(positions.variance_ah2) / hour_ah**2
        return variance + self.across(positions.gaps) * GAP_SOC_ERROR**2


def fit_pack_capacity(
    reading: VoltageReading, positions: Positions, hour_ah: float, model: CellModel
) -> PackCapacity | None:
    """None until snapshots far enough apart in charge have the current logged between them."""
    rated_ah = model.rated_capacity_ah
    pairs = _plausible_pairs(reading, positions, hour_ah, rated_ah is not None)
    if not len(pairs.first):
        return None
    swing, variance = -pairs.across(reading.soc), pairs.variance(reading, positions, hour_ah)
    pair_error = np.sqrt(variance) / np.abs(swing)
    best, fade = _most_precise(pair_error)
    pairs, swing, variance, pair_error = pairs[best], swing[best], variance[best], pair_error[best]

    # The two nuisances are scaled to their standard errors.
    columns = [
        pairs.across(positions.charge_ah) / hour_ah,
        -pairs.across(positions.logged_h) * OFFSET_C_RATE,
        pairs.across(reading.soc_per_hysteresis),
    ]
    # Pairs that share a snapshot share its error.
    uses = np.bincount(np.concatenate([pairs.first, pairs.second]), np.tile(fade, 2))
    repeats = np.maximum((uses[pairs.first] + uses[pairs.second]) / 2, 1.0) / fade
    solution, solution_variance, kept = _regress(np.stack(columns, 1), swing, variance, repeats)
    if not kept.any() or solution[0] <= 0:
        return None
    typical = np.average(pair_error, weights=kept * fade / pair_error**2)
    share = hour_ah / solution[0] / rated_ah if rated_ah else 1.0
    unusual = abs(np.log(share / np.clip(share, *USUAL_SHARE_OF_RATED)))
    errors = (
        np.sqrt(solution_variance) / solution[0],
        _lasting_error(typical, model),
        (LONE_PAIR_ERROR + unusual) / max((kept / repeats).sum(), 1.0) ** 2,
        UNLOGGED_ERROR * np.average((pairs.across(positions.gaps) > 0) / swing**2, weights=kept),
        GAIN_ERROR,
    )
    if (error := float(np.linalg.norm(errors))) > MOST_ERROR:
        return None
    return PackCapacity(
        hour_ah / solution[0],
        error,
        solution[1] * OFFSET_C_RATE * hour_ah / solution[0],
        solution[2],
    )


def _plausible_pairs(
    reading: VoltageReading, positions: Positions, hour_ah: float, rated: bool
) -> _Pairs:
    usable = np.flatnonzero(
        (reading.soc_error <= MOST_SOC_ERROR) & (positions.rested_s >= LEAST_REST_S)
    )
    gaps = positions.gaps[usable]
    first, second = np.nonzero((gaps - gaps[:, None] <= MOST_GAPS) & (usable > usable[:, None]))
    pairs = _Pairs(usable[first], usable[second])
    pairs = pairs[np.abs(pairs.across(reading.soc)) >= LEAST_SWING]
    share = -pairs.across(positions.charge_ah) / pairs.across(reading.soc) / hour_ah
    least, most = PLAUSIBLE_SHARE_OF_RATED if rated else PLAUSIBLE_SHARE_OF_GUESSED
    return pairs[(share > least) & (share < most)]


def _most_precise(pair_error: Floats) -> tuple[NDArray[np.intp], Floats]:
    """The best pairs, and weights that fade, so that one snapshot more or less changes little."""
    best = np.argsort(pair_error, kind="stable")[:MOST_PAIRS]
    limit = WORST_PAIR_RATIO * pair_error[best[:FEW_BEST][-1]]
    if len(best) == MOST_PAIRS:
        limit = min(limit, 1.1 * pair_error[best[-1]])
    best = best[pair_error[best] < limit]
    return best, np.minimum((1 - pair_error[best] / limit) / FADING_SHARE, 1.0)


def _lasting_error(pair_error: float, model: CellModel) -> float:
    if model.has_own_curve:
        return pair_error * min(LASTING_SHARE + LASTING_GROWTH * pair_error, 1.0)
    least = BUILTIN_LFP_CURVE_ERROR if model.chemistry == "lfp" else BUILTIN_CURVE_ERROR
    return max(pair_error, least)


def _regress(
    design: Floats, swing: Floats, variance: Floats, repeats: Floats
) -> tuple[Floats, float, Floats]:
    """Tukey's regression, begun where most pairs agree.

    Returns the solution, the variance of its first term, and the weight left to each pair.
    """
    loose = variance + np.square(design[:, 1:]).sum(axis=1)
    guesses = swing / design[:, 0]
    agreement = np.exp(-0.5 * (swing - guesses[:, None] * design[:, 0]) ** 2 / loose) @ (
        1 / repeats
    )
    solution = np.array([guesses[np.argmax(agreement)], 0.0, 0.0])
    prior = np.diag([1e-6, 1.0, 1.0])
    for gate in (loose, loose, variance):
        miss2 = (swing - design @ solution) ** 2
        kept = np.maximum(1 - miss2 / (OUTLIER_SIGMAS**2 * gate), 0.0) ** 2
        weighted = design.T * (kept / variance / repeats)
        covariance = np.linalg.inv(weighted @ design + prior)
        solution = covariance @ weighted @ swing
    misfit = max(kept @ (miss2 / variance) / max(kept.sum(), 1.0), 1.0)
    return solution, float(covariance[0, 0] * misfit), kept
