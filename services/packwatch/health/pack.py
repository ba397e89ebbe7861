"""The engine: one pack's whole state, and how frames move it on.

`advance` gives the same state however the frames are split between calls. That lets the service
put off frames that cannot matter yet, and makes a replay, a restart and `analyze` agree.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

from packwatch.health.alert import Alert, Finding
from packwatch.health.alerting.book import AlertBook
from packwatch.health.engine import Context, Memory
from packwatch.health.intake.shapes import FEW_FRAMES, OddRun, recast
from packwatch.health.memory.odometer import Odometer
from packwatch.health.memory.window import MAX_FRAMES, Window
from packwatch.health.rules import Rules
from packwatch.health.watch.ignored import overlook
from packwatch.health.watch.observation import Observation
from packwatch.health.watch.recorder import Recorder
from packwatch.health.watch.review import Review, clock_fault
from packwatch.health.watch.state import Side, Watch
from packwatch.health.watch.terms import Breach, Moment
from packwatch.health.workshop.logbook import Logbook
from packwatch.telemetry.block import NO_LABELS, Labels
from packwatch.telemetry.readings import (
    EXTREMES_ONLY,
    HAS_MASKED_READING,
    SENT_IN_MILLIVOLTS,
    ZERO_V,
    Readings,
    Records,
    is_untimed,
    join_rows,
    retimed,
    row_time_ms,
)

# A clock is reported after this many impossible timestamps in a row, or this many used twice.
_UNTIMED_FRAMES, _CLASHING_FRAMES = 30, 60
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
    accepted_before: int = 0  # the present history began
    clashes_told: int = 0


@dataclass(slots=True)
class Former:
    """The history of another cell count, which is taken up again if that count comes back."""

    cell_count: int
    frames: int
    memory: Memory


@dataclass(slots=True)
class Progress:
    """What has happened since the pack was made or loaded."""

    windows: int = 0
    needs_refit: bool = False
    errors: list[Exception] = field(default_factory=list)
    listener: Callable[[Readings], None] | None = None  # is given each window that is learnt from


@dataclass(slots=True)
class Backfill:
    """What a pack keeps while history is being loaded into it; see `intake.backfill`."""

    live_s: float = 0.0  # the pack's newest frame, when history last came between live frames
    # The firing alerts that people know of, by id. None while nothing is being withheld.
    told: dict[str, Alert] | None = None
    past: "Pack | None" = None  # the pack as it was at the time of frames older than its newest


@dataclass(slots=True)
class Pack:
    alerts: AlertBook
    labels: Labels = NO_LABELS
    cell_count: int = 0
    tally: Tally = field(default_factory=Tally)
    window: Window = field(default_factory=Window)
    watch: Watch = field(default_factory=Watch)
    review: Review = field(default_factory=Review)
    memory: Memory = field(default_factory=Memory)
    odd_rows: list[bytes] = field(default_factory=list)  # the latest, if of another cell count
    odd_cell_count: int = 0
    odd_run: OddRun = field(default_factory=OddRun)
    former: Former | None = None
    untimed_run: int = 0
    odometer: Odometer = field(default_factory=Odometer)
    backfill: Backfill | None = None
    logbook: Logbook = field(default_factory=Logbook)
    recorder: Recorder = field(default_factory=Recorder)
    guard: Any = None  # the watch, in states stored before it kept evidence by channel
    progress: Progress = field(default_factory=Progress, metadata={"stored": False})

    def __post_init__(self) -> None:
        if self.guard is not None:
            self.watch = Watch.resumed(
                self.guard["times_seen"], self.window.newest, self.cell_count, self.alerts
            )
            self.guard = None

    @classmethod
    def new(cls, pack_id: str) -> "Pack":
        return cls(AlertBook(pack_id))

    @property
    def pack_id(self) -> str:
        return self.alerts.pack_id

    def profile_name(self, rules: Rules) -> str | None:
        return rules.profile_name(self.pack_id, self.labels.profile)

    def context(self, rules: Rules) -> Context:
        name, firing = self.profile_name(rules), frozenset(self.alerts.firing)
        return Context(self.pack_id, name, self.window.newest_s, firing)

    def relabel(self, labels: Labels) -> None:
        """A label that a frame leaves out keeps its last value."""
        if self.labels.vehicle_id and labels.vehicle_id not in (None, self.labels.vehicle_id):
            self.review.vehicle_swaps += 1
        self.labels = Labels(*(new or old for new, old in zip(labels, self.labels, strict=True)))

    def advance(self, rows: list[bytes], cell_count: int, rules: Rules) -> None:
        """Take in packed frames, in their order of arrival. The watch reads every one of them."""
        self.cell_count = self.cell_count or cell_count
        overlook(ignored := rules.ignored(self.pack_id), self.watch, self.alerts)
        if ignored:
            rows = [ignored.masked(row, cell_count) for row in rows]
        for untimed, run in groupby(rows, is_untimed):
            some = list(run)
            if untimed:
                self._take_untimed(some, cell_count, rules)
                continue
            self.untimed_run, taken = 0, 0
            while taken < len(some) and cell_count not in (self.cell_count, EXTREMES_ONLY):
                self._take_odd(some[taken], cell_count, rules)
                taken += 1
            if taken < len(some):
                if cell_count != EXTREMES_ONLY and self.odd_cell_count:
                    self.odd_rows, self.odd_cell_count, self.odd_run = [], 0, OddRun()
                self._take(some[taken:], cell_count, rules)

    def settle(self, rules: Rules) -> None:
        """Close the window, as a gap in the frames would. An exception costs only this window."""
        if not self.window.rows:
            return
        self.progress.windows += 1
        try:
            self.recorder.take(self.window.rows, self.cell_count, self.alerts, self.watch.cases)
            for stretch in self.window.close(self.cell_count):
                self._learn(stretch, rules)
            if self.window.clashes - self.tally.clashes_told >= _CLASHING_FRAMES:
                self.tally.clashes_told = self.window.clashes
                self._tell([clock_fault("new readings bear times that were already sent")])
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

    def _watch(self, rows: list[bytes], cells: int, newest_s: list[float], rules: Rules) -> None:
        bounds = rules.bounds(self.profile_name(rules))
        start = 0
        # Padding a frame with probes that it lacks would make the result depend on the batch.
        for _, run in groupby(rows, len):
            records = join_rows(list(run), cells)
            times_s, start = newest_s[start : start + len(records)], start + len(records)
            watch, limits = self.watch, rules.safety_of(self.profile_name(rules))
            Observation(watch, records, times_s, self.cell_count, bounds, limits, self.alerts).run()

    def _take(
        self, rows: list[bytes], cell_count: int, rules: Rules, watched: bool = False
    ) -> None:
        """Frames with the pack's cell count, or ones that can be recast to it."""
        kept, shown, start = rows, self.window.newest, 0
        if cell_count != self.cell_count:
            kept = [recast(join_rows([row], cell_count), self.cell_count).tobytes() for row in rows]
        self.tally.duplicate += len(rows)
        for fresh, newest_s, complete in self.window.take(kept):
            if cell_count == EXTREMES_ONLY != self.cell_count and shown:
                self.window.newest = retimed(shown, row_time_ms(self.window.newest))
            if fresh:
                self._count(join_rows(fresh, self.cell_count))
                self.alerts.resolve(STALE_KEY, newest_s[0])
            if not watched:
                self._watch(rows[start : start + len(newest_s)], cell_count, newest_s, rules)
            start += len(newest_s)
            if complete:
                self.settle(rules)

    def _take_untimed(self, rows: list[bytes], cell_count: int, rules: Rules) -> None:
        """Frames that were rejected for their timestamps."""
        for row in rows:
            if not self.tally.accepted and cell_count == self.cell_count:
                self.window.newest = row
            self._watch([row], cell_count, [self.window.newest_s], rules)
            self.untimed_run += 1
            if self.untimed_run >= _UNTIMED_FRAMES:
                self._tell([clock_fault("its timestamps are impossible")])

    def _take_odd(self, row: bytes, cell_count: int, rules: Rules) -> None:
        """A list of cells of another length. It is rejected until that length has lasted."""
        time_ms, of_extremes = row_time_ms(row), self.cell_count == EXTREMES_ONLY
        if cell_count != self.odd_cell_count:
            self.odd_rows, self.odd_cell_count, self.odd_run = [], cell_count, OddRun()
        if not (repeat := self.window.covers(time_ms)):
            self.odd_run.add(time_ms)
        own, frames = self.tally.accepted - self.tally.accepted_before, self.odd_run.frames
        former = self.former if self.former and self.former.cell_count == cell_count else None
        outweighs = frames >= FEW_FRAMES and max(frames, former.frames if former else 0) > own
        unlearnt = not self.window.spans_ms.size and (of_extremes or not own)
        if unlearnt or (not repeat and (outweighs or self.odd_run.lasting)):
            held = self._reshape(cell_count, own, rules)
            self.tally.rejected -= len(held)
            self.tally.wrong_cell_count -= len(held)
            self._take(held, cell_count, rules, watched=True)
            self._take([row], cell_count, rules)
            self.window.newest = self.window.newest or row
        elif of_extremes:
            self._take([row], cell_count, rules)
        else:
            self._watch([row], cell_count, [max(self.window.newest_s, time_ms / 1000)], rules)
            self.odd_rows = [*self.odd_rows, row][-MAX_FRAMES:]
            self.tally.rejected += 1
            self.tally.wrong_cell_count += 1

    def _reshape(self, cell_count: int, frames: int, rules: Rules) -> list[bytes]:
        """Start a history for another cell count, or go back to the one that was kept for it.

        Returns the frames that were held back meanwhile. The watch's alerts go on firing.
        """
        tally, former, held = self.tally, self.former, self.odd_rows
        if self.window.spans_ms.size or self.cell_count != EXTREMES_ONLY:
            self.settle(rules)
        for key in [key for key in self.alerts.firing if key not in self.watch.cases.open]:
            self.alerts.resolve(key, self.window.newest_s)
        resumed = former if former and former.cell_count == cell_count else None
        if self.window.spans_ms.size:
            tally.former_cell_count = self.cell_count
            if resumed or former is None or former.frames < frames:
                self.former = Former(self.cell_count, frames, self.memory)
        self.memory = resumed.memory if resumed else Memory()
        tally.accepted_before = tally.accepted - (resumed.frames if resumed else 0)
        self.cell_count, self.window = cell_count, Window(spans_ms=self.window.spans_ms)
        self.watch.cells, self.review = Side(), Review()
        self.odd_rows, self.odd_cell_count, self.odd_run = [], 0, OddRun()
        self.progress.needs_refit = True
        return held

    def _tell(self, breaches: list[Breach]) -> None:
        now_s = self.window.newest_s
        at = Moment(now_s, now_s, self.watch.clock.clock_s)
        for breach in breaches:
            self.watch.cases.tell(breach, at, self.cell_count, self.alerts)

    def _learn(self, records: Records, rules: Rules) -> None:
        readings, name = Readings.unpack(records), self.profile_name(rules)
        if self.cell_count != EXTREMES_ONLY and (unused := self.watch.unused).any():
            readings.cells_v[unused & (readings.cells_v < ZERO_V)] = np.nan
        sent_a, bounds = records["current_a"].astype(np.float64), rules.bounds(name)
        bounds = bounds._replace(hour_a=self.memory.history.judging_a(bounds.hour_a, readings))
        checked, breaches = self.review.check(readings, sent_a, bounds, rules.safety_of(name))
        self._tell(breaches)
        live = self.memory.frozen.live(records)
        if checked is None or not live.any():
            return
        window = checked if live.all() else checked[live]
        self.odometer += Odometer.of(window)
        if self.progress.listener:
            self.progress.listener(window)
        self.learn_from(window, rules)

    def learn_from(self, window: Readings, rules: Rules) -> None:
        """Take in readings that have been checked."""
        taken = self.memory.snapshot
        findings = self.logbook.learn(self.memory, window, self.context(rules), rules)
        if findings is not None:
            self.reconcile(findings)
        self.progress.needs_refit |= self.memory.snapshot is not taken

    def reconcile(self, findings: list[Finding]) -> None:
        """Make the alerts that come from windows match `findings`."""
        book, now_s = self.alerts, self.window.newest_s
        per_frame = {key: a for key, a in book.firing.items() if key in self.watch.cases.open}
        ignored = {index + 1 for index in self.watch.cells.sight.ignored}
        findings = [f for f in findings if not (f.cells and ignored.issuperset(f.cells))]
        holding = {finding.key for finding in findings} | {STALE_KEY, *per_frame}
        holding |= self.logbook.unmended(now_s)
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
