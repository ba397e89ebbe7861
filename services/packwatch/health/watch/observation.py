"""The watch at work. It reads every frame in the order of arrival, before anything rejects one.

Frames that the screen finds suspect are judged one by one, and the calm runs between them at once.
A run is cut wherever an alert could be raised or resolved, so batch boundaries change nothing.
"""

import zlib
from collections.abc import Sequence

import numpy as np

from packwatch.health.alerting.book import AlertBook
from packwatch.health.memory.rows import Flags
from packwatch.health.watch.artefacts import Settling
from packwatch.health.watch.centres import lower_centre
from packwatch.health.watch.frames import Frames
from packwatch.health.watch.limits import Bounds, SafetyLimits
from packwatch.health.watch.screen import signatures, suspect_frames
from packwatch.health.watch.state import COLD_C, Side, Watch
from packwatch.health.watch.terms import CURRENT, FEED, FIRST_PROBE, HIGHEST, Breach, Moment, Scene
from packwatch.telemetry.readings import (
    ABOVE_SCALE,
    EXTREMES_ONLY,
    NO_TEMPERATURE,
    NO_VOLTAGE,
    UNTIMED,
    ZERO_V,
    Floats,
    Records,
    degrees_of,
    shape_of,
    volts_of,
)

# A retry repeats recent frames, and a glitch that is sent twice must not confirm itself.
_REPEATS_KEPT = 32
# Real vehicles leave out their extremes for many minutes on end.
_EXTREMES_PATIENCE = 4


