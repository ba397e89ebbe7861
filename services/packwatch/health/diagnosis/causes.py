"""The three faults of a cell itself: a leak, lost capacity, and high resistance."""

from dataclasses import dataclass

import numpy as np

from packwatch.health.alert import Finding
from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.fit import CellFit
from packwatch.health.cells.reported import (
    known_excess,
    known_leak,
    known_swing,
    milliamps_per_leak,
    proven_leaks,
    suspected_leaks,
)
from packwatch.health.cells.resistance import SETTLED_WINDOWS
from packwatch.health.diagnosis import wording
from packwatch.health.diagnosis.firing import GROUP, firing_cells, numbers_of
from packwatch.health.diagnosis.standout import stand_out
from packwatch.health.memory.robust import middle
from packwatch.health.memory.rows import Flags
from packwatch.health.thresholds import Thresholds
from packwatch.telemetry.readings import Floats

# Each fit tests every cell, several times a day, so chance needs this much room.
SIGMAS = 4.0
# An alert holds until its figure is back under this share of the threshold.
HOLD_SHARE = 0.6
# A leak must have taken this much charge, and left the cell this far below the pack. A high cell
# that the balancer is bleeding falls too, but only as far as the others.
LEAST_LOST_SOC, LEAST_BELOW_SOC = 0.018, 0.008
# A cell this far down is not cleared merely because its leak has paused.
STILL_DOWN_SOC = 0.04
# Nor is one cleared that has been watched for less than this since a break.
STOPPED_DAYS = 3.0
MAY_FALL_SIGMAS = 1.0
# Resistance that has not settled counts from its second window if it is this many standard errors,
# and from its first if it is this many times the threshold.
HASTY_SIGMAS, BLATANT_RATIO = 7.0, 15.0


@dataclass(frozen=True, slots=True)
class Causes:
    findings: list[Finding]
    explained: Flags


def find_causes(
    fit: CellFit,
    proven_leak_per_day: Floats,
    model: CellModel,
    trusted: Flags,
    limits: Thresholds,
    firing: frozenset[str],
) -> Causes:
    """A cell gets one cause. Only a leak, which is the more urgent, joins one that is firing."""
    cells = len(trusted)
    shortfall, excess = 1 - 1 / (1 + known_swing(fit).value), known_excess(fit)
    leaking = firing_cells(firing, "self_discharge", cells) & _leak_stands(fit, limits)
    small = firing_cells(firing, "low_capacity", cells)
    small &= ~(shortfall < HOLD_SHARE * limits.low_capacity)
    resistive = firing_cells(firing, "high_resistance", cells)
    resistive &= ~(excess.value < HOLD_SHARE * limits.high_resistance)

    leaking |= trusted & _new_leaks(fit, model, limits)
    new, small_group = stand_out(
        shortfall,
        (shortfall >= _limit(limits.low_capacity, f"low_capacity/{GROUP}" in firing))
        & (fit.swing_sigmas >= SIGMAS)
        & fit.conclusive,
    )
    # Where only the low end of the curve shows charge, a young leak passes for lost capacity.
    new &= ~(suspected_leaks(fit) & (fit.falling_sigmas >= MAY_FALL_SIGMAS))
    small |= new & trusted & ~leaking & ~resistive & (shortfall >= limits.low_capacity)
    windows = fit.resistance.windows
    lasting = (windows >= SETTLED_WINDOWS) | (
        (windows > 1) & (excess.value >= HASTY_SIGMAS * excess.error)
    )
    new, resistive_group = stand_out(
        excess.value,
        (excess.value >= _limit(limits.high_resistance, f"high_resistance/{GROUP}" in firing))
        & (excess.value >= SIGMAS * excess.error)
        & (lasting | (excess.value >= BLATANT_RATIO * limits.high_resistance)),
    )
    resistive |= new & trusted & ~leaking & ~small & (excess.value >= limits.high_resistance)

    findings = [
        wording.self_discharge(
            cell,
            proven_leak_per_day[cell],
            proven_leak_per_day[cell] * milliamps_per_leak(fit, model)[cell],
            fit.level.value[cell],
            ongoing=bool(proven_leak_per_day[cell] == fit.leak_per_day.value[cell]),
        )
        for cell in np.flatnonzero(leaking).tolist()
    ]
    findings += [
        wording.low_capacity((n,), shortfall[n - 1], fit.capacity_ah) for n in numbers_of(small)
    ]
    ohm = fit.resistance.pack_ohm
    findings += [
        wording.high_resistance((n,), excess.value[n - 1], ohm) for n in numbers_of(resistive)
    ]
    explained = leaking | small | resistive
    if group := numbers_of(small_group & ~explained):
        findings.append(
            wording.low_capacity(group, middle(shortfall[small_group]), fit.capacity_ah)
        )
    if group := numbers_of(resistive_group & ~explained & ~small_group):
        typical = middle(excess.value[resistive_group])
        adjacent = (resistive_group[1:] & resistive_group[:-1]).any()
        findings.append(
            wording.high_resistance(group, typical, ohm)
            if adjacent
            else wording.links(group, typical)
        )
    return Causes(findings, explained | small_group | resistive_group)


def _limit(threshold: float, firing: bool) -> float:
    return threshold * (HOLD_SHARE if firing else 1.0)


def _new_leaks(fit: CellFit, model: CellModel, limits: Thresholds) -> Flags:
    """Cells that leak together are a drifting module, which is left to `imbalance`."""
    leak = fit.leak_per_day
    beyond = (
        (leak.value >= limits.self_discharge_per_day)
        & proven_leaks(fit, model)
        & (leak.value * fit.leak_days >= LEAST_LOST_SOC)
        & (fit.level.value <= -LEAST_BELOW_SOC)
    )
    return stand_out(leak.value, beyond)[0]


def _leak_stands(fit: CellFit, limits: Thresholds) -> Flags:
    leak = known_leak(fit)
    stopped = leak.value + leak.error < HOLD_SHARE * limits.self_discharge_per_day
    stopped &= fit.leak_days >= STOPPED_DAYS
    return ~(stopped & (fit.level.value > -STILL_DOWN_SOC))
