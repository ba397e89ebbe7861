"""The terms that the watch's parts share: channels, moments, signs and breaches."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from packwatch.health.alert import AlertType, Evidence, Severity
from packwatch.health.watch.limits import Bounds, SafetyLimits
from packwatch.telemetry.readings import Floats

_EVENT = "thermal_event"
_QUOTED = ("voltage_v", "deviation_v", "probe", "probes", "temperature_c")

# Every channel has a number: a cell its index, and the others these. `FEED` is the frame itself.
HIGHEST, LOWEST, FIRST_PROBE, CURRENT, FEED = 10_000, 10_001, 20_000, -1, -2


class Moment(NamedTuple):
    """When a frame came.

    `clock_s` is the watch's own clock: the time for which the pack has been observed. It only runs
    forward, and a gap or a jump in the timestamps moves it by a minute at most.
    """

    time_s: float
    newest_s: float
    clock_s: float
    follows: bool = False  # it is the next after the frame that arrived before it
    awake_s: float = math.inf  # by that clock, since the first frame after a long silence


class Scene(NamedTuple):
    """All that one frame's channels are judged in the light of."""

    at: Moment
    current_a: float
    cold: bool
    bounds: Bounds
    held: Bounds  # narrower where an alert is firing, so that it does not flap
    limits: SafetyLimits


@dataclass(frozen=True, slots=True)
class Breach:
    """Evidence enough for an alert. `channels` has the most telling first."""

    type: AlertType
    severity: Severity
    channels: tuple[int, ...]
    evidence: Evidence
    # Where it has them, each channel's volts or degrees; in a thermal event, a cell's lead.
    readings: dict[int, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls, kind: AlertType, severity: Severity, readings: dict[int, float], facts: Evidence
    ) -> "Breach":
        """The breach of these readings, whose evidence quotes the worst of them beside `facts`."""
        sign = 1 if kind == "cell_undervoltage" else -1
        channels = sorted(readings, key=lambda c: (c >= FIRST_PROBE, sign * abs(readings[c])))
        values = [readings[channel] for channel in channels]
        probes = probes_among(channels)
        quoted: Evidence = {}
        cells = len(channels) - len(probes)
        if cells:
            quoted = {"deviation_v": values[:cells]} if kind == _EVENT else {"voltage_v": values[0]}
        if probes:
            quoted |= {"probe": probes[0]} if kind == _EVENT else {"probes": probes}
            quoted["temperature_c"] = values[cells]
        kept = {key: fact for key, fact in facts.items() if key not in _QUOTED}
        return cls(kind, severity, tuple(channels), quoted | kept, readings)

    def without(self, channels: set[int]) -> "Breach":
        """Less these channels, unless none would be left."""
        rest = {c: reading for c, reading in self.readings.items() if c not in channels}
        return Breach.of(self.type, self.severity, rest, self.evidence) if rest else self


@dataclass(slots=True)
class Signs:
    """What a frame's cells, or its probes, show."""

    believed: Floats  # NaN where a reading is missing or doubted
    troubled: list[int] = field(default_factory=list)  # by index
    breaches: list[Breach] = field(default_factory=list)
    # For each type of alert, the channels that are not yet sound enough to let it resolve.
    unsound: dict[AlertType, list[int]] = field(default_factory=dict)


def cells_among(channels: tuple[int, ...] | list[int]) -> tuple[int, ...]:
    """Numbered from 1."""
    return tuple(channel + 1 for channel in channels if 0 <= channel < HIGHEST)


def probes_among(channels: tuple[int, ...] | list[int]) -> list[int]:
    """Numbered from 1."""
    return [channel - FIRST_PROBE + 1 for channel in channels if channel >= FIRST_PROBE]
