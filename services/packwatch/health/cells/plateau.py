"""A leak on LFP, fitted in volts.

On a plateau one voltage stands for many states of charge, so the drift model must drop most
readings there. Yet a cell that reads like the pack is not far from it, and that tells when it began
to fall. Here each story of what happened to a cell predicts its voltages, and all of them count.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.drift import CHANNEL_PRIOR_V, LEAK_PRIOR, SHAPE_WIDTH
from packwatch.health.cells.offsets import OVERVOLTAGE_SCATTER, Offsets, extended_curve
from packwatch.health.cells.pack_track import PackTrack
from packwatch.health.cells.rivals import JUMP_PRIOR, SWING_JUMP_PRIOR
from packwatch.health.memory.rows import DAY_S, HOUR_S
from packwatch.health.memory.snapshots import Snapshots
from packwatch.telemetry.readings import Floats

# A snapshot is used if the pack's place on the curve is known this well.
MOST_PLACE_ERROR, FEWEST_SNAPSHOTS = 0.06, 8
# A reading's error: a floor, and a share of itself that grows with the doubt about that place.
FLOOR_V, SHARE_ERROR, SHARE_PER_PLACE_ERROR = 0.0004, 0.06, 5.0
# Errors follow Student's t, so that one misplaced snapshot decides nothing.
FREEDOM = 4.0
ONSET_AGES_DAYS = np.geomspace(0.8, 30.0, 14)
# Sudden changes are tried in the pauses between snapshots that are nearest to these ages.
JUMP_AGES_DAYS, PAUSE_S = np.geomspace(0.1, 30.0, 48), 2 * HOUR_S
BUMP_SOCS = np.array([0.25, 0.5, 0.75])
# Standard deviations before any data: of level, swing, trend, three bumps along the curve, the
# channel's offset and the share of the drop under load; and of a sudden shift in the channel.
PRIORS = (0.1, 0.15, 0.0005, 0.003, 0.003, 0.003, CHANNEL_PRIOR_V, 0.1)
SHIFT_PRIOR_V = 0.03
STEPS, SLOPE_SOC = 6, 0.004
# In χ² over the misfit, a leak must beat no change by this much, and any sudden one by this.
OVER_NOTHING, OVER_SUDDEN = 30.0, 9.0
LEAST_MISFIT, MOST_MISFIT = 0.5, 3.0
# The curve's errors come back every day, so the fit's own errors are this many times too small.
LASTING_ERROR_RATIO = 3.0

_EVENT = len(PRIORS)


@dataclass(frozen=True, slots=True)
class PlateauLeak:
    terms: Floats  # as in `Drift`: level now at SOC 1, swing, and slope now
    covariance: Floats
    onset_age_days: float


@dataclass(frozen=True, slots=True)
class _Stories:
    """No change; a leak from each onset; a jump of charge, and one of the channel, in each pause.

    Each term moves the cell's SOC, or its voltage directly: (stories, snapshots, terms).
    """

    in_soc: Floats
    in_volts: Floats
    prior: Floats  # one over each term's variance, (stories, terms)
    onset_ages_days: Floats

    @classmethod
    def of(cls, day: Floats, soc: Floats, drop_v: Floats) -> Self:
        ages = np.append(ONSET_AGES_DAYS[-day[0] > ONSET_AGES_DAYS], -day[0])
        pauses = np.append(np.flatnonzero(np.diff(day) > PAUSE_S / DAY_S) + 1, len(day) - 1)
        pauses = pauses[np.unique(np.abs(day[pauses, None] + JUMP_AGES_DAYS).argmin(axis=0))]
        after = np.arange(len(day)) >= pauses[:, None]
        leaks = slice(1, 1 + len(ages))
        jumps, shifts = slice(leaks.stop, -len(pauses)), slice(-len(pauses), None)

        in_soc, in_volts = np.zeros((2, leaks.stop + 2 * len(pauses), len(day), _EVENT + 2))
        bumps = np.exp(-0.5 * ((soc[:, None] - BUMP_SOCS) / SHAPE_WIDTH) ** 2)
        in_soc[:, :, : _EVENT - 2] = np.column_stack([np.ones_like(soc), soc - 1, day, bumps])
        in_volts[:, :, _EVENT - 2 : _EVENT] = np.column_stack([np.ones_like(soc), drop_v])
        in_soc[leaks, :, _EVENT] = np.maximum(day + ages[:, None], 0.0)
        in_soc[jumps, :, _EVENT], in_soc[jumps, :, _EVENT + 1] = after, after * (soc - 1)
        in_volts[shifts, :, _EVENT] = after
        prior = np.tile([*PRIORS, JUMP_PRIOR, SWING_JUMP_PRIOR], (len(in_soc), 1))
        prior[leaks, _EVENT], prior[shifts, _EVENT] = LEAK_PRIOR, SHIFT_PRIOR_V
        return cls(in_soc, in_volts, prior**-2, ages)

    def step(self, design: Floats, weight: Floats, miss: Floats, terms: Floats) -> Floats:
        """The change of each story's terms that best takes up `miss`."""
        pull = np.einsum("sit,si->st", design, weight * miss) - self.prior * terms
        return np.linalg.solve(self.precision(design, weight), pull[:, :, None])[:, :, 0]

    def precision(self, design: Floats, weight: Floats) -> Floats:
        gram: Floats = design.transpose(0, 2, 1) @ (design * weight[:, :, None])
        return gram + self.prior[:, :, None] * np.eye(_EVENT + 2)


