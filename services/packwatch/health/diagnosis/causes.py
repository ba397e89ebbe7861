"""The cause of a cell's fault, read from its terms in the model and their errors.

An alert is raised when a term is past its threshold and beyond doubt. It then holds until the term
is shown to be well inside: evidence that has gone missing is no repair.
"""

from dataclasses import dataclass

import numpy as np

from packwatch.health.alert import AlertType, Finding
from packwatch.health.cells.cell_model import SHARED_SOC, CellModel
from packwatch.health.cells.copies import DRIFT, EXCESS, OFFSET, SHIFT, STRETCH
from packwatch.health.cells.fit import PackFit
from packwatch.health.cells.measured import Measured
from packwatch.health.cells.reported import milliamps_per_leak
from packwatch.health.diagnosis import wording
from packwatch.health.diagnosis.firing import GROUP, firing_cells, numbers_of
from packwatch.health.diagnosis.standout import SCATTER_SIGMAS, few_of, stand_out
from packwatch.health.memory.robust import middle, scatter
from packwatch.health.memory.rows import Flags
from packwatch.health.thresholds import Thresholds
from packwatch.telemetry.readings import Floats

# Each fit tests every cell, several times a day, so chance needs this much room.
SIGMAS = 4.0
# An alert holds until its figure is under this share of the threshold, by this many errors.
HOLD_SHARE, HOLD_SIGMAS = 0.6, 1.5
# A leak must have left the cell this far below the pack. A high cell that the balancer is bleeding
# falls too, but only as far as the others.
LEAST_BELOW_SOC = 0.015
# A new cell among old ones fills more slowly, and seems low by what it gains over this much charge.
UNSURE_TOP_SOC = 0.25
# One cell that stands alone is out of balance at between these shares of the threshold for a whole
# pack: the less, the more plainly it shows in volts. It takes this long to see that it stays put.
LONE_SHARES, STEADY_DAYS = (1 / 3, 0.8), 1.5
# With fewer cells, a spread cannot be told from one or two faults.
FEWEST_CELLS_TO_SPREAD = 8
_PACK_KEY = "imbalance/"


@dataclass(frozen=True, slots=True)
class Causes:
    findings: list[Finding]
    explained: Flags


