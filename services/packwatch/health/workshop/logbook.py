"""A pack's logbook: what the workshop has entered, and how far that has been taken in."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from pydantic import BaseModel

from packwatch.health.alert import Alert
from packwatch.health.cells.estimates import CellEstimates
from packwatch.health.figures.pack_figures import figure
from packwatch.health.figures.series import is_known, measured_cells
from packwatch.health.history import History, fit_history, without_past
from packwatch.health.records import Gain, Outcome, Record
from packwatch.health.rules import PackRules
from packwatch.health.workshop.gain import repair_gain
from packwatch.methods.eue import Cells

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

    def forgotten_in(self, history: History) -> History:
        return without_past(history, self.cells, self.at_s, balanced=self.balanced)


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

    def visits_after(self, time_s: float) -> list[Visit]:
        return [visit for visit in self.visits if visit.at_s > time_s]

    def enter_repair(
        self, record: Record, history: History, own: PackRules, firing: frozenset[str]
    ) -> Visit:
        """The visit that the record begins or joins. `history` still holds the old cells."""
        at_s, balanced = record.at.timestamp(), record.kind == "balanced"
        visit = next((v for v in self.visits if abs(v.at_s - at_s) < VISIT_S), None)
        if visit is None:
            visit = Visit(at_s, None)
            if before := _estimates_before(at_s, history, own):
                visit.before = measured_cells(before)
                visit.showed_capacity = is_known(_shown_cells(before).capacity_ah)
            self.visits = sorted([*self.visits, visit], key=lambda visit: visit.at_s)
        visit.at_s, visit.cells = max(visit.at_s, at_s), sorted({*visit.cells, *record.cells})
        visit.balanced |= balanced
        visit.unmended += sorted(firing) if balanced else []
        visit.record_ids.append(record.id)
        return visit

    def measure_repair(self, visit: Visit, history: History, own: PackRules, now_s: float) -> None:
        """Work out a repair's gain, once the history is without the old cells."""
        self._measure(visit, history, own, now_s)
        for earlier in self.visits[:-1]:
            earlier.before = None
            if earlier.gain.promised_kwh is not None and earlier.gain.gained_kwh is None:
                earlier.gain.unknown = "More work was done before the frames showed the gain."

    def follow_gain(self, history: History, own: PackRules, now_s: float) -> None:
        """Bring the last visit's gain up to date with a new fit, unless it stands already."""
        if self.visits and (last := self.visits[-1]).before is not None:
            self._measure(last, history, own, now_s)

    def _measure(self, visit: Visit, history: History, own: PackRules, now_s: float) -> None:
        now = figure(history, own.profile, own.thresholds)
        measurable = now_s > visit.at_s and visit is self.visits[-1]
        # Until frames show a cell's capacity it is taken for the median's, which is the promise.
        cells_of = _shown_cells if visit.showed_capacity else measured_cells
        after = cells_of(now.estimates) if measurable else None
        visit.gain = repair_gain(visit.before, after, visit.cells, visit.balanced, now.model)
        if visit.gain.unknown is None and now_s > visit.at_s + GAIN_SETTLES_S:
            visit.before = None


def _shown_cells(estimates: CellEstimates) -> Cells:
    cells = measured_cells(estimates)
    if estimates.relative is None:
        return cells
    unseen = np.isnan(estimates.relative[:, 0])
    return cells._replace(capacity_ah=np.where(unseen, np.nan, cells.capacity_ah))


def _estimates_before(at_s: float, history: History, own: PackRules) -> CellEstimates | None:
    """The estimates from the frames before `at_s` alone, for a record is often entered late."""
    if not len(points := history.points):
        return None
    steps = history.steps
    history = replace(history, points=points[points.time_s < at_s], fit=None)
    history = replace(history, steps=steps[steps.time_s < at_s] if len(steps) else steps)
    history = fit_history(history, own.profile, own.pooled)
    return figure(history, own.profile, own.thresholds).estimates
