"""The periodic refit: the copula, expected EUE and remaining life.

The estimates to fit are picked in event time, so the result does not depend on when, or where,
the fit is run, except through what the pack's peers have shown by then.
"""

from dataclasses import dataclass, replace

import numpy as np

from packwatch.health.cells.cell_model import CellModel, cell_model
from packwatch.health.cells.estimates import CellEstimates, PerCell
from packwatch.health.figures.advice import advise
from packwatch.health.figures.ageing import Ageing
from packwatch.health.figures.consistency import fit_consistency, pack_eue
from packwatch.health.figures.life import fade_curve, forecast_life
from packwatch.health.figures.peers import NO_PEERS, Peers, lesson_of
from packwatch.health.memory.rows import to_bits
from packwatch.health.report import Lesson, Outlook
from packwatch.telemetry.frame import as_datetime
from packwatch.telemetry.profile import Chemistry, Profile
from packwatch.telemetry.readings import Floats

# Fixed, so that the same estimates give the same outlook on any worker.
SEED = 0
# Keeps a new pack, whose estimates change with every window, from being refitted for each.
_FIRST_WAIT_S = 3 * 3600.0
# The significant bits that are stored of an estimate, and of its error.
_BITS, _ERROR_BITS = 21, 13


@dataclass(frozen=True)
class Snapshot:
    """The estimates that the next, or the last, refit works on."""

    as_of_s: float
    estimates: CellEstimates
    chemistry: Chemistry
    known_since_s: float  # when the last of the quantities became known


def next_snapshot(
    old: Snapshot | None,
    estimates: CellEstimates,
    chemistry: Chemistry,
    now_s: float,
    interval_s: float,
) -> Snapshot | None:
    """A new one if a quantity has become known, or one has changed and the interval has passed.

    Young estimates move quickly, so until they are as old as the interval the wait is their age.
    """
    now = to_bits(_values(estimates), _BITS)
    if old is None or (np.isnan(_values(old.estimates)).all(1) & ~np.isnan(now).all(1)).any():
        return Snapshot(now_s, _to_keep(estimates), chemistry, now_s)
    wait_s = min(interval_s, max(old.as_of_s - old.known_since_s, _FIRST_WAIT_S))
    if now_s - old.as_of_s < wait_s or np.array_equal(_values(old.estimates), now, equal_nan=True):
        return None
    return Snapshot(now_s, _to_keep(estimates), chemistry, old.known_since_s)


def _to_keep(estimates: CellEstimates) -> CellEstimates:
    def kept(quantity: PerCell) -> PerCell:
        ends = (to_bits(end, _ERROR_BITS) for end in (quantity.low, quantity.high))
        return PerCell(to_bits(quantity.value, _BITS), *ends)

    relative, covariance = estimates.relative, estimates.covariance
    if covariance is not None:
        covariance = to_bits((covariance + covariance.mT) / 2, _ERROR_BITS)
    return replace(
        estimates,
        capacity_ah=kept(estimates.capacity_ah),
        resistance_ohm=kept(estimates.resistance_ohm),
        soc_at_full=kept(estimates.soc_at_full),
        relative=None if relative is None else to_bits(relative, _BITS),
        covariance=covariance,
    )


def _values(estimates: CellEstimates) -> Floats:
    quantities = estimates.capacity_ah, estimates.resistance_ohm, estimates.soc_at_full
    values = np.array([quantity.value for quantity in quantities])
    ratios = np.full_like(values, np.nan) if estimates.relative is None else estimates.relative.T
    return np.vstack([values, ratios])


def refit(snapshot: Snapshot, ageing: Ageing, profile: Profile, peers: Peers = NO_PEERS) -> Outlook:
    """Takes tens of milliseconds of CPU: keep it off the event loop."""
    model, estimates = _model(snapshot, profile), snapshot.estimates
    life = forecast_life(ageing, model, peers)
    reliability, taught = None if isinstance(life, str) else life, lesson(snapshot, ageing, profile)
    if not len(estimates.capacity_ah.value):  # the pack reports only its extremes
        return Outlook(as_of_s=snapshot.as_of_s, reliability=reliability, lesson=taught)
    fit = fit_consistency(estimates, model, SEED, peers)
    fitted_at = {"fitted_at": as_datetime(snapshot.as_of_s)}
    return Outlook(
        as_of_s=snapshot.as_of_s,
        consistency=fit.consistency and fit.consistency.model_copy(update=fitted_at),
        eue=[
            rate.model_copy(update={"expected": fit.expected.get(rate.c_rate)})
            for rate in pack_eue(snapshot.estimates, model)
        ],
        reliability=reliability,
        unknown=fit.unknown,
        advice=advise(estimates, model),
        lesson=taught,
    )


def lesson(snapshot: Snapshot, ageing: Ageing, profile: Profile) -> Lesson | None:
    """What this pack can teach the others of its profile."""
    return lesson_of(fade_curve(ageing, _model(snapshot, profile)), snapshot.estimates)


def _model(snapshot: Snapshot, profile: Profile) -> CellModel:
    mean_ah = snapshot.estimates.mean_capacity_ah
    model = cell_model(profile, snapshot.chemistry)
    return model.learnt(snapshot.estimates.curve_v, mean_ah[0] if mean_ah else None)
