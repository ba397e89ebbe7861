"""A slow event: a cell slides away from the pack while a probe climbs away from the others.

Neither moves enough between two frames to be a sign alone. A weak cell also lies far below the
pack, but only as far as the load takes it, and a probe that is merely warm does not gain.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from packwatch.health.memory.rows import no_floats
from packwatch.health.watch.astray import CellSigns
from packwatch.health.watch.centres import gain, lower_centre
from packwatch.health.watch.heat import HeatSigns, by_heater
from packwatch.health.watch.terms import Scene
from packwatch.health.watch.trails import Trails
from packwatch.telemetry.readings import Floats

_SLID_V = 0.1  # beyond what the load explains
# A probe must gain this much on the others, and this fast. A load warms a pack more evenly.
CLIMB_C, _CLIMB_C_PER_S = 5.0, 2 / 60
# Keeps the sag for each ampere finite where `idle_current_a` is set to zero.
_LEAST_A = 0.1


class Sag(NamedTuple):
    """A cell that lies far below the pack."""

    lead_v: float
    load_a: float  # the heaviest since it has lain there
    ohm: float  # the least that it has sagged for each ampere


@dataclass(slots=True)
class Slide:
    sags: dict[int, Sag] = field(default_factory=dict)
    # The probes' readings that a climb is measured from, and their gains when last read.
    base_c: Floats = field(default_factory=no_floats)
    base_s: float = 0.0
    gain_c: Floats = field(default_factory=no_floats)

    def prepare(self, cells: Trails, probes: Trails, scene: Scene) -> None:
        """Call before a frame is judged."""
        self.sags = {index: sag for index, sag in self.sags.items() if index in cells.open}
        due_c = _CLIMB_C_PER_S * (scene.at.clock_s - self.base_s)
        if not self.sags or (due_c > CLIMB_C and not (self.gain_c >= due_c).any()):
            self.base_c, self.base_s, self.gain_c = (
                probes.last.copy(),
                scene.at.clock_s,
                np.zeros(0),
            )

    def judge(
        self, voltages: CellSigns, probes_c: Floats, temps: HeatSigns, scene: Scene
    ) -> tuple[dict[int, float], list[int]]:
        """The leads of the cells that have slid, and the probes that climb; both or neither."""
        self._note(voltages, scene)
        if scene.at.awake_s == 0:  # what changed during a silence is no climb
            self.base_c = probes_c.copy()
        if not self.sags or np.isnan(temps.believed).all():
            return {}, []
        before_c, self.gain_c = self.gain_c, gain(probes_c, self.base_c, lower_centre)
        if len(before_c) != len(self.gain_c):
            return {}, []
        needed_c = max(CLIMB_C, _CLIMB_C_PER_S * (scene.at.clock_s - self.base_s))
        climbing = (self.gain_c >= needed_c) & (before_c >= needed_c / 2) & (self.gain_c > before_c)
        probes: list[int] = np.flatnonzero(climbing).tolist()
        # In the cold, a heater may be running just as an empty cell dives.
        heated = scene.cold and all(by_heater(probes_c[i], temps.rest_c) for i in probes)
        far_v = scene.limits.collapse_v * (1 + heated)
        slid = {
            index: lead_v
            for index, (lead_v, load_a, ohm) in self.sags.items()
            if -lead_v >= max(far_v, load_a * ohm + _SLID_V)
        }
        return (slid, probes) if slid and probes else ({}, [])

    def _note(self, voltages: CellSigns, scene: Scene) -> None:
        now_a = float(np.fmax(scene.current_a, max(scene.bounds.idle_a(scene.limits), _LEAST_A)))
        for index, lead_v in voltages.low_v.items():
            if np.isnan(voltages.believed[index]):
                self.sags.pop(index, None)
                continue
            _, load_a, ohm = self.sags.get(index, (lead_v, now_a, np.inf))
            self.sags[index] = Sag(lead_v, max(load_a, now_a), min(ohm, -lead_v / now_a))
