"""A thermal event: heat that runs away, cells that collapse, or a lesser sign of each at once."""

from dataclasses import dataclass, field

import numpy as np

from packwatch.health.alert import Evidence
from packwatch.health.memory.rows import no_floats
from packwatch.health.watch.astray import CellSigns
from packwatch.health.watch.centres import centre, gain, lower_centre
from packwatch.health.watch.heat import Heat, HeatSigns, by_heater
from packwatch.health.watch.slide import CLIMB_C, Slide
from packwatch.health.watch.terms import FIRST_PROBE, HIGHEST, Breach, Scene
from packwatch.health.watch.trails import CRITICAL_READINGS, Trail, Trails
from packwatch.telemetry.readings import ZERO_V, Floats

# Two signs belong together if they began within this time of each other.
_FRESH_S = 900.0
# Beside a cell that has fallen, a probe that gains `CLIMB_C` on the others this fast is an answer.
_WARMING_C_PER_S = 1 / 60
# And beside a probe that has leapt to an extreme, a cell that loses this much at rest.
_SLIPPING_V = 0.15
# More cells than this that fall together may be one monitoring board.
_FEW_CELLS = 3


@dataclass(slots=True)
class Thermal:
    """How the pack stood before its first sign, against which other channels' answers show."""

    cells_v: Floats = field(default_factory=no_floats)
    temps_c: Floats = field(default_factory=no_floats)
    warming: int = 0
    slipping: int = 0
    slide: Slide = field(default_factory=Slide)

    def prepare(self, cells: Trails, heat: Heat, scene: Scene) -> None:
        """Call before a frame is judged."""
        self.slide.prepare(cells, heat.trails, scene)
        if not _fresh(cells, scene):
            self.temps_c, self.warming = heat.trails.last.copy(), 0
        if not _fresh(heat.trails, scene):
            self.cells_v, self.slipping = cells.last.copy(), 0

    def judge(
        self,
        cells: Trails,
        heat: Heat,
        voltages: CellSigns,
        temps: HeatSigns,
        scene: Scene,
        first: int,
        known_bad: set[int],
    ) -> Breach | None:
        """`known_bad` holds the channels that have long had a `sensor_fault`."""
        fallen = {i: t for i, t in _fresh(cells, scene).items() if first + i not in known_bad}
        hot = _fresh(heat.trails, scene)
        # The last reading of a probe that is now doubted is nothing to measure the others against.
        probes_c = heat.trails.last.copy()
        probes_c[[i for i in temps.troubled if np.isnan(temps.believed[i])]] = np.nan
        gain_c = gain(probes_c, self.temps_c, lower_centre)
        probes, many = [*temps.runaway], len(fallen) > _FEW_CELLS or first == HIGHEST
        probes += [i for i, trail in hot.items() if _together(trail, fallen, many, temps, scene)]
        probes += self._warming(fallen, gain_c, heat, temps, scene)
        slipped = self._slipping(hot, cells, voltages, scene)
        slid, climbing = self.slide.judge(voltages, probes_c, temps, scene)
        if slid := {i: volts for i, volts in slid.items() if first + i not in known_bad}:
            probes, slipped = probes + climbing, slipped | slid
        if not (probes or slipped or voltages.collapsed):
            return None

        probes = probes or [i for i, trail in hot.items() if trail.value > scene.bounds.max_c]
        centre_v, trails = float(np.nan_to_num(centre(cells.last))), heat.trails
        lead_v = slipped | {i: t.value - centre_v for i, t in fallen.items()} | voltages.lead_v
        readings = {first + index: round(volts, 3) for index, volts in lead_v.items()}
        for index in probes:
            read_c = trails.open[index].value if index in trails.open else trails.last[index]
            readings[FIRST_PROBE + index] = round(float(read_c), 1)
        facts: Evidence = {}
        if (
            probes
            and (hottest_c := max(readings[FIRST_PROBE + i] for i in probes)) <= scene.bounds.max_c
        ):
            facts["lead_c"] = round(hottest_c - float(np.nan_to_num(lower_centre(trails.last))), 1)
        return Breach.of("thermal_event", "critical", readings, facts)

    def _warming(
        self, fallen: dict[int, Trail], gain_c: Floats, heat: Heat, temps: HeatSigns, scene: Scene
    ) -> list[int]:
        """The probe that has been gaining on the others since a cell fell."""
        if not fallen or np.isnan(temps.believed).all() or np.isnan(gain_c).all():
            return []
        index, trail = int(np.nanargmax(gain_c)), min(fallen.values(), key=lambda t: t.since_s)
        needed_c = max(CLIMB_C, _WARMING_C_PER_S * (scene.at.clock_s - (trail.fresh_s or 0)))
        if len(fallen) > _FEW_CELLS:  # a dead board is common, so it needs a plainer answer
            needed_c = max(needed_c, scene.limits.hot_spot_c)
        heated = trail.woke and by_heater(heat.trails.last[index], temps.rest_c)
        probe = heat.trails.open.get(index)
        flat = probe is not None and probe.leapt and not probe.alive
        self.warming = (self.warming + 1) * bool(gain_c[index] >= needed_c and not (heated or flat))
        return [index] if min(self.warming, trail.readings) >= CRITICAL_READINGS else []

    def _slipping(
        self, hot: dict[int, Trail], cells: Trails, voltages: CellSigns, scene: Scene
    ) -> dict[int, float]:
        """The cell that has been losing to the others since a probe leapt, with its loss."""
        extreme = any(t.value >= scene.limits.runaway_c and not t.doubted for t in hot.values())
        loaded = abs(scene.current_a) > scene.bounds.idle_a(scene.limits)
        gain_v = gain(cells.last, self.cells_v, centre)
        if not extreme or np.isnan(voltages.believed).all() or np.isnan(gain_v).all():
            return {}
        index = int(np.nanargmin(gain_v))
        needed_v = scene.limits.collapse_v if loaded else _SLIPPING_V
        if np.isnan(voltages.believed[index : index + 1]).all():
            return {}
        lost_v = -gain_v[index]
        if len(gain_v) == 2:  # it may be the other one that rose
            lost_v = min(lost_v, self.cells_v[index] - cells.last[index])
        self.slipping = (self.slipping + 1) * bool(lost_v >= needed_v)
        enough = self.slipping >= CRITICAL_READINGS + cells.noise(scene.at)
        return {index: float(gain_v[index])} if enough else {}


