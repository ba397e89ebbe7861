"""What the cells of one frame show: first which readings to believe, then what those say."""

import math
from dataclasses import dataclass, field

import numpy as np

from packwatch.health.alert import AlertType, Evidence, Severity
from packwatch.health.watch.artefacts import JUMP_V, Settling, wrapped
from packwatch.health.watch.astray import (
    STILL_V,
    THROWN,
    CellSigns,
    doubt_artefacts,
    weigh_collapse,
)
from packwatch.health.watch.centres import centre
from packwatch.health.watch.limits import CHARGED_V
from packwatch.health.watch.terms import Breach, Scene
from packwatch.health.watch.trails import (
    CRITICAL_READINGS,
    WARNING_READINGS,
    Trail,
    Trails,
)
from packwatch.telemetry.readings import ZERO_V, Floats

# A lone reading that is this far from the pack did not creep there.
_SPIKE_V = 0.06
# No cell sags more than this many times as far as the pack does.
_WEAKEST = 6.0
# A sag is excused for this long.
_SAG_S = 120.0


@dataclass(slots=True)
class Voltages:
    """The cells of a pack, or its highest and lowest."""

    trails: Trails = field(default_factory=Trails)
    settling: Settling = field(default_factory=Settling)
    centre_v: float = math.nan  # in the last frame that was judged
    level_v: float = math.nan  # the pack's centre before any cell was past a limit

    def judge(
        self, read_v: Floats, scene: Scene, first: int, misread_v: Floats, whole: bool
    ) -> CellSigns:
        """`first` is the first cell's channel; `whole` says that the list has its usual length.

        A cell that is known to read `misread_v` too high, or too low, is allowed that much more.
        """
        last_v, at = self.trails.known(len(read_v)), scene.at
        wraps = wrapped(read_v, last_v)
        dead = (read_v < ZERO_V) | wraps
        cells_v, was_v = np.where(dead, np.nan, read_v), centre(last_v)
        if len(last_v) == 2 and np.ptp(last_v) > JUMP_V:  # their mean is no cell's voltage
            was_v = self.centre_v
        centre_v = _centre(cells_v, was_v, scene)
        if self.settling.doubts(cells_v, centre_v, was_v, scene):
            return CellSigns(np.full(len(read_v), np.nan))
        self.centre_v = was_v if np.isnan(centre_v) else centre_v
        if not any(trail.past and not trail.passed for trail in self.trails.open.values()):
            self.level_v = was_v

        lead_v, thrown_v = cells_v - centre_v, THROWN * scene.limits.collapse_v
        over_v, under_v, min_v = _excess(cells_v, centre_v, misread_v, scene)
        tolerance_v = scene.limits.voltage_tolerance_v
        high = over_v > tolerance_v + scene.held.max_v - scene.bounds.max_v
        low = under_v > tolerance_v + scene.bounds.floor_v - scene.held.floor_v
        astray = dead | (np.abs(lead_v) > thrown_v)
        signs = CellSigns(cells_v, np.flatnonzero(astray | high | low).tolist())
        signs.unsound = {
            kind: (first + np.flatnonzero(flags)).tolist()
            for kind, flags in zip(_UNSOUND, (high, low, astray), strict=True)
        }
        trails = {}
        for index in signs.troubled:
            past = max(over_v[index], under_v[index]) > tolerance_v
            if past or dead[index] or not self.trails.outdated(index, at):
                trail = trails[index] = self.trails.note(index, float(read_v[index]), at)
                if trail.readings == 1:
                    self._begin(trail, last_v[index], was_v, centre_v, scene, whole)
        thrown = {i: lead_v[i] - t.base for i, t in trails.items() if not dead[i]}
        thrown = {
            i: v for i, v in thrown.items() if astray[i] and v * np.sign(lead_v[i]) > thrown_v
        }
        signs.lead_v = {i: float(lead_v[i]) for i in thrown}
        signs.low_v = {i: float(lead_v[i]) for i in trails if lead_v[i] < -thrown_v}

        faults = doubt_artefacts(trails, signs, dead, wraps, lead_v, scene)
        # Where cells are refreshed in every second frame, a glitch comes twice.
        twice = all(trail.readings == CRITICAL_READINGS for trail in trails.values())
        more = self.trails.noise(at) + (twice and bool(np.array_equal(read_v, last_v)))
        weigh_collapse(trails, signs, dead, lead_v, scene, more)
        signs.breaches += [
            Breach("sensor_fault", "warning", tuple(first + i for i in indices), evidence)
            for indices, evidence in faults
        ]
        # Where other cells jump about too, as under a balancer, a reading proves less.
        jumpy = np.abs(lead_v - (last_v - was_v)) > _SPIKE_V
        restless = min(int((jumpy & ~(high | low)).sum()), WARNING_READINGS)
        told: dict[tuple[Severity, AlertType], dict[int, float]] = {}
        for index, trail in trails.items():
            if np.isnan(cells_v[index]):
                continue
            over = over_v[index] > under_v[index]
            excess_v = float(max(over_v[index], under_v[index]))
            grave = excess_v >= scene.limits.voltage_critical_v
            if grave and not over:
                grave = not self._sags(trail, lead_v[index], centre_v, scene)
            # Two spikes in a row rarely agree, as two readings of one cell do.
            erratic = over and trail.leapt and abs(trail.value - trail.before) > STILL_V
            moves_v = read_v[:2] - last_v[:2]
            if over and first and min(abs(moves_v[0]), abs(np.ptp(moves_v))) > STILL_V:
                # The highest may be another cell each time.
                trail.count(False, False)
                self.trails.spiked(at.clock_s)
            trail.count(excess_v > tolerance_v, grave)
            doubt = max(more, restless) if over and trail.leapt else more
            doubt += (erratic and trail.grave == CRITICAL_READINGS) or (trail.leapt and first > 0)
            if severity := trail.severity(doubt):
                kind: AlertType = "cell_overvoltage" if over else "cell_undervoltage"
                told.setdefault((severity, kind), {})[first + index] = round(trail.value, 4)
        for (severity, kind), readings in sorted(told.items()):
            over = kind == "cell_overvoltage"
            facts: Evidence = {"limit_v": scene.bounds.max_v if over else min_v}
            if not first and 2 * sum(map(len, told.values())) > len(cells_v):
                facts["most_cells"] = True
            signs.breaches.append(Breach.of(kind, severity, readings, facts))
        return signs

    def _begin(
        self, trail: Trail, last_v: float, was_v: float, centre_v: float, scene: Scene, whole: bool
    ) -> None:
        lead_v, fall_v = trail.value - centre_v, was_v - centre_v
        trail.base, trail.base_s = float(np.nan_to_num(last_v - was_v)), scene.at.clock_s
        if not whole:  # the cells may have changed places
            leads_v = np.nan_to_num(self.trails.last - centre(self.trails.last))
            trail.base = float(leads_v.min() if lead_v < 0 else leads_v.max())
        trail.leapt = bool(abs(lead_v - trail.base) > _SPIKE_V)
        left_behind = abs(trail.value - last_v) < STILL_V
        sagged = scene.at.follows and 0 < trail.base - lead_v <= _WEAKEST * fall_v
        if trail.value >= ZERO_V and (left_behind or sagged):
            trail.base = lead_v
        # A placeholder is told by its jump, so the first readings ever are taken at their word.
        trail.doubted = trail.woke and bool(abs(trail.value - last_v) > JUMP_V)

    def _sags(self, trail: Trail, lead_v: float, centre_v: float, scene: Scene) -> bool:
        """Whether the load, with the cold, explains a cell that is under its limit."""
        sag_v = float(np.nan_to_num(self.level_v - centre_v))
        loaded = abs(scene.current_a) > scene.bounds.idle_a(scene.limits)
        if not (loaded or trail.readings <= CRITICAL_READINGS) or np.isnan(scene.current_a):
            return False
        brief = scene.at.clock_s - trail.since_s <= _SAG_S
        if scene.cold:
            return brief and -lead_v <= max(sag_v, scene.limits.collapse_v)
        return brief and sag_v >= max(JUMP_V, -lead_v)


