"""Sorts a pack's alerts into those that found a fault, those that repeat one, and false ones.

Only alerts above `info` count, each in one class:

- found: the first alert between onset and repair with the fault's type, whose first cell is the
  faulty one (either of the two, for a shared sense wire). The delay includes time spent parked.
- extra: any other alert, until two days after the repair, that puts the faulty cell first or names
  no cell, and anything after a thermal event. A wrong cause lands here.
- true of the pack: `low_soh` or `imbalance` that the true state bears out. It is not counted.
- false: all the rest, which includes blaming a sound cell for what its faulty sensor reads.
"""

from dataclasses import dataclass

import numpy as np

from packwatch.simulate.spec import DAY_S, Fault

# An alert may rest on frames from just before a repair.
AFTER_REPAIR_S = 2 * DAY_S
# Alerts about the whole pack are true, with no fault planted, once it has come to this.
TRULY_LOW_SOH = 0.82
TRULY_IMBALANCED_SOC = 0.05


@dataclass(frozen=True)
class Raised:
    type: str | None  # None from a rule that names no cause
    severity: str
    cells: tuple[int, ...]
    started_s: float
    summary: str = ""


@dataclass(frozen=True)
class Outcome:
    fault: Fault
    delay_s: float | None  # None for a miss
    named_by: list[Raised]  # every alert that put its cell first, of any type or severity


@dataclass(frozen=True)
class Marks:
    outcomes: list[Outcome]
    extra: list[Raised]
    false: list[Raised]


def mark(spec, truths, raised):
    """`truths` has one entry for each day. Only alerts above `info` find, repeat or are false."""
    loud = [alert for alert in raised if alert.severity != "info"]
    spans = {
        fault: (onset_s, spec.start_s + spec.repair_day(fault) * DAY_S)
        for fault, onset_s in truths[-1].onsets_s.items()
    }
    outcomes, finders = [], []
    for fault, (onset_s, repair_s) in spans.items():
        named_by = [a for a in raised if _names(a, fault) and onset_s <= a.started_s < repair_s]
        right = [a for a in named_by if a in loud and a.type in (fault.type, None)]
        first = min(right, key=lambda alert: alert.started_s, default=None)
        outcomes.append(Outcome(fault, first and first.started_s - onset_s, named_by))
        finders.append(first)

    extra, false = [], []
    for alert in loud:
        truth = truths[min(int((alert.started_s - spec.start_s) // DAY_S), len(truths) - 1)]
        if alert in finders:
            continue
        if any(
            onset_s <= alert.started_s < repair_s + AFTER_REPAIR_S and _follows_from(alert, fault)
            for fault, (onset_s, repair_s) in spans.items()
        ):
            extra.append(alert)
        elif not _true_of_the_pack(alert, truth):
            false.append(alert)
    return Marks(outcomes, extra, false)


def _names(alert, fault):
    return bool(alert.cells) and alert.cells[0] in fault.cells


def _follows_from(alert, fault):
    if fault.type == "thermal_event":
        return True
    if fault.type == "sensor_fault":
        # The cell itself is sound, so to blame it for anything in particular is false.
        return _names(alert, fault) and alert.type in ("sensor_fault", "cell_outlier", None)
    return alert.type != "thermal_event" and (_names(alert, fault) or not alert.cells)


def _true_of_the_pack(alert, truth):
    if alert.type == "low_soh":
        return truth.soh <= TRULY_LOW_SOH
    return alert.type == "imbalance" and np.ptp(truth.soc_at_full) >= TRULY_IMBALANCED_SOC
