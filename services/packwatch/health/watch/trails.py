"""The evidence against each channel, which lasts until that very channel refutes it.

Frames that lack the channel, come from another time or describe another vehicle refute nothing.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from packwatch.health.alert import Severity
from packwatch.health.memory.rows import HOUR_S, Flags, no_floats
from packwatch.health.memory.window import GAP_S
from packwatch.health.watch.frames import Times
from packwatch.health.watch.terms import Moment
from packwatch.telemetry.readings import Floats

# One reading may be a glitch. A grave one is believed at the second, and a lesser at the third.
CRITICAL_READINGS, WARNING_READINGS = 2, 3
# A BMS may send placeholders and ramps for this long after it wakes, or for this many readings.
WAKING_S, _WAKING_READINGS = 120.0, 4
# Each lone spike within this time asks for one more reading before the next is believed.
_SPIKES_KEPT_S, _MOST_SPIKES = 900.0, 3


@dataclass(slots=True)
class Trail:
    """One channel's readings since it was last sound."""

    since_s: float  # by the watch's clock
    woke: bool  # it was already so when the pack woke
    first: float
    value: float
    time_s: float
    clock_s: float
    readings: int = 0
    before: float = math.nan  # the reading before `value`
    late: bool = False  # `value` was taken before that one
    passed: bool = False  # a sound reading from another time has come since
    sound_s: float = math.inf  # the earliest such time that is after `time_s`
    past: int = 0  # readings in a row past a limit
    grave: int = 0  # those of them that were far past it
    faulty: int = 0  # readings in a row that only a bad sensor explains
    leapt: bool = False  # it got here in one step
    fresh_s: float | None = None  # when it became a sign of a thermal event
    # A cell's lead over the pack, or a probe's reading, that a move is measured from.
    base: float = math.nan
    base_s: float = 0.0
    moves: int = 0  # a cell's readings in collapse; a probe's fast rises
    doubted: bool = False
    alive: bool = False  # a probe that has changed since it leapt
    runaway: bool = False

    def waking(self, at: Moment) -> bool:
        return self.woke and (
            at.clock_s - self.since_s <= WAKING_S or self.readings <= _WAKING_READINGS
        )

    def count(self, past: bool, grave: bool) -> None:
        self.past, self.grave = (self.past + 1) * past, (self.grave + 1) * (past and grave)

    def severity(self, more: int) -> Severity | None:
        """What its readings past a limit amount to, if `more` than usual are asked for."""
        if self.grave >= CRITICAL_READINGS + more:
            return "critical"
        return "warning" if self.past >= WARNING_READINGS + more else None


@dataclass(slots=True)
class Trails:
    """A group of like channels."""

    last: Floats = field(default_factory=no_floats)  # each one's last believed reading
    open: dict[int, Trail] = field(default_factory=dict)
    spikes_s: list[float] = field(default_factory=list)

    def known(self, count: int) -> Floats:
        """`last`, for a frame of this many channels."""
        if count > len(self.last):
            self.last = np.append(self.last, np.full(count - len(self.last), np.nan))
        return self.last[:count]

    def remember(self, believed: Floats) -> None:
        """Take each channel's last reading in these frames, of shape (frames, channels)."""
        newest = believed[-1]
        if not np.count_nonzero(gaps := np.isnan(newest)):
            self.known(len(newest))[:] = newest
            return
        if len(believed) > 1:
            newest, earlier = newest.copy(), believed[::-1, gaps]
            newest[gaps] = earlier[np.argmin(np.isnan(earlier), axis=0), np.arange(gaps.sum())]
        np.copyto(self.known(len(newest)), newest, where=~np.isnan(newest))

    def note(self, index: int, value: float, at: Moment) -> Trail:
        """Add a troubled reading. A new trail has one reading."""
        if index in self.open and self.open[index].sound_s <= at.time_s:
            self._refuted(index)
        trail = self.open.get(index)
        if trail is None or (trail.passed and abs(at.time_s - trail.time_s) > GAP_S):
            trail = Trail(at.clock_s, at.awake_s == 0, value, value, at.time_s, at.clock_s)
            self.open[index] = trail
        else:
            trail.late = 0 < trail.time_s - at.time_s <= GAP_S
            trail.before, trail.value, trail.passed = trail.value, value, False
            trail.time_s, trail.clock_s, trail.sound_s = at.time_s, at.clock_s, math.inf
        trail.readings += 1
        return trail

    def outdated(self, index: int, at: Moment) -> bool:
        """Whether the channel has been past a limit since the time of this frame."""
        trail = self.open.get(index)
        return trail is not None and trail.past > 0 and at.time_s < trail.time_s

    def refute(self, sound: Flags, times: Times, alike: Flags) -> None:
        """Weigh `sound` readings, of shape (frames, channels), in frames that may be `alike`.

        A live one ends a trail. An old one does only if it falls between two troubled readings.
        After an hour, any does.
        """
        live = times.time_s >= times.newest_s
        for index, trail in list(self.open.items()):
            if index >= sound.shape[1] or not (read := sound[:, index]).any():
                continue
            after_s, kept = (
                times.time_s - trail.time_s,
                times.clock_s <= trail.clock_s + HOUR_S,
            )
            against = read & alike & kept & (after_s >= 0) & (after_s <= GAP_S)
            trail.passed = True
            trail.sound_s = float(times.time_s[against].min(initial=trail.sound_s))
            if (against & live).any():
                self._refuted(index)
            elif (read & ~kept).any():
                del self.open[index]

    def _refuted(self, index: int) -> None:
        trail = self.open.pop(index)
        if trail.leapt and trail.readings <= CRITICAL_READINGS:
            self.spiked(trail.since_s)

    def spiked(self, clock_s: float) -> None:
        self.spikes_s = sorted([*self.spikes_s, clock_s])[-_MOST_SPIKES:]

    def noise(self, at: Moment) -> int:
        """How many more readings than usual it takes to believe one of these channels."""
        return sum(at.clock_s - spike_s <= _SPIKES_KEPT_S for spike_s in self.spikes_s)