class Observation:
    """A watch at work on frames of one shape. `run` raises and resolves in `book`.

    `newest_s` is the pack's event time as each frame came, and `cell_count` is the pack's, which
    these frames need not have.
    """

    def __init__(
        self,
        watch: Watch,
        records: Records,
        newest_s: Sequence[float],
        cell_count: int,
        bounds: Bounds,
        limits: SafetyLimits,
        book: AlertBook,
    ) -> None:
        self.watch, self.bounds, self.limits, self.book = watch, bounds, limits, book
        self.cell_count, self.count = cell_count, shape_of(records)[0]
        self.side, self.first = self._side_of(self.count)
        self.own, self.own_first = self._side_of(cell_count)
        self.whole = self.count in (cell_count, EXTREMES_ONLY)
        self.patience_s = limits.blind_after_s * (_EXTREMES_PATIENCE if self.own_first else 1)

        times = watch.clock.tell(records, np.asarray(newest_s))
        cells_v, temps_c = volts_of(records["cells"]), degrees_of(records["probes"])
        # A listed cell that is bad from the start has no dropout to sit out, only the BMS's waking.
        head_start_s = 0 if self.own_first else self.patience_s * 2 / 3
        self.own.sight.fit(2 if self.own_first else cell_count, times.clock_s[0] - head_start_s)
        watch.probes.fit(temps_c.shape[1], times.clock_s[0])
        watch.probes.count(temps_c, zero_is_empty=False)
        empty: Flags | None = None
        if self.count == cell_count:
            empty = self.own.sight.count(cells_v, zero_is_empty=True)
        elif not self.first:
            spare = np.append(watch.unused, np.ones(self.count, np.bool_))[: self.count]
            empty = spare & (cells_v < ZERO_V)
        if empty is not None and empty.any():
            records = records.copy()
            records["cells"][empty], cells_v[empty] = NO_VOLTAGE, np.nan
        current_a = records["current_a"].astype(np.float64)
        self.frames = Frames(records, times, current_a, cells_v, temps_c)

    def _side_of(self, count: int) -> tuple[Side, int]:
        return (self.watch.extremes, HIGHEST) if count == EXTREMES_ONLY else (self.watch.cells, 0)

    def run(self) -> None:
        watch, frames, limits = self.watch, self.frames, self.limits
        loads = watch.load.scan(frames, self.bounds, limits)
        index, held, suspect = 0, None, np.zeros(0, np.bool_)
        while index < len(frames.records):
            if held != (held := watch.cases.held(self.bounds, limits)):
                suspect = suspect_frames(frames.records, held, limits)
            stops = suspect[index:]
            if rising := [i for i in watch.heat.rising if i < frames.temps_c.shape[1]]:
                stops = stops | (frames.records["probes"][index:, rising] == ABOVE_SCALE).any(
                    axis=1
                )
            if stops[0]:
                rows = slice(index, index + 1)
                cells_v, temps_c = self._judge(index, held)
            else:
                end = index + int(stops.argmax()) if stops.any() else len(frames.records)
                end = min([end, *(at + 1 for at in loads if at >= index)])
                rows = slice(index, self._calm_until(slice(index, end)))
                cells_v, temps_c = frames.cells_v[rows], frames.temps_c[rows]
                if self._has_trails:
                    self._refute(rows, ~np.isnan(cells_v), ~np.isnan(temps_c))
                if self.side.voltages.settling.readings_left or watch.last_signature:
                    self.side.voltages.settling = Settling()
                watch.last_signature = watch.same_signatures = 0
            self._take(rows, cells_v, temps_c)
            index = rows.stop
            self._conclude(index - 1, loads.get(index - 1, []), cells_v[-1:], temps_c[-1:])

    def _calm_until(self, rows: slice) -> int:
        """Where a calm run must stop, because a channel could be lost or an alert resolve."""
        watch, frames, end = self.watch, self.frames, rows.stop
        cells_v, temps_c, clock_s = frames.cells_v[rows], frames.temps_c[rows], frames.times.clock_s
        due_s = min(
            self.own.sight.due_s(self.patience_s), watch.probes.due_s(self.limits.blind_after_s)
        )
        if clock_s[end - 1] >= due_s:
            complete = self.count == self.cell_count and temps_c.shape[1] == len(
                watch.probes.seen_s
            )
            if not complete or np.isnan(cells_v.sum() + temps_c.sum()):
                end = max(int(np.searchsorted(clock_s, due_s)), rows.start) + 1
        if watch.cases.open:
            end = min(
                [end, *(rows.start + at + 1 for at, *_ in self._vouch(rows, cells_v, temps_c))]
            )
        return int(end)

    def _judge(self, index: int, held: Bounds) -> tuple[Floats, Floats]:
        """Returns the frame's readings that are believed."""
        watch, frames, rows = self.watch, self.frames, slice(index, index + 1)
        record, at = frames.records[rows], frames.times.at(index)
        if (checksum := zlib.crc32(record.tobytes())) in watch.judged:
            return frames.cells_v[rows] * np.nan, frames.temps_c[rows] * np.nan
        watch.judged = [*watch.judged, checksum][-_REPEATS_KEPT:]
        (signature,) = signatures(
            record, held.floor_v, held.max_v, held.max_c, self.limits
        ).tolist()
        watch.same_signatures = 1 + watch.same_signatures * (signature == watch.last_signature)
        watch.last_signature = signature

        cells_v, heat = frames.cells_v[index], watch.heat
        # With no voltage of its own, a frame is read beside the pack's last.
        side, first = (
            (self.side, self.first) if (cells_v >= 0).any() else (self.own, self.own_first)
        )
        cold = lower_centre(heat.trails.last) < COLD_C or lower_centre(frames.temps_c[index]) < 0
        scene = Scene(at, float(frames.current_a[index]), cold, self.bounds, held, self.limits)
        side.thermal.prepare(side.voltages.trails, heat, scene)
        misread_v = self._misread_v(len(cells_v))
        cells = self.side.voltages.judge(cells_v, scene, self.first, misread_v, self.whole)
        temps = heat.judge(frames.temps_c[index], record["probes"][0] == ABOVE_SCALE, scene)
        sound = [~np.isnan(signs.believed[None]) for signs in (cells, temps)]
        sound[0][0, cells.troubled] = sound[1][0, temps.troubled] = False
        if self._has_trails:
            self._refute(rows, *sound)
        self._remember(cells.believed[None], temps.believed[None])
        watch.look, self.side.judged_count = watch.look.then(frames, index), self.count

        faulty = watch.cases.of("sensor_fault").values()
        trails = side.voltages.trails
        known_bad = {
            channel
            for case in faulty
            for channel in case.sound
            if (trail := trails.open.get(channel - first)) and trail.since_s > case.grew_s
        }
        event = side.thermal.judge(trails, heat, cells, temps, scene, first, known_bad)
        for breach in [*([event] if event else []), *cells.breaches, *temps.breaches]:
            watch.cases.tell(breach, self._in_order(at, index), self.cell_count, self.book)
        for signs in (cells, temps):
            for kind, channels in signs.unsound.items():
                watch.cases.keep(kind, channels, self._in_order(at, index))
        return cells.believed[None], temps.believed[None]

    def _in_order(self, at: Moment, index: int) -> Moment:
        """A frame whose clock is not set is taken as live, not as old history."""
        untimed = self.frames.records["flags"][index] & UNTIMED
        return at._replace(time_s=at.newest_s) if untimed else at

    def _misread_v(self, count: int) -> Floats:
        """What each cell reads too high, by the bad sense wires that have been diagnosed."""
        misread_v = np.zeros(count)
        for alert in self.book.firing.values() if self.count == self.cell_count else ():
            shift_v = alert.evidence.get("shift_v")
            if alert.type == "sensor_fault" and isinstance(shift_v, float):
                misread_v[[cell - 1 for cell in alert.cells]] += shift_v, -shift_v
        return misread_v

    @property
    def _has_trails(self) -> bool:
        return bool(self.side.voltages.trails.open or self.watch.heat.trails.open)

    def _refute(self, rows: slice, cells: Flags, probes: Flags) -> None:
        watch, times, trails = self.watch, self.frames.times, self.side.voltages.trails
        alike = watch.look.shared_by(self.frames, rows, self.bounds.hour_a)
        watch.heat.trails.refute(probes, times.of(rows), alike)
        # In a list of another length, a place may belong to another cell.
        if self.whole or self.count == self.side.judged_count:
            trails.refute(cells, times.of(rows), alike)

    def _remember(self, cells_v: Floats, temps_c: Floats) -> None:
        self.watch.heat.trails.remember(temps_c)
        if self.whole:
            self.side.voltages.trails.remember(cells_v)

    def _take(self, rows: slice, cells_v: Floats, temps_c: Floats) -> None:
        records, clock_s = self.frames.records[rows], self.frames.times.clock_s[rows]
        self._remember(cells_v, temps_c)
        self.watch.probes.take(temps_c, records["probes"], NO_TEMPERATURE, clock_s)
        if self.count == self.cell_count:
            self.own.sight.take(cells_v, records["cells"], NO_VOLTAGE, clock_s)
        elif (read := ~np.isnan(cells_v).all(axis=1)).any():
            self.own.sight.excuse(clock_s[read][-1])

    def _conclude(self, index: int, loads: list[Breach], cells_v: Floats, temps_c: Floats) -> None:
        """What follows from a frame, once its readings are taken in."""
        watch, clock_s = self.watch, self.frames.times.clock_s[index]
        breaches = loads + self.own.sight.review(clock_s, self.patience_s, self.own_first, False)
        breaches += watch.probes.review(clock_s, self.limits.blind_after_s, FIRST_PROBE, True)
        if not (breaches or watch.cases.open):
            return
        at = self._in_order(self.frames.times.at(index), index)
        for breach in breaches:
            watch.cases.tell(breach, at, self.cell_count, self.book)
        for _, key, channels in self._vouch(slice(index, index + 1), cells_v, temps_c):
            watch.cases.credit(key, channels, at, self.book)

    def _vouch(
        self, rows: slice, cells_v: Floats, temps_c: Floats
    ) -> list[tuple[int, str, list[int]]]:
        times, current_a = self.frames.times, self.frames.current_a[rows, None]
        readings = {self.first: cells_v, FIRST_PROBE: temps_c, CURRENT: current_a}
        readings[FEED] = times.time_s[rows, None]
        time_s = np.where(times.step_s[rows] == 0, -np.inf, times.time_s[rows])
        return self.watch.cases.vouch(
            readings, self.count, time_s, times.clock_s[rows], self.limits
        )