def _fresh(group: Trails, scene: Scene) -> dict[int, Trail]:
    at = scene.at
    return {
        index: trail
        for index, trail in group.open.items()
        if trail.fresh_s is not None
        and at.clock_s - trail.fresh_s <= _FRESH_S
        and at.time_s < trail.sound_s
        and not (trail.passed and abs(at.time_s - trail.time_s) > _FRESH_S)
    }


def _together(
    probe: Trail, fallen: dict[int, Trail], many: bool, temps: HeatSigns, scene: Scene
) -> bool:
    """Whether a probe that has shot up is borne out by a fallen cell.

    One frame is enough if both began in it, since it may be the last that the vehicle sends.
    `many` says that the fallen may be a whole board, as a pack's lowest cell may stand for one.
    """
    limits, at = scene.limits, scene.at
    hot_spot = probe.value - temps.rest_c >= limits.hot_spot_c
    if by_heater(probe.value, temps.rest_c) or not (hot_spot or probe.value > scene.bounds.max_c):
        return False
    # A board that dies, or has not woken, gives one placeholder for all of its cells.
    one_board = len(fallen) > _FEW_CELLS and len({t.value for t in fallen.values()}) == 1
    for cell in fallen.values():
        asleep = cell.waking(at) and (cell.value < ZERO_V or many)
        if one_board or asleep or (probe.doubted and (cell.value < ZERO_V or cell.faulty)):
            continue
        if min(cell.readings, probe.readings) >= CRITICAL_READINGS and not cell.waking(at):
            return True
        new = probe.fresh_s == probe.clock_s and probe.fresh_s is not None
        if new and cell.time_s == probe.time_s and not (cell.passed or probe.passed):
            return True
    return False