def find_causes(
    fit: PackFit,
    proven_leak_per_day: Floats,
    model: CellModel,
    trusted: Flags,
    far_out: Flags,
    limits: Thresholds,
    firing: frozenset[str],
) -> Causes:
    """`far_out` marks cells so far from the pack that balancing them would be unsafe."""
    level, leak, excess, stretch = (
        fit.term(SHIFT),
        -fit.term(DRIFT),
        fit.term(EXCESS),
        fit.term(STRETCH),
    )
    pace = 1 + stretch.value.clip(-0.5)
    shortfall, lone = Measured(1 - 1 / pace, stretch.error / pace), _lone_soc(fit, limits)

    def held(kind: AlertType, figure: Measured, limit: float) -> Flags:
        shown_gone = figure.at_most(HOLD_SIGMAS) < HOLD_SHARE * limit
        return firing_cells(firing, kind, len(trusted)) & ~shown_gone

    def raised(kind: AlertType, figure: Measured, limit: float) -> tuple[Flags, Flags]:
        sure, floor = figure.at_least(SIGMAS) > 0, limit * _share(f"{kind}/{GROUP}" in firing)
        alone, group = stand_out(figure.value, trusted & sure & (figure.value >= floor))
        return alone & (figure.value >= limit), group

    # A leak may pause, but the cell stays down. Cells that leak together are left to `imbalance`.
    leaking = held("self_discharge", leak, limits.self_discharge_per_day)
    leaking |= held("self_discharge", -level, lone)
    new, _ = raised("self_discharge", leak, limits.self_discharge_per_day)
    leaking |= new & (level.value <= UNSURE_TOP_SOC * stretch.value.clip(max=0) - LEAST_BELOW_SOC)
    # A cell gets one cause. Only a leak, which is the more urgent, joins one that is firing.
    small = held("low_capacity", shortfall, limits.low_capacity)
    small &= ~(leaking & (shortfall.value < HOLD_SHARE * limits.low_capacity))
    resistive = held("high_resistance", excess, limits.high_resistance)
    new, small_group = raised("low_capacity", shortfall, limits.low_capacity)
    small |= new & ~leaking & ~resistive
    new, resistive_group = raised("high_resistance", excess, limits.high_resistance)
    resistive |= new & ~leaking & ~small
    explained = leaking | small | resistive

    pack_ah, ohm = fit.capacity.value if fit.capacity else np.nan, fit.resistance_ohm
    findings = [
        wording.self_discharge(
            cell,
            proven_leak_per_day[cell],
            proven_leak_per_day[cell] * milliamps_per_leak(fit, model)[cell],
            level.value[cell],
            ongoing=bool(proven_leak_per_day[cell] == leak.value[cell]),
        )
        for cell in np.flatnonzero(leaking).tolist()
    ]
    findings += [
        wording.low_capacity((n,), _quoted(shortfall, n), pack_ah) for n in numbers_of(small)
    ]
    findings += [
        wording.high_resistance((n,), _quoted(excess, n), ohm) for n in numbers_of(resistive)
    ]
    if group := numbers_of(small_group & ~explained):
        findings.append(wording.low_capacity(group, middle(shortfall.value[small_group]), pack_ah))
    if group := numbers_of(resistive_group & ~explained & ~small_group):
        typical = middle(excess.value[resistive_group])
        adjacent = (resistive_group[1:] & resistive_group[:-1]).any()
        findings.append(
            wording.high_resistance(group, typical, ohm)
            if adjacent
            else wording.links(group, typical)
        )
    explained |= small_group | resistive_group

    # What is left is sound, once it is shown neither to leak nor to be of another size.
    left = ~explained & ~far_out
    usual_size = np.abs(shortfall.value) + 2 * shortfall.error < limits.low_capacity
    distance = Measured(np.abs(level.value), level.error)
    # A cell that still reads apart has not been mended, even if its channel now seems to blame.
    reads_apart = Measured(np.abs(fit.terms[:, OFFSET]), np.zeros(len(left)))
    apart = held("imbalance", distance, lone) | held("imbalance", reads_apart, limits.outlier_v / 2)
    apart &= left
    if _has_spread(level, left & trusted & usual_size, limits.imbalance_soc, _PACK_KEY in firing):
        findings.append(wording.pack_imbalance(np.where(left & trusted, level.value, np.nan)))
    else:
        steady = (leak.at_most(2) < limits.self_discharge_per_day) & (
            fit.watched_days >= STEADY_DAYS
        )
        # A large cell stands low at a partial charge and level at a full one, and needs nothing.
        at_full = fit.shift_at(1.0)
        steady &= at_full.value * np.sign(level.value) - 2 * at_full.error >= HOLD_SHARE * lone
        plain = max(
            lone, min(SCATTER_SIGMAS * scatter(level.value), LONE_SHARES[1] * limits.imbalance_soc)
        )
        steady &= distance.value >= plain
        apart |= left & steady & usual_size & raised("imbalance", distance, lone)[0]
    findings += [
        wording.cell_imbalance(n - 1, _quoted(distance, n) * np.sign(level.value[n - 1]))
        for n in numbers_of(apart)
    ]
    # A new cell among old ones reads apart from them through most of a cycle, and is no fault.
    larger = (-shortfall).at_least(2) > HOLD_SHARE * limits.low_capacity
    return Causes(findings, explained | apart | (larger & ~far_out))


def spread_of_extremes(fit: PackFit, limits: Thresholds, firing: frozenset[str]) -> list[Finding]:
    """`imbalance`, for a pack that reports only its highest and its lowest cell."""
    spread, error = fit.extremes_soc or (np.nan, np.nan)
    holds = spread - error >= limits.imbalance_soc
    if _PACK_KEY in firing:
        holds = not spread + error < HOLD_SHARE * limits.imbalance_soc
    return [wording.extremes_imbalance(spread)] if holds else []


def _lone_soc(fit: PackFit, limits: Thresholds) -> float:
    low_v, high_v = np.interp([0.5, 0.9], SHARED_SOC, fit.curve_v)
    plain_soc = HOLD_SHARE * limits.outlier_v * 0.4 / (high_v - low_v)
    return float(np.clip(plain_soc / limits.imbalance_soc, *LONE_SHARES)) * limits.imbalance_soc


def _quoted(figure: Measured, number: int) -> float:
    """NaN, where an alert only holds because its figure is too vague to clear it."""
    return float(figure.value[number - 1]) if figure.at_least(1)[number - 1] > 0 else np.nan


def _share(firing: bool) -> float:
    return HOLD_SHARE if firing else 1.0


def _has_spread(level: Measured, sound: Flags, limit: float, firing: bool) -> bool:
    """Whether the pack as a whole has spread, with each cell given the benefit of its doubt."""
    size = np.abs(level.value) + (HOLD_SIGMAS if firing else -2) * level.error
    levels = np.sort((np.sign(level.value) * size.clip(0))[sound])
    if 2 * len(levels) <= len(sound) or len(levels) < FEWEST_CELLS_TO_SPREAD:
        return firing
    # The outermost few may be faults of their own whose cause has yet to show.
    trim = min(few_of(len(sound)), 2)
    return bool(levels[-1 - trim] - levels[trim] >= limit * _share(firing))
