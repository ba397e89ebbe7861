"""The watch's look at a closed window, before anything is learnt from it."""

from dataclasses import dataclass, field, replace

import numpy as np

from packwatch.health.alert import Evidence
from packwatch.health.memory.rows import Flags
from packwatch.health.watch.artefacts import placeholders
from packwatch.health.watch.centres import centre, lower_centre, row_centres
from packwatch.health.watch.current import CurrentCheck
from packwatch.health.watch.dips import Dips
from packwatch.health.watch.feed import StillProbes, StillVoltages, alternates
from packwatch.health.watch.limits import Bounds, SafetyLimits
from packwatch.health.watch.terms import CURRENT, FEED, FIRST_PROBE, HIGHEST, Breach
from packwatch.telemetry.readings import ZERO_V, Floats, Readings

# A fault lasts once it has shown in this many windows, with no more than a day or two between.
_WINDOWS_TO_LAST, _KEPT_S = 3, 2 * 86_400.0
# A pack that is moved changes its `vehicle_id` once, and not this often in one window.
_SWAPS_OF_VEHICLE = 4


@dataclass(slots=True)
class Review:
    current: CurrentCheck = field(default_factory=CurrentCheck)
    voltages: StillVoltages = field(default_factory=StillVoltages)
    probes: StillProbes = field(default_factory=StillProbes)
    dips: Dips = field(default_factory=Dips)
    seen: dict[str, tuple[int, float]] = field(default_factory=dict)  # by fault: windows, and when
    vehicle_swaps: int = 0  # changes of `vehicle_id` in the open window
    # Frames, for the report's notes.
    currents_doubted: int = 0
    voltages_left_over: int = 0
    of_two_vehicles: int = 0

    def check(
        self, window: Readings, sent_a: Floats, bounds: Bounds, limits: SafetyLimits
    ) -> tuple[Readings | None, list[Breach]]:
        """The window less what is not to be believed, or None if nothing is; and its faults.

        `sent_a` is its current as it was sent, with nothing masked.
        """
        cells_v, first = window.cells_v, 0 if window.pack_v is None else HIGHEST
        if (zero := cells_v < ZERO_V).any():
            cells_v = np.where(zero, np.nan, cells_v)
            if first:  # among extremes it is a sentinel
                window = replace(window, cells_v=cells_v)
        centre_v = cells_v.mean(axis=1) if first else row_centres(cells_v)
        false = placeholders(cells_v, centre_v, bounds)
        if first:  # one extreme alone may be a placeholder, and has no neighbours to outvote it
            spread_v = np.ptp(cells_v, axis=1)
            false |= spread_v > lower_centre(spread_v) + limits.collapse_v
        if false.any():
            window, cells_v, centre_v = _unread(false, window, cells_v, centre_v)
        pack_c = row_centres(window.temps_c)
        swaps, self.vehicle_swaps = self.vehicle_swaps, 0
        if swaps >= _SWAPS_OF_VEHICLE or alternates(
            replace(window, cells_v=cells_v), centre_v, pack_c
        ):
            self.of_two_vehicles += len(window)
            return None, [_fault((FEED,), "shared_id")]

        breaches, now_s = [], float(window.time_s[-1])
        left_over, fault = self.voltages.review(window, bounds.hour_a, limits.blind_after_s)
        if fault == "frozen" or (fault and self._lasts(fault, now_s)):
            breaches.append(_fault((FEED,), fault))
        if left_over.any():
            self.voltages_left_over += int(left_over.sum())
            window, cells_v, centre_v = _unread(left_over, window, cells_v, centre_v)

        level_v = centre_v if window.pack_v is None else _per_cell(window.pack_v, centre_v)
        current_a, how = self.current.mend(window.time_s, sent_a, level_v, bounds.hour_a)
        self.currents_doubted += int(np.count_nonzero(np.isnan(current_a) & ~np.isnan(sent_a)))
        if how and self._lasts("current", now_s):
            breaches.append(_fault((CURRENT,), "current", how=how))
        window = replace(window, current_a=current_a)

        if stuck := self.probes.review(window.temps_c, pack_c):
            breaches.append(_fault(tuple(FIRST_PROBE + index for index in stuck), "stuck"))
        measured = replace(window, cells_v=cells_v)
        return window, breaches + self.dips.review(
            measured, centre_v, bounds.idle_a(limits), limits
        )

    def _lasts(self, fault: str, now_s: float) -> bool:
        windows, last_s = self.seen.get(fault, (0, now_s))
        self.seen[fault] = 1 + windows * (now_s - last_s <= _KEPT_S), max(now_s, last_s)
        return self.seen[fault][0] >= _WINDOWS_TO_LAST


def _unread(
    frames: Flags, window: Readings, cells_v: Floats, centre_v: Floats
) -> tuple[Readings, Floats, Floats]:
    """The same, with no voltages in these frames."""
    blank = np.where(frames, np.nan, 0.0)
    window = replace(window, cells_v=window.cells_v + blank[:, None])
    return window, cells_v + blank[:, None], centre_v + blank


def _per_cell(pack_v: Floats, centre_v: Floats) -> Floats:
    """The mean cell's voltage. A pack's own is sent more often than its extremes are."""
    cells = centre(pack_v / centre_v)
    return centre_v if np.isnan(cells) else pack_v / cells


def clock_fault(how: str) -> Breach:
    return _fault((FEED,), "clock", how=how)


def _fault(channels: tuple[int, ...], pattern: str, **more: str) -> Breach:
    evidence: Evidence = {"pattern": pattern, **more}
    return Breach("sensor_fault", "warning", channels, evidence)
