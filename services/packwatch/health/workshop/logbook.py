"""A pack's logbook: what the workshop has entered, and how far that has been taken in."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from pydantic import BaseModel

from packwatch.health.alert import Alert, Finding
from packwatch.health.cells.estimates import CellEstimates
from packwatch.health.engine import Context, Memory, cells_replaced, learn
from packwatch.health.figures.pack_figures import assess
from packwatch.health.figures.series import is_known, measured_cells
from packwatch.health.history import History, refit_history, without_past
from packwatch.health.records import Gain, Outcome, Record
from packwatch.health.rules import Rules
from packwatch.health.workshop.gain import repair_gain
from packwatch.methods.eue import Cells
from packwatch.telemetry.readings import Readings

# Repairs this close together are one visit, with one gain.
VISIT_S = 86_400.0
# A gain follows the estimates for this long after the work, and then stands.
GAIN_SETTLES_S = 14 * 86_400.0
# After balancing, every cell is read afresh. A fault has this long to show itself again.
RELEARNT_S = 7 * 86_400.0


class Entry(BaseModel):
    """A record, with its place among the frames. A replay takes it in at the same place."""

    record: Record
    after_s: float  # the time of the newest frame when it was entered


@dataclass(slots=True)
class Visit:
    """Cells that were replaced or balanced at one time."""

    at_s: float
    before: Cells | None  # the estimates; dropped once the gain stands
    showed_capacity: bool = False  # whether those told the cells' capacities apart
    record_ids: list[str] = field(default_factory=list)
    cells: list[int] = field(default_factory=list)
    balanced: bool = False
    unmended: list[str] = field(default_factory=list)  # the keys of alerts that it cannot cure
    gain: Gain = field(default_factory=Gain)


@dataclass(slots=True)
class Logbook:
    applied: list[str] = field(default_factory=list)  # the ids of records
    visits: list[Visit] = field(default_factory=list)  # in order of time
    # What people typed is kept apart from the state, since no replay could rebuild it.
    entries: list[Entry] = field(default_factory=list, metadata={"stored": False})
    outcomes: dict[str, Outcome] = field(default_factory=dict, metadata={"stored": False})

    @property
    def waiting(self) -> list[Entry]:
        """The entries that are not yet taken in, in their order."""
        entries = [entry for entry in self.entries if entry.record.id not in self.applied]
        return sorted(entries, key=lambda entry: (entry.after_s, entry.record.entered_at))

    @property
    def next_due_s(self) -> float:
        return min((entry.after_s for entry in self.waiting), default=math.inf)

    def records(self) -> list[Record]:
        """In order of time, each repair with its gain."""
        gains = {i: visit.gain for visit in self.visits for i in visit.record_ids}
        records = (entry.record for entry in self.entries)
        return sorted(
            (record.model_copy(update={"gain": gains.get(record.id)}) for record in records),
            key=lambda record: (record.at, record.entered_at),
        )

    def unmended(self, now_s: float) -> set[str]:
        """The keys of alerts whose evidence a balancing has wiped, but not their fault."""
        lately = (visit for visit in self.visits if now_s < visit.at_s + RELEARNT_S)
        return {key for visit in lately for key in visit.unmended}

    def with_outcome(self, alert: Alert) -> Alert:
        if (found := self.outcomes.get(alert.id)) is None:
            return alert
        told = {"outcome": found.outcome, "outcome_text": found.text, "outcome_by": found.by}
        return alert.model_copy(update=told)

    def repair(
        self, record: Record, memory: Memory, context: Context, rules: Rules
    ) -> list[Finding] | None:
        """Start the record's cells afresh. Returns the findings, as `learn` does."""
        at_s, balanced = record.at.timestamp(), record.kind == "balanced"
        visit = next((v for v in self.visits if abs(v.at_s - at_s) < VISIT_S), None)
        if visit is None:
            visit = Visit(at_s, None)
            if before := _estimates_before(at_s, memory.history, context, rules):
                visit.before = measured_cells(before)
                visit.showed_capacity = is_known(_shown_cells(before).capacity_ah)
            self.visits = sorted([*self.visits, visit], key=lambda visit: visit.at_s)
        visit.at_s, visit.cells = max(visit.at_s, at_s), sorted({*visit.cells, *record.cells})
        visit.balanced |= balanced
        visit.unmended += sorted(context.firing) if balanced else []
        visit.record_ids.append(record.id)
        memory.history = _without_past(memory.history, record.cells, balanced, at_s)
        findings = _relearn(memory, context, rules)
        self._measure(visit, memory.history, context, rules)
        for earlier in self.visits[:-1]:
            earlier.before = None
            if earlier.gain.promised_kwh is not None and earlier.gain.gained_kwh is None:
                earlier.gain.unknown = "More work was done before the frames showed the gain."
        return findings

    def learn(
        self, memory: Memory, window: Readings, context: Context, rules: Rules
    ) -> list[Finding] | None:
        """As `learning.learn`; but a late window says nothing of cells that were mended since."""
        fit = memory.history.fit
        findings = learn(memory, window, context, rules)
        refitted = memory.history.fit is not fit
        if since := [visit for visit in self.visits if visit.at_s > window.time_s[0]]:
            for visit in since:
                work = visit.cells, visit.balanced, visit.at_s
                memory.history = _without_past(memory.history, *work)
            return _relearn(memory, context, rules) if refitted else None
        if refitted and self.visits and (last := self.visits[-1]).before is not None:
            self._measure(last, memory.history, context, rules)
        return findings

    def _measure(self, visit: Visit, history: History, context: Context, rules: Rules) -> None:
        now = assess(history, rules.profile(context.profile_name), rules.thresholds, frozenset())
        measurable = context.now_s > visit.at_s and visit is self.visits[-1]
        # Until frames show a cell's capacity it is taken for the median's, which is the promise.
        cells_of = _shown_cells if visit.showed_capacity else measured_cells
        after = cells_of(now.estimates) if measurable else None
        visit.gain = repair_gain(visit.before, after, visit.cells, visit.balanced, now.model)
        if visit.gain.unknown is None and context.now_s > visit.at_s + GAIN_SETTLES_S:
            visit.before = None


