"""The engine: one pack's whole state, and how frames move it on.

`advance` gives the same state however the frames are split between calls. That lets the service
put off frames that cannot matter yet, and makes a replay, a restart and `analyze` agree.
"""

from dataclasses import dataclass, field

import numpy as np

from packwatch.health.alert import Finding
from packwatch.health.diagnosis.lifecycle import AlertBook
from packwatch.health.learning import Context, Memory, learn
from packwatch.health.memory.window import Window
from packwatch.health.rules import Rules
from packwatch.health.watch.guard import SUBJECT, Guard
from packwatch.telemetry.block import NO_LABELS, Labels
from packwatch.telemetry.readings import (
    HAS_MASKED_READING,
    SENT_IN_MILLIVOLTS,
    ZERO_V,
    Readings,
    Records,
    join_rows,
)

# This many frames in a row with another number of cells mean another pack under the same id.
FRAMES_TO_RESHAPE = 5
STALE_KEY = "telemetry_stale/"
_VAGUE_TYPES = ("cell_outlier", "imbalance")


@dataclass(slots=True)
class Tally:
    """What became of the pack's frames."""

    accepted: int = 0
    rejected: int = 0
    duplicate: int = 0
    wrong_cell_count: int = 0
    in_millivolts: int = 0
    with_masked_reading: int = 0
    failed_windows: int = 0
    former_cell_count: int | None = None


@dataclass(slots=True)
class Progress:
    """What has happened since the pack was made or loaded."""

    windows: int = 0
    needs_refit: bool = False
    errors: list[Exception] = field(default_factory=list)


@dataclass(slots=True)
class Pack:
    alerts: AlertBook
    labels: Labels = NO_LABELS
    cell_count: int = 0
    tally: Tally = field(default_factory=Tally)
    window: Window = field(default_factory=Window)
    guard: Guard = field(default_factory=Guard)
    memory: Memory = field(default_factory=Memory)
    odd_rows: list[bytes] = field(default_factory=list)  # the latest, if of another cell count
    odd_cell_count: int = 0
    progress: Progress = field(default_factory=Progress, metadata={"stored": False})

    @classmethod
    def new(cls, pack_id: str) -> "Pack":
        return cls(AlertBook(pack_id))

    @property
    def pack_id(self) -> str:
        return self.alerts.pack_id

    def profile_name(self, rules: Rules) -> str | None:
        return rules.profile_name(self.pack_id, self.labels.profile)

    def relabel(self, labels: Labels) -> None:
        """A label that a frame leaves out keeps its last value."""
        self.labels = Labels(*(new or old for new, old in zip(labels, self.labels, strict=True)))

    def advance(self, rows: list[bytes], cell_count: int, rules: Rules) -> None:
        """Take in packed frames, in their order of arrival."""
        self.cell_count = self.cell_count or cell_count
        if cell_count != self.odd_cell_count:
            self.odd_rows, self.odd_cell_count = [], 0
        if cell_count != self.cell_count:
            rows = self._reshape(rows, cell_count, rules)
        bounds = rules.bounds(self.profile_name(rules))
        self.tally.duplicate += len(rows)
        for fresh, newest_s, complete in self.window.take(rows):
            if fresh:
                records = join_rows(fresh, cell_count)
                self._count(records)
                self.alerts.resolve(STALE_KEY, newest_s[0])
                self.guard.observe(records, newest_s, bounds, rules.safety, self.alerts)
            if complete:
                self.settle(rules)

    def settle(self, rules: Rules) -> None:
        """Close the window, as a gap in the frames would. An exception costs only this window."""
        if not self.window.rows:
            return
        self.progress.windows += 1
        try:
            for stretch in self.window.close(self.cell_count):
                self._learn(self.memory.frozen.drop_repeats(stretch), rules)
        except Exception as error:
            self.tally.failed_windows += 1
            self.progress.errors.append(error)

    def mark_stale(self, silent_s: float) -> None:
        hours = round(silent_s / 3600, 1)
        for_how_long = f"{hours:g} hours" if silent_s >= 3600 else f"{silent_s:.0f} seconds"
        finding = Finding(
            "telemetry_stale",
            "info",
            (),
            f"No telemetry has arrived for {for_how_long}.",
            "If the vehicle is in use, check its gateway and the link to Packwatch.",
            {"silent_hours": hours},
        )
        self.alerts.hold(finding, self.window.newest_s)

    def _count(self, records: Records) -> None:
        self.tally.accepted += len(records)
        self.tally.duplicate -= len(records)
        if (flags := records["flags"]).any():
            self.tally.in_millivolts += int(np.count_nonzero(flags & SENT_IN_MILLIVOLTS))
            self.tally.with_masked_reading += int(np.count_nonzero(flags & HAS_MASKED_READING))

    def _reshape(self, rows: list[bytes], cell_count: int, rules: Rules) -> list[bytes]:
        """Reject frames of another cell count; but once it has lasted, start afresh with them."""
        held, self.odd_cell_count = len(self.odd_rows), cell_count
        rows = self.odd_rows + rows
        lasting = len(rows) >= FRAMES_TO_RESHAPE
        change = -held if lasting else len(rows) - held
        self.tally.rejected += change
        self.tally.wrong_cell_count += change
        if not lasting:
            self.odd_rows = rows
            return []
        self.settle(rules)
        for key in list(self.alerts.firing):
            self.alerts.resolve(key, self.window.newest_s)
        self.tally.former_cell_count, self.cell_count = self.cell_count, cell_count
        self.window, self.guard, self.memory = Window(), Guard(), Memory()
        self.odd_rows, self.odd_cell_count = [], 0
        self.progress.needs_refit = True
        return rows

    def _learn(self, records: Records, rules: Rules) -> None:
        if not len(records):
            return
        readings = Readings.unpack(records)
        if (unused := self.guard.unused).any():
            readings.cells_v[unused & (readings.cells_v < ZERO_V)] = np.nan
        taken, name = self.memory.snapshot, self.profile_name(rules)
        context = Context(self.pack_id, name, self.window.newest_s, frozenset(self.alerts.firing))
        self._reconcile(learn(self.memory, readings, context, rules))
        self.progress.needs_refit |= self.memory.snapshot is not taken

    def _reconcile(self, findings: list[Finding]) -> None:
        """Make the alerts that come from windows match `findings`."""
        book, now_s = self.alerts, self.window.newest_s
        per_frame = {key: a for key, a in book.firing.items() if key.endswith(f"/{SUBJECT}")}
        holding = {finding.key for finding in findings} | {STALE_KEY, *per_frame}
        for key in [key for key in book.firing if key not in holding]:
            book.resolve(key, now_s)
        # One fault is one alert: an event, or a dead channel, explains what windows then show;
        # and a cell that is past a limit need not also be called an outlier.
        in_event = any(alert.type == "thermal_event" for alert in per_frame.values())
        dead = {c for a in per_frame.values() if a.type == "sensor_fault" for c in a.cells}
        named = {cell for alert in per_frame.values() for cell in alert.cells}
        for finding in findings:
            told = named if finding.type in _VAGUE_TYPES else dead
            explained = in_event or (finding.cells and told.issuperset(finding.cells))
            if finding.key in book.firing or not explained:
                book.hold(finding, now_s)
