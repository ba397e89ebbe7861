"""What the probes of one frame show.

A real hot spot moves. So a probe that leaps to a reading is not believed until it moves on from
there, and a runaway takes two rises: one step may be a sensor that has failed.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from packwatch.health.alert import AlertType, Evidence, Severity
from packwatch.health.memory.rows import Flags
from packwatch.health.memory.window import GAP_S
from packwatch.health.watch.centres import lower_centre
from packwatch.health.watch.terms import FIRST_PROBE, Breach, Scene, Signs
from packwatch.health.watch.trails import (
    CRITICAL_READINGS,
    WAKING_S,
    WARNING_READINGS,
    Trail,
    Trails,
)
from packwatch.telemetry.readings import Floats

# Probes that round to whole degrees step by one or two with no cause.
RISE_C = 3.0
# A failed probe makes such a step between two readings as readily as a fire does.
_LEAP_C = 25.0
# At one frame a second a climb is too slow to see from frame to frame, so it is taken over this.
_CLIMB_S = 60.0
# A heater runs while the pack is below the first, and takes no probe above the second.
_HEATED_BELOW_C, _HEATER_C = 20.0, 50.0
# Near this, a reading of 100 °C or more is a frost whose sign was lost.
_FROST_C = 3.0
# More than a trail needs, since the readings of a series may have had sound ones between them.
_RISES_IN_SERIES = 4


class Series(NamedTuple):
    """A probe's troubled readings, whatever came between them, for as long as each is higher."""

    peak_c: float
    clock_s: float
    rises: int  # negative once one has been lower


@dataclass(slots=True)
class HeatSigns(Signs):
    rest_c: float = np.nan  # the probes that are not hot
    runaway: list[int] = field(default_factory=list)


@dataclass(slots=True)
class Heat:
    trails: Trails = field(default_factory=Trails)
    series: dict[int, Series] = field(default_factory=dict)

    @property
    def rising(self) -> list[int]:
        """The probes that were climbing when last read. For them, off the scale is hotter still."""
        trails = self.trails.open.items()
        return [i for i, t in trails if t.moves and t.fresh_s == t.clock_s and not t.passed]

    def judge(self, temps_c: Floats, off_scale: Flags, scene: Scene) -> HeatSigns:
        last_c, limits, at = self.trails.known(len(temps_c)), scene.limits, scene.at
        rest_c = lower_centre(temps_c)
        hot_spot, hot = temps_c - rest_c >= limits.hot_spot_c, temps_c > scene.held.max_c
        troubled = hot_spot | hot | (temps_c >= limits.runaway_c)
        signs = HeatSigns(temps_c.copy(), np.flatnonzero(troubled).tolist(), rest_c=rest_c)
        signs.unsound = {
            "over_temperature": (FIRST_PROBE + np.flatnonzero(hot)).tolist(),
            "thermal_event": (FIRST_PROBE + np.flatnonzero(troubled)).tolist(),
        }
        for index in self.rising:
            if index < len(temps_c) and off_scale[index]:
                trail = self.trails.open[index]
                near = abs(at.time_s - trail.time_s) <= GAP_S
                if near and not (trail.doubted or by_heater(trail.value, rest_c)):
                    signs.runaway.append(index)
                trail.moves = 0

        more = self.trails.noise(at)
        told: dict[tuple[Severity, AlertType], dict[int, float]] = {}
        for index in signs.troubled:
            now_c = round(float(temps_c[index]), 1)
            excess_c = round(now_c - scene.bounds.max_c, 1)
            if excess_c <= 0 and self.trails.outdated(index, at):
                continue
            trail = self.trails.note(index, now_c, at)
            _follow(trail, float(last_c[index]), np.fmin.reduce([*last_c, *temps_c]), rest_c, scene)
            extreme = now_c >= limits.runaway_c
            # As a pack wakes, a rise of all its probes alike needs one more to bear it out.
            ramping = trail.waking(at) and not hot_spot[index] and len(temps_c) > 1
            fast = trail.moves >= CRITICAL_READINGS + more + ramping
            slow = not trail.doubted and (not trail.leapt or now_c - trail.first >= 2 * RISE_C)
            slow &= trail.readings >= CRITICAL_READINGS + more
            slow |= self._rises(index, trail) >= _RISES_IN_SERIES
            if extreme:
                trail.runaway |= bool(fast or (hot_spot[index] and slow))
            else:
                ramp = at.awake_s <= WAKING_S and now_c < _HEATER_C and trail.woke
                trail.runaway = bool(
                    fast and hot_spot[index] and not (by_heater(now_c, rest_c) or ramp)
                )
            if trail.runaway:
                signs.runaway.append(index)

            unproven = trail.leapt and not trail.runaway and (trail.doubted or not trail.alive)
            receding = trail.leapt and (trail.before - now_c) * (-1 if trail.late else 1) >= RISE_C
            waking = trail.waking(at) and (extreme or not np.isnan(last_c[index]))
            trail.faulty = (trail.faulty + 1) * (unproven and extreme)
            if (unproven and (extreme or waking)) or (receding and not trail.runaway):
                signs.believed[index] = np.nan
                if trail.faulty >= WARNING_READINGS + more and not waking:
                    told.setdefault(("warning", "sensor_fault"), {})[FIRST_PROBE + index] = now_c
                continue
            grave = excess_c >= limits.temperature_critical_c
            trail.count(excess_c > 0, grave)
            severity = trail.severity(more)
            if severity and (not unproven or trail.past >= WARNING_READINGS + more):
                severity = "warning" if unproven else severity
                told.setdefault((severity, "over_temperature"), {})[FIRST_PROBE + index] = now_c
        for (severity, kind), readings in sorted(told.items()):
            facts: Evidence = {"limit_c": scene.bounds.max_c}
            facts = {"pattern": "leapt"} if kind == "sensor_fault" else facts
            signs.breaches.append(Breach.of(kind, severity, readings, facts))
        return signs

    def _rises(self, index: int, trail: Trail) -> int:
        """Frames of a second vehicle, or wild timestamps, break a trail but not its series."""
        series = self.series.get(index)
        if series is None or trail.clock_s - series.clock_s > GAP_S or trail.doubted:
            series = Series(trail.value, trail.clock_s, 0)
        elif trail.value < series.peak_c - RISE_C or series.rises < 0:
            series = Series(trail.value, trail.clock_s, -1)
        elif trail.value >= series.peak_c + RISE_C:
            series = Series(trail.value, trail.clock_s, series.rises + 1)
        self.series[index] = series
        return series.rises


