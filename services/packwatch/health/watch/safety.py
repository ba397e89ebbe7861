"""The limits that the watch applies, and the terms that its parts share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from packwatch.health.alert import AlertType, Evidence, Severity
from packwatch.methods.builtin_curves import builtin_curves
from packwatch.telemetry.profile import Profile
from packwatch.telemetry.readings import Floats

# With no chemistry, only what is wrong for every one of them is a breach.
ANY_CHEMISTRY_V = (2.0, 4.3)
# A pack whose centre is above this is not low-lying LFP, so the usual floor applies after all.
CHARGED_V, CHARGED_FLOOR_V = 3.5, 2.5
# What a pack is taken to hold, to tell a heavy current from a light one, where no rating is given.
UNRATED_AH = 150.0
_IDLE_C_RATE = 0.05
_EVENT = "thermal_event"
_QUOTED = ("voltage_v", "deviation_v", "probe", "probes", "temperature_c")

# Every channel has a number: a cell its index, and the others these. `FEED` is the frame itself.
HIGHEST, LOWEST, FIRST_PROBE, CURRENT, FEED = 10_000, 10_001, 20_000, -1, -2


class SafetyLimits(BaseModel):
    """The configuration's `[safety]` table. A profile's own limits come first."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    voltage_tolerance_v: float = Field(0.015, ge=0, description="Chargers stop at the limit.")
    voltage_critical_v: float = Field(0.08, gt=0, description="This far past a limit is critical.")
    temperature_max_c: float = 60.0
    temperature_critical_c: float = Field(5.0, gt=0, description="The same, for temperature.")
    runaway_c: float = Field(80.0, description="A probe that climbs this high is an event.")
    hot_spot_c: float = Field(12.0, gt=0, description="A probe's lead over the others to matter.")
    runaway_rate_c_per_s: float = Field(0.15, gt=0, description="For a hot spot that climbs.")
    collapse_v: float = Field(0.5, gt=0, description="A cell's sudden fall below the pack.")
    idle_current_a: float = Field(3.0, ge=0, description="Too little to pull a cell down.")
    cold_charge_c_rate: float = Field(0.3, gt=0, description="Too fast a charge below 0 °C.")
    short_dip_v: float = Field(0.03, gt=0, description="A cell's dip that may be a passing short.")
    blind_after_s: float = Field(900.0, gt=0, description="A channel unread for this long is lost.")
    clear_after_s: float = Field(300.0, gt=0, description="Back within limits for this long.")
    thermal_clear_after_s: float = Field(3600.0, gt=0, description="The same, for an event.")
    sensor_clear_after_s: float = Field(
        259_200.0, gt=0, description="And for what comes and goes: a sensor's fault, or a short."
    )


class Bounds(NamedTuple):
    """One pack's limits."""

    min_v: float
    max_v: float
    max_c: float
    max_a: float = math.inf
    hour_a: float = UNRATED_AH  # the current that would empty it in an hour

    @classmethod
    def of(cls, profile: Profile, limits: SafetyLimits) -> "Bounds":
        min_v, max_v = ANY_CHEMISTRY_V
        if profile.chemistry is not None:
            curves = builtin_curves(profile.chemistry)
            min_v, max_v = curves.voltage_min_v, curves.voltage_max_v
        max_c = profile.temperature_max_c
        return cls(
            profile.voltage_min_v or min_v,
            profile.voltage_max_v or max_v,
            limits.temperature_max_c if max_c is None else max_c,
            profile.current_max_a or math.inf,
            profile.rated_capacity_ah or UNRATED_AH,
        )

    def idle_a(self, limits: SafetyLimits) -> float:
        return min(limits.idle_current_a, _IDLE_C_RATE * self.hour_a)

    @property
    def floor_v(self) -> float:
        """The highest that the lower limit can be, whatever the pack's charge."""
        return CHARGED_FLOOR_V if self.min_v == ANY_CHEMISTRY_V[0] else self.min_v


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


def centre(values: Floats) -> float:
    """The median of the readings that are there; NaN with none."""
    known = _in_order(values)
    return (known[(len(known) - 1) // 2] + known[len(known) // 2]) / 2 if known else math.nan


def lower_centre(values: Floats) -> float:
    """As `centre`, but of two readings it is the lower."""
    known = _in_order(values)
    return known[(len(known) - 1) // 2] if known else math.nan


def gain(now: Floats, before: Floats, middle: Callable[[Floats], float]) -> Floats:
    """How far each channel has moved, beyond the move of them all."""
    count = min(len(now), len(before))
    change = now[:count] - before[:count]
    beyond: Floats = change - middle(change)
    return beyond


def _in_order(values: Floats) -> list[float]:
    known: list[float] = np.sort(values).tolist()
    while known and math.isnan(known[-1]):
        known.pop()
    return known


def row_centres(readings: Floats) -> Floats:
    """The `lower_centre` of each frame, from readings of shape (frames, channels)."""
    if not readings.shape[1]:
        return np.full(len(readings), np.nan)
    ordered = np.sort(readings)
    if not np.isnan(ordered[:, -1]).any():
        return ordered[:, (readings.shape[1] - 1) // 2]
    count = (~np.isnan(readings)).sum(axis=1)
    middle: Floats = ordered[np.arange(len(readings)), (count - 1) // 2]
    return middle


def cells_among(channels: tuple[int, ...] | list[int]) -> tuple[int, ...]:
    """Numbered from 1."""
    return tuple(channel + 1 for channel in channels if 0 <= channel < HIGHEST)


def probes_among(channels: tuple[int, ...] | list[int]) -> list[int]:
    """Numbered from 1."""
    return [channel - FIRST_PROBE + 1 for channel in channels if channel >= FIRST_PROBE]