def _without_past(history: History, cells: list[int], balanced: bool, at_s: float) -> History:
    if count := history.cell_count:
        return without_past(history, range(1, count + 1) if balanced else cells, at_s)
    if not len(points := history.points):
        return history
    # Of a pack that lists no cells, any that was worked on may have been one of its extremes.
    deviation_v = points.deviation_v.copy()
    deviation_v[points.time_s < at_s] = np.nan
    return replace(history, points=replace(points, deviation_v=deviation_v))


def _relearn(memory: Memory, context: Context, rules: Rules) -> list[Finding] | None:
    """For a pack that lists no cells, the findings wait for its next window."""
    if memory.history.cell_count:
        return cells_replaced(memory, [], 0.0, context, rules)
    if len(memory.history.points):
        name = context.profile_name
        pooled = rules.curves.get(name or "")
        memory.history = refit_history(memory.history, rules.profile(name), pooled)
    return None


def _shown_cells(estimates: CellEstimates) -> Cells:
    cells = measured_cells(estimates)
    if estimates.relative is None:
        return cells
    unseen = np.isnan(estimates.relative[:, 0])
    return cells._replace(capacity_ah=np.where(unseen, np.nan, cells.capacity_ah))


def _estimates_before(
    at_s: float, history: History, context: Context, rules: Rules
) -> CellEstimates | None:
    """The estimates from the frames before `at_s` alone, for a record is often entered late."""
    if not len(points := history.points):
        return None
    name, steps = context.profile_name, history.steps
    history = replace(history, points=points[points.time_s < at_s], fit=None)
    history = replace(history, steps=steps[steps.time_s < at_s] if len(steps) else steps)
    history = refit_history(history, rules.profile(name), rules.curves.get(name or ""))
    return assess(history, rules.profile(name), rules.thresholds, frozenset()).estimates