def plateau_leak(
    snapshots: Snapshots,
    track: PackTrack,
    offsets: Offsets,
    cell: int,
    excess_resistance: float,
    model: CellModel,
) -> PlateauLeak | None:
    """The cell's steady fall, if nothing else explains its voltages nearly as well."""
    place_error = np.hypot(track.soc_error, 0.5 * track.overvoltage_v)
    used = ~np.isnan(snapshots.deviation_v[:, cell]) & (place_error < MOST_PLACE_ERROR)
    if used.sum() < FEWEST_SNAPSHOTS:
        return None
    soc, read_v = track.soc[used], snapshots.deviation_v[used, cell].astype(np.float64)
    load_v = np.fmax(abs(excess_resistance), OVERVOLTAGE_SCATTER) * track.overvoltage_v[used]
    variance = snapshots.noise_v[used] ** 2 + FLOOR_V**2 + load_v**2
    variance += ((SHARE_ERROR + SHARE_PER_PLACE_ERROR * place_error[used]) * read_v) ** 2
    day = (snapshots.time_s[used] - snapshots.time_s[-1]) / DAY_S
    stories = _Stories.of(day, soc, track.drop_v[used])
    guess = stories.step(
        stories.in_soc,
        offsets.weight[None, used, cell],
        offsets.soc[None, used, cell],
        np.zeros_like(stories.prior),
    )
    terms, misses, precision = _fit(stories, guess, soc, read_v, variance, model)

    cost = misses + (stories.prior * terms**2).sum(axis=1)
    sudden = 1 + len(stories.onset_ages_days)
    best = 1 + int(cost[1:sudden].argmin())
    misfit = max(misses[best] / (len(soc) - 5), LEAST_MISFIT)
    if (
        terms[best, _EVENT] >= 0
        or misfit > MOST_MISFIT
        or cost[0] - cost[best] < OVER_NOTHING * misfit
        or cost[sudden:].min() - cost[best] < OVER_SUDDEN * misfit
    ):
        return None
    age_days, now = float(stories.onset_ages_days[best - 1]), np.eye(3, _EVENT + 2)
    now[:, _EVENT] = age_days, 0.0, 1.0
    covariance = now @ np.linalg.solve(precision[best], now.T) * LASTING_ERROR_RATIO**2
    return PlateauLeak(now @ terms[best], covariance, age_days)


def _fit(
    stories: _Stories,
    terms: Floats,
    soc: Floats,
    read_v: Floats,
    variance: Floats,
    model: CellModel,
) -> tuple[Floats, Floats, Floats]:
    """Damped Gauss–Newton, for all stories at once: their terms, χ² and the terms' precision."""
    curve = extended_curve(model)
    cell_v = np.interp(soc, *curve) + read_v

    def predict(terms: Floats) -> tuple[Floats, Floats, Floats]:
        at = soc + (stories.in_soc @ terms[:, :, None])[:, :, 0]
        miss_v = cell_v - np.interp(at, *curve) - (stories.in_volts @ terms[:, :, None])[:, :, 0]
        return at, miss_v, (FREEDOM + 1) * np.log1p(miss_v**2 / variance / FREEDOM).sum(axis=1)

    (at, miss_v, misses), stride = predict(terms), np.ones(len(terms))
    for _ in range(STEPS):
        rise_v = np.interp(at + SLOPE_SOC, *curve) - np.interp(at - SLOPE_SOC, *curve)
        design = stories.in_soc * (rise_v / (2 * SLOPE_SOC))[:, :, None] + stories.in_volts
        weight = (FREEDOM + 1) / (FREEDOM * variance + miss_v**2)
        tried = terms + stride[:, None] * stories.step(design, weight, miss_v, terms)
        outcome = predict(tried)
        better = outcome[2] + (stories.prior * (tried**2 - terms**2)).sum(axis=1) < misses
        for old, new in zip((terms, at, miss_v, misses), (tried, *outcome), strict=True):
            old[better] = new[better]
        stride = np.where(better, 1.0, stride / 3)
    return terms, misses, stories.precision(design, weight)
