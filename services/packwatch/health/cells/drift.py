"""Why each cell's state of charge differs from the pack's. For every cell at once:

    offset = level + swing · (SOC − 1) + trend · t + leak · max(t − onset, 0) + nuisances

A small cell swings further than the pack in each cycle, a leaking one falls with time, and one
that is merely out of balance keeps its level. The nuisances are what the voltage curve has wrong,
the channel's own offset, and the cell's own share of a drop under load: errors that come back
every day, and so never average out. The fit is Bayesian least squares, with the onset on a grid.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.measured import Measured
from packwatch.health.cells.offsets import OVERVOLTAGE_SCATTER, Offsets, soc_per_volt
from packwatch.health.cells.pack_track import PackTrack
from packwatch.health.memory.rows import Flags
from packwatch.telemetry.readings import Floats

# Standard deviations before any data. Rates are shares of capacity a day.
LEVEL_PRIOR, SWING_PRIOR, TREND_PRIOR, LEAK_PRIOR = 0.3, 0.25, 0.001, 0.03
CHANNEL_PRIOR_V = 0.0012
# A curve is wrong for any one cell by this much SOC, besides a share of the cell's offset.
SHAPE_PRIOR = 0.001
SHAPE_SOCS, SHAPE_WIDTH = np.linspace(0.1, 1.0, 6), 0.13
ONSET_AGES_DAYS = np.geomspace(0.6, 30.0, 18)
# A change of trend must lower χ² by this much to be believed.
ONSET_CHI2 = 20.0
OUTLIER_SIGMAS = 3.0
# Offsets' errors are cautious. Where a cell's residuals are smaller, its weights grow by up to
# this much, as fast as its snapshots come to outnumber these.
MOST_TRUST, TRUST_SNAPSHOTS = 8.0, 6.0

_FIXED = 5 + len(SHAPE_SOCS)


@dataclass(frozen=True, slots=True)
class Basis:
    """The model's columns, which all cells share. Each has a row for every snapshot."""

    day: Floats
    fixed: Floats  # level, swing, trend, channel, load, and bumps along the curve
    hinges: Floats  # a leak from each onset; zero now, so that the level keeps its meaning
    onset_ages_days: Floats
    products: Floats  # of each fixed column with every column
    slope_error: float

    @classmethod
    def of(cls, day: Floats, track: PackTrack, model: CellModel) -> Self:
        """`day` is each snapshot's time, 0 being now."""
        soc, per_volt = track.soc, soc_per_volt(track.soc, track.soc_error, model)
        ages = np.append(ONSET_AGES_DAYS[-day[0] > ONSET_AGES_DAYS], -day[0])
        bumps = np.exp(-0.5 * ((soc[:, None] - SHAPE_SOCS) / SHAPE_WIDTH) ** 2)
        fixed = np.column_stack(
            [np.ones_like(soc), soc - 1, day, per_volt, per_volt * track.drop_v, bumps]
        )
        hinges = np.maximum(day[:, None], -ages)
        products = fixed[:, :, None] * np.hstack([fixed, hinges])[:, None, :]
        return cls(day, fixed, hinges, ages, products.reshape(len(soc), -1), model.slope_error)

    def prior(self, offsets: Offsets) -> Floats:
        """The variance of each fixed term before any data, (cells, terms)."""
        weight = offsets.weight
        size2 = (weight * offsets.soc**2).sum(axis=0) / np.maximum(weight.sum(axis=0), 1.0)
        prior = np.empty((len(size2), _FIXED))
        prior[:, :5] = np.square(
            [LEVEL_PRIOR, SWING_PRIOR, TREND_PRIOR, CHANNEL_PRIOR_V, OVERVOLTAGE_SCATTER]
        )
        prior[:, 5:] = (SHAPE_PRIOR**2 + self.slope_error**2 * size2)[:, None]
        return prior


