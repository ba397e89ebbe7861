"""The alerts of the watch: when a breach is a new one, and what it takes to resolve one."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from packwatch.health.alert import SEVERITY_RANK, AlertType, Finding
from packwatch.health.alerting.book import AlertBook
from packwatch.health.watch.limits import Bounds, SafetyLimits
from packwatch.health.watch.terms import (
    CURRENT,
    FEED,
    FIRST_PROBE,
    HIGHEST,
    Breach,
    Moment,
    cells_among,
    probes_among,
)
from packwatch.health.watch.wording import word
from packwatch.telemetry.readings import Floats

SUBJECT = "frame"
# It takes as many readings to resolve an alert as to raise a warning, so that it does not flap.
_SOUND_READINGS = 3
# Of the time that an alert must wait to resolve, this much must have been observed.
_OBSERVED_S = 7200.0
# A channel that goes wrong this soon after the last one did is part of the same event.
_SAME_EVENT_S = {"critical": 600.0, "warning": 3600.0}
# These bound a pack's state, and the pages that one failing pack can send.
_MOST_OF_A_TYPE, _MOST_TOLD = 8, 32
_COMES_AND_GOES = ("sensor_fault", "transient_short")
# These faults are of the feed, and each is an alert of its own whatever its channels.
_OWN_ALERT = ("frozen", "stale", "current", "shared_id", "clock")
SHARED_ID_KEY = f"sensor_fault/{SUBJECT} shared_id"


@dataclass(slots=True)
class Case:
    """A firing alert."""

    type: AlertType
    cell_count: int  # only a list of this length can vouch for its cells
    grew_s: float  # by the watch's clock, when it last gained a channel
    clock_s: float  # and when it was last unsound
    last_s: float  # the event time at which it was last unsound
    span_s: tuple[float, float]  # the timestamps of the frames that showed it
    sound: dict[int, int] = field(default_factory=dict)  # by channel: readings since it was due
    calm_s: float = 0.0  # its longest sound spell that did not last

    def hold_s(self, limits: SafetyLimits) -> float:
        if self.type in _COMES_AND_GOES:
            return max(limits.sensor_clear_after_s, 2 * self.calm_s)
        thermal = self.type == "thermal_event"
        return limits.thermal_clear_after_s if thermal else limits.clear_after_s

    def due_s(self, limits: SafetyLimits) -> tuple[float, float]:
        """From which event time, and which time of the watch's clock, sound readings count."""
        hold_s = self.hold_s(limits)
        return self.last_s + hold_s, self.clock_s + min(hold_s, _OBSERVED_S)

    def unsound(self, at: Moment) -> None:
        self.calm_s = max(self.calm_s, min(at.time_s - self.last_s, 86_400.0 * 7))
        self.last_s, self.clock_s = max(self.last_s, at.time_s), at.clock_s
        self.sound = dict.fromkeys(self.sound, 0)


