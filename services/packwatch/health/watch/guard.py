"""Persistence for the per-frame rules: a lone glitch raises nothing, and alerts do not flap."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from packwatch.health.alert import Finding
from packwatch.health.diagnosis.lifecycle import AlertBook
from packwatch.health.memory.window import GAP_S
from packwatch.health.watch.safety import Bounds, Breach, SafetyLimits, Sample, limit_breaches
from packwatch.health.watch.safety_wording import word
from packwatch.health.watch.screen import extremes, signatures
from packwatch.health.watch.thermal import has_hot_spot, thermal_breach
from packwatch.telemetry.readings import (
    NO_VOLTAGE,
    VOLT_STEP,
    ZERO_V,
    Floats,
    Readings,
    Records,
)

SUBJECT = "frame"
# No frame has this signature, so the next one is looked at whatever it holds.
UNSETTLED = -1

_FRAMES_TO_RAISE = {"critical": 2, "warning": 3}
_FRAMES_TO_CLEAR = 3
# A slot is in use once it has shown a voltage this often.
_FRAMES_IN_USE = 3
_WARM_KEPT_S = 60.0


@dataclass(slots=True)
class Episode:
    """A run of frames that break one rule."""

    last_s: float = 0.0
    frames: int = 0
    critical_frames: int = 0
    clear_frames: int = 0
    cells: tuple[int, ...] = ()
    firing: bool = False

    @property
    def steady(self) -> bool:
        """Whether one more frame like the last would change nothing but by the time that passes."""
        if self.clear_frames:
            return self.firing and self.clear_frames >= _FRAMES_TO_CLEAR
        return self.firing and self.critical_frames != 1


@dataclass(slots=True)
class Guard:
    """One pack's safety state. It sees frames in the order of their arrival."""

    times_seen: NDArray[np.uint8] = field(default_factory=lambda: np.zeros(0, np.uint8))
    episodes: dict[str, Episode] = field(default_factory=dict)
    calm: Sample | None = None
    # An earlier calm frame of a hot spot. At 1 Hz, a climb is too slow to see from frame to frame.
    warm: Sample | None = None
    signature: int = UNSETTLED

    @property
    def unused(self) -> NDArray[np.bool_]:
        """Slots that have never held a cell."""
        return self.times_seen < _FRAMES_IN_USE

    def observe(
        self,
        records: Records,
        newest_s: Sequence[float],
        bounds: Bounds,
        limits: SafetyLimits,
        book: AlertBook,
    ) -> None:
        """Raise and resolve in `book`. `newest_s` is the pack's event time as each frame came."""
        found = extremes(records)
        last = int(signatures(found[-1:], *bounds, limits)[0])
        if self.times_seen.size == 0 or self.unused.any():
            records = self._without_unused(records)
            found = extremes(records)
        suspect = signatures(found, *bounds, limits) != 0
        index = 0
        while index < len(records):
            if not self.episodes and not suspect[index]:
                ahead = np.flatnonzero(suspect[index:])
                end = index + int(ahead[0]) if ahead.size else len(records)
                self._note_calm(records[index:end], limits)
                index = end
                continue
            self._judge(records[index : index + 1], newest_s[index], bounds, limits, book)
            index += 1
        steady = all(episode.steady for episode in self.episodes.values())
        # A signature knows nothing of the allowance for a misread cell.
        self.signature = (
            last if steady and not (last and self._misread_v(book).any()) else UNSETTLED
        )

    def next_resolution_s(self, newest_s: float, limits: SafetyLimits) -> float:
        """The first time after `newest_s` at which an alert could resolve; infinite if none."""
        times_s = [e.last_s + _hold_s(kind, limits) for kind, e in self.episodes.items()]
        return min((time_s for time_s in times_s if time_s > newest_s), default=math.inf)

    def _misread_v(self, book: AlertBook) -> Floats:
        """What each cell reads too high, by the bad sense wires that have been diagnosed."""
        misread_v = np.zeros(len(self.times_seen))
        for alert in book.firing.values():
            shift_v = alert.evidence.get("shift_v")
            if alert.type == "sensor_fault" and isinstance(shift_v, float):
                misread_v[[cell - 1 for cell in alert.cells]] += shift_v, -shift_v
        return misread_v

    def _without_unused(self, records: Records) -> Records:
        cells = records["cells"]
        if self.times_seen.size == 0:
            self.times_seen = np.zeros(cells.shape[1], np.uint8)
        zero = cells < round(ZERO_V / VOLT_STEP)
        seen = self.times_seen + np.cumsum(~zero & (cells != NO_VOLTAGE), axis=0)
        self.times_seen = np.minimum(seen[-1], _FRAMES_IN_USE).astype(np.uint8)
        records = records.copy()
        records["cells"][zero & (seen < _FRAMES_IN_USE)] = NO_VOLTAGE
        return records

    def _note_calm(self, records: Records, limits: SafetyLimits) -> None:
        """Keep the last of these frames. A cell that it does not show keeps its last reading."""
        sample = _sample(records[-1:])
        if (gaps := np.isnan(sample.measured_v) & (self.times_seen > 0)).any():
            before_v = self.calm.cells_v if self.calm else np.full(len(gaps), np.nan)
            past_v = np.vstack([before_v, Readings.unpack(records).cells_v])[::-1, gaps]
            latest = np.argmax(past_v >= ZERO_V, axis=0)
            sample.cells_v[gaps] = past_v[latest, np.arange(len(latest))]
        self.calm = sample
        if not has_hot_spot(sample, limits):
            self.warm = None
        elif self.warm is None or not 0 <= sample.time_s - self.warm.time_s <= _WARM_KEPT_S:
            self.warm = sample

    def _judge(
        self, frame: Records, newest_s: float, bounds: Bounds, limits: SafetyLimits, book: AlertBook
    ) -> None:
        sample = _sample(frame)
        firing = frozenset(kind for kind, episode in self.episodes.items() if episode.firing)
        crossed = limit_breaches(sample, self._misread_v(book), bounds, limits, firing)
        breaches: dict[str, Breach] = {breach.type: breach for breach in crossed}
        event = thermal_breach(sample, self.calm, bounds, limits)
        if event is None and self.warm and has_hot_spot(sample, limits):
            event = thermal_breach(sample, self.warm, bounds, limits)
        if event is None:
            self._note_calm(frame, limits)
        else:
            breaches[event.type] = event
        for kind, breach in breaches.items():
            # One fault is one alert: an event's symptoms raise nothing of their own.
            symptom = breach is not event and (event is not None or "thermal_event" in firing)
            if kind in firing or not symptom:
                self._breached(breach, sample.time_s, newest_s, book)
        for kind in [kind for kind in self.episodes if kind not in breaches]:
            self._clear(kind, sample, newest_s, limits, book)

    def _breached(self, breach: Breach, time_s: float, newest_s: float, book: AlertBook) -> None:
        episode = self.episodes.setdefault(breach.type, Episode(time_s))
        if episode.clear_frames and abs(time_s - episode.last_s) > GAP_S:
            episode.frames = episode.critical_frames = 0
        episode.last_s = max(time_s, episode.last_s) if episode.firing else time_s
        episode.clear_frames = 0
        episode.frames += 1
        was_critical = episode.critical_frames >= _FRAMES_TO_RAISE["critical"]
        if not was_critical:
            episode.critical_frames = (episode.critical_frames + 1) * (
                breach.severity == "critical"
            )
        critical = episode.critical_frames >= _FRAMES_TO_RAISE["critical"]
        if not (episode.firing or critical or episode.frames >= _FRAMES_TO_RAISE["warning"]):
            return
        cells = tuple(dict.fromkeys(episode.cells + breach.cells))
        if not episode.firing or critical != was_critical or cells != episode.cells:
            # As an event spreads, its alert gains cells but still says where it began.
            spread = breach.type == "thermal_event" and bool(episode.cells)
            episode.firing, episode.cells = True, cells
            (summary, action), evidence = word(breach), breach.evidence
            if spread:
                first = book.firing[f"{breach.type}/{SUBJECT}"]
                summary, evidence = first.summary, first.evidence
            finding = Finding(
                breach.type,
                "critical" if critical else "warning",
                cells,
                summary,
                action,
                evidence,
                SUBJECT,
            )
            book.hold(finding, newest_s)

    def _clear(
        self, kind: str, sample: Sample, newest_s: float, limits: SafetyLimits, book: AlertBook
    ) -> None:
        episode = self.episodes[kind]
        since_s = sample.time_s - episode.last_s
        channels = sample.cells_v[[cell - 1 for cell in episode.cells]]
        if episode.firing and np.isnan(channels if episode.cells else sample.temps_c).all():
            return  # a missing reading shows nothing, least of all recovery
        episode.clear_frames += 1
        if not episode.firing:
            # A frame from another time, as between the frames of a backlog, contradicts nothing.
            if 0 <= since_s <= GAP_S or episode.clear_frames >= _FRAMES_TO_CLEAR:
                del self.episodes[kind]
            return
        if episode.clear_frames >= _FRAMES_TO_CLEAR and since_s >= _hold_s(kind, limits):
            del self.episodes[kind]
            book.resolve(f"{kind}/{SUBJECT}", newest_s)


def _hold_s(kind: str, limits: SafetyLimits) -> float:
    if kind == "sensor_fault":
        return limits.sensor_clear_after_s
    return limits.thermal_clear_after_s if kind == "thermal_event" else limits.clear_after_s


def _sample(record: Records) -> Sample:
    frame = Readings.unpack(record)
    return Sample(
        float(frame.time_s[0]), float(frame.current_a[0]), frame.cells_v[0], frame.temps_c[0]
    )