@dataclass(frozen=True, slots=True)
class Drift:
    """Arrays are (cells,) unless said."""

    terms: Floats  # (cells, 3): level now at SOC 1; swing; slope now, per day
    covariance: Floats  # (cells, 3, 3)
    onset_age_days: Floats  # of the present slope; NaN where it has not changed
    chi2: Floats
    residual: Floats  # (snapshots, cells)

    def mix(self, shares: list[float]) -> Measured:
        """A linear combination of level, swing and slope."""
        weights = np.array(shares, np.float64)
        return Measured(self.terms @ weights, np.sqrt(self.covariance @ weights @ weights))


def fit_drift(basis: Basis, offsets: Offsets) -> tuple[Drift, Offsets]:
    """The fit with lone wild snapshots discounted, and the offsets weighted as they deserve."""
    first = fit_drift_once(basis, offsets)
    weight = offsets.weight
    # What all cells have in common is the median's own wander.
    common = (first.residual * weight).sum(axis=1) / np.maximum(weight.sum(axis=1), 1.0)
    common = common[:, None] * (weight.shape[1] >= 8)
    miss2 = (first.residual - common) ** 2 * weight
    wildness = np.maximum(miss2 / OUTLIER_SIGMAS**2, 1.0)
    seen = np.count_nonzero(weight, axis=0) + TRUST_SNAPSHOTS
    trust = (seen / ((miss2 / wildness).sum(axis=0) + TRUST_SNAPSHOTS)).clip(1.0, MOST_TRUST)
    deserved = Offsets(offsets.soc - common, weight * trust)
    return fit_drift_once(basis, Offsets(deserved.soc, deserved.weight / wildness)), deserved


def fit_drift_once(basis: Basis, offsets: Offsets) -> Drift:
    weight, cells = offsets.weight, np.arange(offsets.weight.shape[1])
    fixed, hinges, prior = basis.fixed, basis.hinges, basis.prior(offsets)
    gram = (weight.T @ basis.products).reshape(len(cells), _FIXED, -1)
    weighted = weight * offsets.soc
    moments = weighted.T @ np.hstack([fixed, hinges])
    inverse = np.linalg.inv(gram[:, :, :_FIXED] + np.eye(_FIXED) / prior[:, None, :])
    plain = np.einsum("cij,cj->ci", inverse, moments[:, :_FIXED])

    # Each onset adds one column, whose effect follows from the plain fit without another inverse.
    cross = gram[:, :, _FIXED:]
    mimic = inverse @ cross
    precision = weight.T @ hinges**2 - (cross * mimic).sum(axis=1) + LEAK_PRIOR**-2
    leaks = (moments[:, _FIXED:] - np.einsum("cig,ci->cg", cross, plain)) / precision
    gains = leaks**2 * precision
    best = gains.argmax(axis=1)
    plain_chi2 = (weighted * offsets.soc).sum(axis=0) - (plain * moments[:, :_FIXED]).sum(axis=1)
    freedom = np.maximum(np.count_nonzero(weight, axis=0) - 3, 3)
    misfit = np.maximum((plain_chi2 - gains[cells, best]) / freedom, 1.0)
    changed: Flags = gains[cells, best] > ONSET_CHI2 * misfit

    leak, taken = leaks[cells, best] * changed, mimic[cells, :, best]
    solution = plain - taken * leak[:, None]
    effect = np.array([0.0, 0.0, 1.0]) - taken[:, :3]
    leak_variance = changed / precision[cells, best]
    covariance = inverse[:, :3, :3] + np.einsum("ci,cj,c->cij", effect, effect, leak_variance)
    return Drift(
        terms=plain[:, :3] + effect * leak[:, None],
        covariance=covariance * misfit[:, None, None],
        onset_age_days=np.where(changed, basis.onset_ages_days[best], np.nan),
        chi2=plain_chi2 - gains[cells, best] * changed,
        residual=offsets.soc - fixed @ solution.T - hinges[:, best] * leak,
    )