@dataclass(slots=True)
class Cases:
    open: dict[str, Case] = field(default_factory=dict)  # by the key of the alert
    # The type and span of each alert that has resolved, so that a replay does not raise it again.
    told: list[tuple[str, float, float]] = field(default_factory=list)

    def of(self, kind: AlertType) -> dict[str, Case]:
        return {key: case for key, case in self.open.items() if case.type == kind}

    def held(self, bounds: Bounds, limits: SafetyLimits) -> Bounds:
        """The limits that readings must come back within."""
        if not self.open:
            return bounds
        firing, back_v = {case.type for case in self.open.values()}, 2 * limits.voltage_tolerance_v
        return bounds._replace(
            min_v=bounds.floor_v + back_v if "cell_undervoltage" in firing else bounds.min_v,
            max_v=bounds.max_v - back_v * ("cell_overvoltage" in firing),
            max_c=bounds.max_c - limits.temperature_critical_c * ("over_temperature" in firing),
        )

    def keep(self, kind: AlertType, channels: list[int] | tuple[int, ...], at: Moment) -> None:
        """These channels are not sound, so their alerts of this type must wait."""
        for case in self.of(kind).values():
            if not case.sound.keys().isdisjoint(channels):
                case.unsound(at)

    def tell(self, breach: Breach, at: Moment, cell_count: int, book: AlertBook) -> None:
        """Raise an alert, or bring the one for this event up to date."""
        kind = breach.type
        spans_s = (span_s for told, *span_s in self.told if told in (kind, "thermal_event"))
        if any(start_s <= at.time_s <= end_s for start_s, end_s in spans_s):
            return
        key, others = self._key(breach, at, book), self._going_on(kind, at)
        self.keep(kind, breach.channels, at)
        if key is None:
            return
        if key not in self.open:
            last_s, span_s = max(at.time_s, at.newest_s), (at.time_s, at.time_s)
            self.open[key] = Case(kind, cell_count, at.clock_s, at.clock_s, last_s, span_s)
        case, known = self.open[key], book.firing.get(key)
        case.span_s = min(case.span_s[0], at.time_s), max(case.span_s[1], at.time_s)
        breach = breach.without({c for k, other in others.items() if k != key for c in other.sound})
        listed = cells_among(list(case.sound))
        new = [c for c in breach.channels if not (c in case.sound or (listed and _is_extreme(c)))]
        graver = SEVERITY_RANK[breach.severity] - (SEVERITY_RANK[known.severity] if known else 0)
        if new:
            case.sound |= dict.fromkeys(new, 0)
            case.grew_s = at.clock_s
            case.unsound(at)
        elif graver <= 0:
            return
        if kind == "sensor_fault":
            probes = probes_among(list(case.sound))
            evidence = breach.evidence | ({"probes": probes} if probes else {})
            breach = replace(breach, channels=tuple(case.sound), evidence=evidence)
        (summary, action), evidence = word(breach), breach.evidence
        # As an event spreads, its alert gains cells but still says where it began.
        if known and (graver < 0 or kind == "thermal_event"):
            summary, evidence = known.summary, known.evidence
        cells, subject = cells_among(list(case.sound)), key.partition("/")[2]
        book.hold(
            Finding(kind, breach.severity, cells, summary, action, evidence, subject), at.newest_s
        )

    def _going_on(self, kind: AlertType, at: Moment) -> dict[str, Case]:
        """The cases of a type; but a thermal event is over once its channels are long sound."""
        over_s = _SAME_EVENT_S["critical"] if kind == "thermal_event" else math.inf
        return {key: c for key, c in self.of(kind).items() if at.clock_s - c.clock_s <= over_s}

    def _key(self, breach: Breach, at: Moment, book: AlertBook) -> str | None:
        """The key of the alert that this breach belongs to; None if another type's explains it."""
        kind, channels, base = breach.type, set(breach.channels), f"{breach.type}/{SUBJECT}"
        same = self.of(kind)
        if kind == "sensor_fault":
            pattern = breach.evidence["pattern"]
            group = "probes" if min(channels) >= FIRST_PROBE else ""
            key = f"{base} {pattern if pattern in _OWN_ALERT else group}".strip()
            told = {c - 1 for a in book.firing.values() if a.type == kind for c in a.cells}
            return (
                key if key in same or not (self.of("thermal_event") or channels <= told) else None
            )

        same_event_s = _SAME_EVENT_S[breach.severity]
        live = self._going_on(kind, at)
        new = channels.difference(*(case.sound for case in live.values()))
        if any(_is_extreme(c) for c in channels.union(*(case.sound for case in live.values()))):
            new = {c for c in new if c >= FIRST_PROBE or not live}
        if not new:
            holding = [key for key, case in live.items() if breach.channels[0] in case.sound]
            return (holding or list(live))[-1]
        if kind != "thermal_event":
            # One fault is one alert: an event's symptoms raise nothing of their own.
            for event in self.of("thermal_event").values():
                spreading = at.clock_s - event.grew_s <= _SAME_EVENT_S["critical"]
                if spreading or new <= event.sound.keys():
                    return None
        for key, case in reversed(live.items()):
            if at.clock_s - case.grew_s <= same_event_s or "most_cells" in breach.evidence:
                return key
        if len(same) >= _MOST_OF_A_TYPE:
            return list(same)[-1]
        names = (base, *(f"{base} {number}" for number in range(2, _MOST_OF_A_TYPE + 1)))
        return next(name for name in names if name not in same)

    def vouch(
        self,
        readings: dict[int, Floats],
        cell_count: int,
        time_s: Floats,
        clock_s: Floats,
        limits: SafetyLimits,
    ) -> list[tuple[int, str, list[int]]]:
        """The first of these frames that bears on each case, and the channels that it vouches for.

        `readings` maps a group's first channel to what is believed, of shape (frames, channels).
        """
        found = []
        for key, case in self.open.items():
            due_s, due_clock_s = case.due_s(limits)
            due = (time_s >= due_s) & (clock_s >= due_clock_s)
            # While two vehicles share the id, the sound one vouches for nothing.
            if not due.any() or (SHARED_ID_KEY in self.open and case.type != "sensor_fault"):
                continue
            waiting = [c for c, count in case.sound.items() if count < _SOUND_READINGS]
            read = np.zeros((len(due), len(waiting)), np.bool_)
            for column, channel in enumerate(waiting):
                first = _first_of(channel)
                group = readings.get(first)
                fits = first != 0 or cell_count == case.cell_count or case.type == "sensor_fault"
                if group is not None and fits and channel - first < group.shape[1]:
                    read[:, column] = due & ~np.isnan(group[:, channel - first])
            if (frames := np.flatnonzero(read.any(axis=1))).size:
                channels = [waiting[column] for column in np.flatnonzero(read[frames[0]])]
                found.append((int(frames[0]), key, channels))
        return found

    @property
    def resolving(self) -> bool:
        """Whether an alert has had some of the sound readings that it needs."""
        counts = (count for case in self.open.values() for count in case.sound.values())
        return any(0 < count < _SOUND_READINGS for count in counts)

    def credit(self, key: str, channels: list[int], at: Moment, book: AlertBook) -> None:
        case = self.open[key]
        for channel in channels:
            case.sound[channel] += 1
        if min(case.sound.values()) >= _SOUND_READINGS:
            self.close(key)
            book.resolve(key, at.newest_s)

    def close(self, key: str) -> None:
        if case := self.open.pop(key, None):
            self.told = [*self.told, (case.type, *case.span_s)][-_MOST_TOLD:]

    def next_resolution_s(self, newest_s: float, clock_s: float, limits: SafetyLimits) -> float:
        """The first time after `newest_s` at which an alert could resolve; infinite if none."""
        dues = (case.due_s(limits) for case in self.open.values())
        times_s = (max(due_s, newest_s + due_clock_s - clock_s) for due_s, due_clock_s in dues)
        return min((time_s for time_s in times_s if time_s > newest_s), default=math.inf)


def _is_extreme(channel: int) -> bool:
    return HIGHEST <= channel < FIRST_PROBE


def _first_of(channel: int) -> int:
    if channel in (CURRENT, FEED):
        return channel
    return max(first for first in (0, HIGHEST, FIRST_PROBE) if first <= channel)
