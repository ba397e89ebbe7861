"""Currents that the pack should not carry: too high, or a hard charge while it is frozen."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from packwatch.health.alert import Evidence
from packwatch.health.memory.window import GAP_S
from packwatch.health.watch.centres import lower_centre, row_centres
from packwatch.health.watch.frames import Frames
from packwatch.health.watch.limits import Bounds, SafetyLimits
from packwatch.health.watch.terms import CURRENT, Breach
from packwatch.health.watch.trails import WAKING_S, WARNING_READINGS
from packwatch.telemetry.readings import MAX_CURRENT_A

# Below this, a hard charge plates lithium.
FREEZING_C = 0.0
# Longer than braking lasts.
COLD_CHARGE_S = 120.0
# Longer than an inrush lasts.
_OVER_CURRENT_S = 2.0
# No cell's voltage moves less than this for a change of 1C.
LEAST_V_PER_C = 0.015
# A BMS would have opened its contactors long before this many times the limit.
_FAR_OVER = 2.0
# A fall of the pack's voltage that is smaller than this shows nothing.
_NOISE_V = 0.005


class Reading(NamedTuple):
    time_s: float
    clock_s: float
    current_a: float
    level_v: float
    pack_c: float


@dataclass(slots=True)
class Spell:
    """Readings in a row that break one rule."""

    since_s: float  # by the watch's clock
    first_a: float
    before_v: float  # the pack's voltage and current just before it
    before_a: float
    time_s: float = math.nan  # of its last reading
    clock_s: float = math.nan
    readings: int = 0
    varied: bool = False


@dataclass(slots=True)
class Load:
    spells: dict[str, Spell] = field(default_factory=dict)
    # As last read.
    pack_c: float = math.nan
    level_v: float = math.nan
    current_a: float = math.nan
    time_s: float = math.nan

    def scan(self, frames: Frames, bounds: Bounds, limits: SafetyLimits) -> dict[int, list[Breach]]:
        """The breaches of these frames, by their index."""
        cold_a, current_a = limits.cold_charge_c_rate * bounds.hour_a, frames.current_a
        frost = self.pack_c < FREEZING_C or bool((frames.temps_c < FREEZING_C).any())
        heavy = bounds.max_a < math.inf and np.fmax.reduce(np.abs(current_a)) > bounds.max_a
        heavy = heavy or (frost and np.fmin.reduce(current_a) <= -cold_a)
        if not (self.spells or heavy) and self._keeps_last(frames):
            return {}
        columns = (
            frames.times.time_s.tolist(),
            frames.times.clock_s.tolist(),
            current_a.tolist(),
            row_centres(frames.cells_v).tolist(),
            row_centres(frames.temps_c).tolist(),
        )
        found: dict[int, list[Breach]] = {}
        for index, now in enumerate(map(Reading, *columns)):
            if not math.isnan(now.pack_c):
                self.pack_c = now.pack_c
            if abs(now.current_a) < MAX_CURRENT_A:
                over = round(abs(now.current_a), 1) > bounds.max_a
                cold = self.pack_c < FREEZING_C and now.current_a <= -cold_a
                if (over or cold or self.spells) and (told := self._judge(now, over, cold, bounds)):
                    found[index] = told
                self.current_a, self.time_s = now.current_a, now.time_s
            if not math.isnan(now.level_v):
                self.level_v = now.level_v
        return found

    def _keeps_last(self, frames: Frames) -> bool:
        """Of light loads only the last readings matter. False if the last frame lacks one."""
        current_a, level_v = float(frames.current_a[-1]), lower_centre(frames.cells_v[-1])
        pack_c = lower_centre(frames.temps_c[-1]) if frames.temps_c.size else self.pack_c
        unread = math.isnan(level_v) or (math.isnan(pack_c) and frames.temps_c.size > 0)
        if unread or not (abs(current_a) < MAX_CURRENT_A or np.isnan(frames.current_a).all()):
            return False
        self.level_v, self.pack_c = level_v, pack_c
        if not math.isnan(current_a):
            self.current_a, self.time_s = current_a, float(frames.times.time_s[-1])
        return True

    def _judge(self, now: Reading, over: bool, cold: bool, bounds: Bounds) -> list[Breach]:
        breaches = []
        evidence: Evidence = {"current_a": round(now.current_a, 1)}
        if (spell := self._follow("over_current", over, now)) and _is_carried(spell, now, bounds):
            facts = evidence | {"limit_a": bounds.max_a}
            breaches.append(Breach("over_current", "warning", (CURRENT,), facts))
        spell = self._follow("cold_charge", cold, now)
        # A discharge that is sent with the wrong sign lowers the voltage.
        charging = spell and not now.level_v < spell.before_v - _NOISE_V
        if spell and charging and now.clock_s - spell.since_s >= COLD_CHARGE_S:
            facts = evidence | {"temperature_c": round(self.pack_c, 2)}
            breaches.append(Breach("cold_charge", "warning", (CURRENT,), facts))
        return breaches

    def _follow(self, kind: str, broken: bool, now: Reading) -> Spell | None:
        """The rule's spell, once it has enough readings. An older frame does not end one."""
        if spell := self.spells.get(kind):
            after_s, left_s = now.time_s - spell.time_s, now.clock_s - spell.clock_s
            if after_s > GAP_S or (not broken and (after_s >= 0 or left_s > GAP_S)):
                del self.spells[kind]
        if not broken:
            return None
        if (spell := self.spells.get(kind)) is None:
            near = 0 <= now.time_s - self.time_s <= GAP_S
            before = (self.level_v, self.current_a) if near else (now.level_v, math.nan)
            spell = self.spells[kind] = Spell(now.clock_s, now.current_a, *before)
        spell.readings += now.time_s != spell.time_s
        spell.time_s, spell.clock_s = now.time_s, now.clock_s
        spell.varied |= now.current_a != spell.first_a
        return spell if spell.readings >= WARNING_READINGS else None


def _is_carried(spell: Spell, now: Reading, bounds: Bounds) -> bool:
    """Whether a current over the limit is real. One far over it must move the voltage, and one
    that has not changed since the pack woke may be a placeholder."""
    lasted_s, far = now.clock_s - spell.since_s, abs(now.current_a) >= _FAR_OVER * bounds.max_a
    if math.isnan(spell.before_a):
        return spell.varied and not far if lasted_s < WAKING_S else not far
    least_v = LEAST_V_PER_C * abs(now.current_a - spell.before_a) / bounds.hour_a
    return lasted_s >= _OVER_CURRENT_S and (not far or abs(now.level_v - spell.before_v) >= least_v)
