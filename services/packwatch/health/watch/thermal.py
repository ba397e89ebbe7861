"""The signs of a thermal event, from a frame and the last calm one before it.

Heat alone must be extreme or climbing. A cell that falls must have company (others thrown off,
or a warm probe) or no load to explain it, since a weak cell also dives at the end of a discharge.
"""

import numpy as np

from packwatch.health.alert import Evidence
from packwatch.health.memory.window import GAP_S
from packwatch.health.watch.safety import Bounds, Breach, SafetyLimits, Sample, centre, numbered
from packwatch.telemetry.readings import Floats

# Probes that round to whole degrees step by one or two with no cause.
_MIN_RISE_C = 3.0
# As shares of `collapse_v`: how far a cell must be thrown, and how well a pair must cancel.
_DISTURBED = 0.6
_CANCELS = 0.3
_STUCK_V = 0.02


def thermal_breach(
    sample: Sample, calm: Sample | None, bounds: Bounds, limits: SafetyLimits
) -> Breach | None:
    """A `thermal_event`; or a `sensor_fault` where just two neighbours are off in opposite ways."""
    recent = calm if calm and 0 <= sample.time_s - calm.time_s <= GAP_S else None
    deviation_v = _deviation(sample)
    thrown_v = _thrown(sample, calm, deviation_v)
    fell = (deviation_v < -limits.collapse_v) & (thrown_v < -_DISTURBED * limits.collapse_v)
    spiked = np.minimum(deviation_v, thrown_v) > _DISTURBED * limits.collapse_v
    cells = numbered(fell | spiked, np.abs(deviation_v))
    evidence: Evidence = {}
    if cells:
        evidence["deviation_v"] = [round(float(deviation_v[cell - 1]), 3) for cell in cells]

    hot_spot = runaway = False
    if not np.isnan(sample.temps_c).all():
        probe = int(np.nanargmax(sample.temps_c))
        hottest_c, others_c = float(sample.temps_c[probe]), centre(np.delete(sample.temps_c, probe))
        hot_spot = has_hot_spot(sample, limits)
        climbing = led_before = False
        if recent and probe < len(recent.temps_c):
            rise_c = hottest_c - recent.temps_c[probe]
            rate_c = limits.runaway_rate_c_per_s * (sample.time_s - recent.time_s)
            climbing = bool(rise_c >= max(rate_c, _MIN_RISE_C))
            led_before = bool(recent.temps_c[probe] - others_c >= _MIN_RISE_C)
        extreme = hottest_c >= limits.runaway_c
        # A probe that takes one step and stays there, short of extreme, is not running away.
        runaway = (hot_spot or climbing) if extreme else (hot_spot and climbing and led_before)
        if hot_spot or runaway:
            evidence |= {"probe": probe + 1, "temperature_c": round(hottest_c, 1)}

    if not runaway:
        if not fell.any():
            return None
        if not hot_spot and _is_sense_wire(cells, deviation_v, limits):
            return Breach("sensor_fault", "warning", cells, {"pattern": "opposite", **evidence})
        idle = recent and max(abs(sample.current_a), abs(recent.current_a)) <= limits.idle_current_a
        # A lone cell that falls through its limit is told as exactly that.
        within_limit = bool((sample.cells_v[fell] > max(bounds.min_v, 2.5)).all())
        if not (hot_spot or spiked.any() or (idle and (within_limit or fell.sum() > 1))):
            return None
    return Breach("thermal_event", "critical", cells, evidence)


def has_hot_spot(sample: Sample, limits: SafetyLimits) -> bool:
    temps_c = np.sort(sample.temps_c[~np.isnan(sample.temps_c)])
    if len(temps_c) < 2 or temps_c[-1] - temps_c[0] < limits.hot_spot_c:
        return False
    return bool(temps_c[-1] - centre(temps_c[:-1]) >= limits.hot_spot_c)


def _deviation(sample: Sample) -> Floats:
    cells_v = sample.measured_v
    return cells_v - centre(cells_v)


def _thrown(sample: Sample, calm: Sample | None, deviation_v: Floats) -> Floats:
    """How far each cell has moved from the pack. Nothing, if it is the pack that moved away from
    a reading that is stuck."""
    if calm is None:
        return deviation_v
    stuck = np.abs(sample.measured_v - calm.measured_v) < _STUCK_V
    return np.where(stuck, 0.0, deviation_v - np.nan_to_num(_deviation(calm)))


def _is_sense_wire(cells: tuple[int, ...], deviation_v: Floats, limits: SafetyLimits) -> bool:
    """An open tap between two cells moves voltage from one reading to the other."""
    if len(cells) != 2 or abs(cells[0] - cells[1]) != 1:
        return False
    left_over_v = deviation_v[cells[0] - 1] + deviation_v[cells[1] - 1]
    return bool(abs(left_over_v) < _CANCELS * limits.collapse_v)
