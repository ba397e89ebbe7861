"""What the watch remembers of one pack, and how long its next frames can wait."""

import math
from dataclasses import dataclass, field

from packwatch.health.memory.rows import Flags
from packwatch.health.watch.cases import Cases
from packwatch.health.watch.frames import Clock, Look
from packwatch.health.watch.heat import Heat
from packwatch.health.watch.limits import Bounds, SafetyLimits
from packwatch.health.watch.load import Load
from packwatch.health.watch.sight import Sight
from packwatch.health.watch.thermal import Thermal
from packwatch.health.watch.voltages import Voltages

# No frame has this signature, so the next one is looked at whatever it holds.
UNSETTLED = -1
# No rule asks for more readings than this.
_READINGS_TO_SETTLE = 6
# Below this a cell's resistance is high enough for a load to pull it under its limit, and the pack
# may freeze before it is next looked at.
COLD_C = 10.0


@dataclass(slots=True)
class Side:
    """The watch over the list of cells, or over the two extremes."""

    voltages: Voltages = field(default_factory=Voltages)
    sight: Sight = field(default_factory=Sight)
    thermal: Thermal = field(default_factory=Thermal)
    judged_count: int = 0  # cells in the last frame that was judged


@dataclass(slots=True)
class Watch:
    clock: Clock = field(default_factory=Clock)
    cells: Side = field(default_factory=Side)
    extremes: Side = field(default_factory=Side)
    heat: Heat = field(default_factory=Heat)
    probes: Sight = field(default_factory=Sight)
    load: Load = field(default_factory=Load)
    cases: Cases = field(default_factory=Cases)
    look: Look = Look()  # noqa: RUF009
    judged: list[int] = field(default_factory=list)  # checksums, so that a repeat counts once
    last_signature: int = 0
    same_signatures: int = 0

    @property
    def unused(self) -> Flags:
        """Slots that have never held a cell."""
        return self.cells.sight.never_read

    @property
    def signature(self) -> int:
        """Frames with this signature can wait until `next_look_s`."""
        settled = not self.last_signature or self.same_signatures >= _READINGS_TO_SETTLE
        return self.last_signature if settled and not self.cases.resolving else UNSETTLED

    def next_look_s(self, limits: SafetyLimits) -> float:
        """The event time by which the passing of time alone could change an alert."""
        newest_s, clock_s = self.clock.newest_s, self.clock.clock_s
        groups = self.cells.voltages.trails, self.extremes.voltages.trails, self.heat.trails
        # The longer a trouble has been as it is, the longer the next look can wait.
        ages_s = [clock_s - t.since_s for g in groups for t in g.open.values() if not t.passed]
        wait_s = min(ages_s, default=math.inf) if self.last_signature else math.inf
        for sight in (self.cells.sight, self.probes):
            if (due_s := sight.due_s(limits.blind_after_s)) < clock_s + limits.blind_after_s:
                wait_s = min(wait_s, due_s - clock_s if due_s > clock_s else math.inf)
        return min(newest_s + wait_s, self.cases.next_resolution_s(newest_s, clock_s, limits))

    def currents_to_wait(self, bounds: Bounds, limits: SafetyLimits) -> tuple[float, float, int]:
        """The current that needs a look at once; the charge that does if it lasts; and the event
        time since which that charge has lasted, or 0."""
        max_a = math.inf if self.cases.of("over_current") else bounds.max_a
        if self.cases.of("cold_charge") or not self.load.pack_c < COLD_C:
            return max_a, math.inf, 0
        spell = self.load.spells.get("cold_charge")
        since_s = self.clock.newest_s - self.clock.clock_s + spell.since_s if spell else 0
        return max_a, limits.cold_charge_c_rate * bounds.hour_a, int(since_s) % 2**32