def by_heater(probe_c: float, rest_c: float) -> bool:
    return rest_c < _HEATED_BELOW_C and probe_c < _HEATER_C


def _follow(trail: Trail, last_c: float, coldest_c: float, rest_c: float, scene: Scene) -> None:
    """Note how the probe has moved. `last_c` is its last believed reading."""
    at, new = scene.at, trail.readings == 1
    step_c = trail.value - (last_c if new else trail.before)
    leapt = not step_c < _LEAP_C or (new and trail.woke)
    if new:
        trail.moves = int(step_c >= RISE_C or not leapt)
        trail.base, trail.base_s = trail.value, at.time_s
        # After a silence, a probe that is merely warm may have been so for hours.
        sudden = trail.value > scene.bounds.max_c or (step_c >= RISE_C and not trail.woke)
        trail.fresh_s = at.clock_s if sudden and not step_c < RISE_C else None
    else:
        apart_s = at.time_s - trail.base_s
        # A reading that comes late is lower, if the probe is climbing.
        rise_c = (trail.value - trail.base) * (-1 if -_CLIMB_S <= apart_s < 0 else 1)
        rate_c = scene.limits.runaway_rate_c_per_s * min(abs(apart_s), GAP_S)
        if climbed := rise_c >= max(RISE_C, rate_c):
            # A hot spot that has only crept up has shown no first rise for a leap to follow.
            trail.moves = 1 if leapt and trail.fresh_s is None else trail.moves + 1
            trail.fresh_s = at.clock_s
        elif abs(apart_s) > _CLIMB_S or rise_c <= -RISE_C:
            trail.moves = 0
        if climbed or (not trail.moves and not 0 <= apart_s <= _CLIMB_S) or rise_c <= -RISE_C:
            trail.base, trail.base_s = trail.value, at.time_s
        trail.alive |= step_c != 0
        # No frost deepens so fast.
        risen_c = max(2 * RISE_C, (at.clock_s - trail.since_s) / _CLIMB_S)
        trail.doubted &= trail.value - trail.first < risen_c
    if leapt:
        trail.leapt, trail.alive, trail.first = True, False, trail.value
        extreme_c = scene.limits.runaway_c
        everywhere = rest_c >= extreme_c
        trail.woke |= new and everywhere  # a BMS may restart with no gap in the frames
        trail.doubted = bool(trail.value >= extreme_c and (everywhere or coldest_c <= _FROST_C))