_UNSOUND: tuple[AlertType, ...] = ("cell_overvoltage", "cell_undervoltage", "thermal_event")


def _centre(cells_v: Floats, was_v: float, scene: Scene) -> float:
    """The median cell; but in a pack that has split, the median of those that stayed."""
    read_v = np.sort(cells_v[~np.isnan(cells_v)])
    if len(read_v) < 2 or read_v[-1] - read_v[0] < scene.limits.collapse_v:
        return centre(read_v)
    stayed_v = read_v[np.abs(read_v - was_v) < JUMP_V]
    if len(stayed_v) >= max(len(read_v) / 8, 2):
        return centre(stayed_v)
    lower_v, upper_v = read_v[[(len(read_v) - 1) // 2, len(read_v) // 2]].tolist()
    if len(read_v) == 2 and abs((lower_v + upper_v) / 2 - was_v) < JUMP_V / 4:
        return was_v
    near_v = (scene.bounds.floor_v + 3 * scene.bounds.max_v) / 4 if np.isnan(was_v) else was_v
    return float(min(lower_v, upper_v, key=lambda volts: abs(volts - near_v)))


def _excess(
    cells_v: Floats, centre_v: float, misread_v: Floats, scene: Scene
) -> tuple[Floats, Floats, float]:
    min_v = scene.bounds.floor_v if centre_v > CHARGED_V else scene.bounds.min_v
    over_v = cells_v - misread_v.clip(min=0) - scene.bounds.max_v
    return over_v.round(6), (min_v - cells_v + misread_v.clip(max=0)).round(6), min_v
