"""Cells that have left the pack: an artefact, or a collapse.

A cell's *lead* is its distance from the pack's centre, and it is *thrown* by a change of its lead.
"""

from dataclasses import dataclass, field

import numpy as np

from packwatch.health.alert import Evidence
from packwatch.health.memory.rows import Flags
from packwatch.health.memory.window import GAP_S
from packwatch.health.watch.artefacts import JUMP_V, boards, sense_wires
from packwatch.health.watch.centres import centre
from packwatch.health.watch.terms import Scene, Signs
from packwatch.health.watch.trails import (
    CRITICAL_READINGS,
    WAKING_S,
    WARNING_READINGS,
    Trail,
)
from packwatch.telemetry.readings import ZERO_V, Floats

THROWN = 0.6  # of `collapse_v`, so that a cell is followed before it has fallen all the way
# A reading that moves less than this, which is the coarsest sensors' step, stands still.
STILL_V = 0.02
# A cell that was already low when the pack woke is collapsing only if it falls this much more.
_STILL_FALLING_V = 0.1
# No live module rests below this, so such readings stay the board's fault however long they last.
_DEAD_BOARD_V = 1.5


@dataclass(slots=True)
class CellSigns(Signs):
    lead_v: dict[int, float] = field(default_factory=dict)  # of the cells that were thrown
    low_v: dict[int, float] = field(default_factory=dict)  # of all that lie far below the pack
    collapsed: bool = False  # the voltages alone show a thermal event


def doubt_artefacts(
    trails: dict[int, Trail],
    signs: CellSigns,
    dead: Flags,
    wraps: Flags,
    lead_v: Floats,
    scene: Scene,
) -> list[tuple[list[int], Evidence]]:
    """Take the readings that an artefact explains out of `signs`. Returns the faults that last."""
    at, limits = scene.at, scene.limits
    loaded = abs(scene.current_a) > scene.bounds.idle_a(limits)
    on_board = boards(np.where(dead, -scene.bounds.max_v, lead_v), THROWN * limits.collapse_v)
    paired = sense_wires(signs.lead_v, dead, limits)
    faults: dict[str, list[int]] = {}
    for index, trail in trails.items():
        step_v, pattern = trail.value - trail.before, None
        still = not abs(step_v) > 0
        far = abs(lead_v[index]) >= 2 * limits.collapse_v
        if dead[index]:
            pattern = "wrapped" if wraps[index] else "zero"
        elif index in paired:
            pattern = "opposite"
        elif on_board[index] and (index in signs.lead_v or (far and trail.leapt)):
            sagging = loaded and not far
            passing = at.clock_s - trail.since_s <= WAKING_S or abs(step_v) > STILL_V / 4
            if not sagging and (passing or still or trail.value < _DEAD_BOARD_V):
                pattern = "board"
            elif not sagging:
                # It has settled where live cells can be, so it is judged by its limits.
                trail.base, trail.leapt = signs.lead_v.pop(index, float(lead_v[index])), False
        outward = 1 if trail.value > scene.bounds.max_v or lead_v[index] > JUMP_V else -1
        ramp = step_v * outward < -STILL_V
        trail.doubted = trail.waking(at) and (ramp or (trail.doubted and (still or dead[index])))
        trail.faulty = (trail.faulty + 1) * (pattern is not None)
        if pattern or (trail.doubted and trail.readings > 1):
            signs.believed[index] = np.nan
        fading = on_board[index] and pattern in ("board", "zero") and trail.first >= ZERO_V
        powering_down = fading and at.clock_s - trail.since_s <= WAKING_S
        if pattern and trail.faulty >= WARNING_READINGS and not (trail.doubted or powering_down):
            faults.setdefault(pattern, []).append(index)
    found: list[tuple[list[int], Evidence]] = []
    for pattern, indices in faults.items():
        evidence: Evidence = {"pattern": pattern}
        if pattern == "zero":
            evidence["voltage_v"] = 0
        elif pattern != "wrapped":
            evidence["deviation_v"] = [round(float(lead_v[index]), 3) for index in indices]
        found.append((indices, evidence))
    return found


def weigh_collapse(
    trails: dict[int, Trail],
    signs: CellSigns,
    dead: Flags,
    lead_v: Floats,
    scene: Scene,
    more: int,
) -> None:
    """A cell that falls needs company, or no load to explain it: a weak cell dives under load."""
    at, collapse_v = scene.at, scene.limits.collapse_v
    idle_a = scene.bounds.idle_a(scene.limits)
    idle, loaded = abs(scene.current_a) <= idle_a, abs(scene.current_a) > idle_a
    believed = {i: v for i, v in signs.lead_v.items() if not np.isnan(signs.believed[i])}
    fell = [index for index, v in believed.items() if v < -collapse_v]
    spiked = any(v > 0 for v in believed.values())
    # Where no current is sent, no load is excuse enough for several cells to fall twice as far.
    several = not loaded and sum(v < -2 * collapse_v for v in believed.values()) > 1
    collapsing = False
    for index, trail in trails.items():
        fallen = signs.lead_v.get(index, 0) < -collapse_v * (2 if loaded else 1)
        if (fallen or dead[index]) and trail.fresh_s is None:
            trail.fresh_s = at.clock_s
        elif lead_v[index] > -THROWN * collapse_v:
            trail.fresh_s = None
        # A lone cell that falls through its limit is told as exactly that.
        telling = len(fell) > 1 or trail.value > scene.bounds.floor_v or trail.moves > 0
        sudden = not trail.woke or trail.first - trail.value >= _STILL_FALLING_V
        falling = index in fell and (spiked or (idle and telling) or several)
        trail.moves = (trail.moves + 1) * (falling or bool(dead[index] and trail.moves))
        if (spiked or sudden) and trail.moves >= CRITICAL_READINGS + more:
            signs.collapsed = True
            signs.lead_v.setdefault(index, -float(np.nan_to_num(centre(signs.believed))))
        collapsing |= falling and (spiked or sudden or trail.waking(at))
    if collapsing:
        return
    # What is no event becomes the cell's usual place. At rest a slow fall is left to add up.
    for index, trail in trails.items():
        settled = not idle or index in believed or at.clock_s - trail.base_s > GAP_S
        if settled and not np.isnan(signs.believed[index]):
            trail.base, trail.base_s = float(lead_v[index]), at.clock_s
