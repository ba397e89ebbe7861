"""What a log's own readings show about its conventions."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from packwatch.logs.columns.probes import IMPLAUSIBLE_C, PROBE_SENTINELS
from packwatch.logs.names import unsettled
from packwatch.logs.rows.stretch import Rows
from packwatch.telemetry.readings import MAX_CURRENT_A, PROBE_RANGE_C, Floats

# Rows are compared with the first at least this much later, as voltage may lag current by seconds.
_STEP_S, _TREND_S = 20.0, 300.0
_LEAST_STEP_A, _LEAST_STEP_V = 1.0, 0.002
_LEAST_FLOW_A, _LEAST_SOC_CHANGE, _LEAST_TREND_V = 1.0, 0.3, 0.003
# A majority is clear at this many standard deviations of a fair coin, and beyond doubt at that.
_CLEAR, _BEYOND_DOUBT = 3.0, 6.0

_CELL_V = 3.6

_GBT_OFFSET_C = 40.0
_PROBE_TOLERANCE_C = 4.0
_PROBE_ROWS = 100


@dataclass(slots=True)
class _Poll:
    discharge: int = 0
    charge: int = 0

    def add(self, falls_with_current: NDArray[np.bool_]) -> None:
        self.discharge += int(falls_with_current.sum())
        self.charge += int((~falls_with_current).sum())

    def lead(self) -> float:
        return (self.discharge - self.charge) / math.sqrt(max(self.discharge + self.charge, 1))


class SignEvidence:
    """Under discharge the voltage steps down, and in time the charge runs down too."""

    def __init__(self) -> None:
        self._steps, self._trends = _Poll(), _Poll()

    def add(self, rows: Rows) -> None:
        cells_v = np.where(rows.cells_v > 1000, rows.cells_v / 1000, rows.cells_v)
        plausible = (cells_v > 1) & (cells_v < 5)
        with np.errstate(invalid="ignore"):
            mean_v = np.where(plausible, cells_v, 0).sum(axis=1) / plausible.sum(axis=1)
        if rows.pack_v is not None and (rows.pack_v > 0).any():
            # It is there when an extreme is not. Only its steps count, at about a cell's size.
            mean_v = np.where(rows.pack_v > 0, rows.pack_v, np.nan)
            mean_v *= _CELL_V / np.nanmedian(mean_v)
        usable = np.isfinite(mean_v) & (np.abs(rows.current_a) <= MAX_CURRENT_A)
        packs = np.unique(rows.pack_ids, return_inverse=True)[1]
        order = np.lexsort((rows.time_s, packs))
        order = order[usable[order]]
        # Packs are laid end to end in time, so far apart that no two rows of theirs are compared.
        time_s = rows.time_s[order] + 1e10 * packs[order]
        current_a, mean_v = rows.current_a[order], mean_v[order]
        soc = np.where(np.abs(rows.soc_percent - 50) <= 50, rows.soc_percent, np.nan)[order]

        before, after = _spans(time_s, _STEP_S)
        step_a, step_v = current_a[after] - current_a[before], mean_v[after] - mean_v[before]
        telling = (np.abs(step_a) >= _LEAST_STEP_A) & (np.abs(step_v) >= _LEAST_STEP_V)
        self._steps.add((step_a * step_v)[telling] < 0)

        before, after = _spans(time_s, _TREND_S)
        total_a = np.cumsum(current_a)
        flow_a = (total_a[after] - total_a[before]) / (after - before)
        change = (soc[after] - soc[before]) / _LEAST_SOC_CHANGE
        steady = np.abs(current_a[after] - current_a[before]) < 0.1 * np.abs(flow_a)
        by_voltage = steady * (mean_v[after] - mean_v[before]) / _LEAST_TREND_V
        change = np.where(np.abs(change) >= 1, change, by_voltage)
        telling = (np.abs(flow_a) >= _LEAST_FLOW_A) & (np.abs(change) >= 1)
        self._trends.add((flow_a * change)[telling] < 0)

    def is_settled(self) -> bool:
        return abs(self._lead()) >= _BEYOND_DOUBT

    def positive(self) -> str | None:
        """`discharge` or `charge`, or None where the readings do not make it clear."""
        if abs(self._lead()) < _CLEAR:
            return None
        return "discharge" if self._lead() > 0 else "charge"

    def _lead(self) -> float:
        leads = [
            poll.lead() for poll in (self._steps, self._trends) if poll.discharge + poll.charge
        ]
        together = sum(leads) / math.sqrt(max(len(leads), 1))
        # A clear poll is not watered down by one that is merely small and on the same side.
        return max([together, *leads], key=abs) if math.prod(leads) >= 0 else together


def _spans(time_s: Floats, length_s: float) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The first and last rows of consecutive spans of about this length, without gaps."""
    edges = np.flatnonzero(np.diff(time_s // length_s, prepend=-1))
    before, after = edges[:-1], edges[1:]
    unbroken = time_s[after] - time_s[before] <= max(2 * length_s, 90)
    return before[unbroken], after[unbroken]


class ProbeEvidence:
    """Compares the probes with the file's own column of their highest reading."""

    def __init__(self) -> None:
        self._hottest_c: list[float] = []
        self._stated_c: list[float] = []

    def add(self, rows: Rows) -> None:
        if self.is_settled() or not rows.temps_c.shape[1]:
            return
        measured = np.isfinite(rows.temps_c) & ~np.isin(rows.temps_c, PROBE_SENTINELS)
        hottest_c = np.where(measured, rows.temps_c, -np.inf).max(axis=1)
        stated = (rows.highest_c > PROBE_RANGE_C[0]) & (rows.highest_c < PROBE_RANGE_C[1])
        stated &= rows.highest_c != 0  # a column that is not in use
        both = stated & np.isfinite(hottest_c) & (hottest_c != 0)
        self._hottest_c += hottest_c[both].tolist()
        self._stated_c += rows.highest_c[both].tolist()

    def is_settled(self) -> bool:
        return len(self._stated_c) >= _PROBE_ROWS

    def correction(self) -> tuple[float, float] | None:
        """The scale and offset that make the two agree, if one of the usual ones does.

        Raises `BadInput` if that would make next to nothing of probes that could be right as they
        stand, for it would hide a runaway.
        """
        hottest_c, stated_c = np.array(self._hottest_c), np.array(self._stated_c)
        for scale, offset in ((1.0, 0.0), (1.0, -_GBT_OFFSET_C), (0.1, 0.0), (0.1, -_GBT_OFFSET_C)):
            agree = np.abs(hottest_c * scale + offset - stated_c) <= _PROBE_TOLERANCE_C
            if 2 * agree.sum() <= len(agree) or (scale != 1 and (hottest_c % 1).any()):
                continue
            # A column that stands still while the probes move vouches for nothing.
            is_stuck = not np.ptp(stated_c) and np.ptp(hottest_c) * scale > _PROBE_TOLERANCE_C
            could_stand = np.median(hottest_c) < IMPLAUSIBLE_C
            if could_stand and (scale != 1 or (offset and is_stuck)):
                raise unsettled(
                    f"the probes read {np.median(hottest_c):g} where the column of the highest "
                    f"temperature reads {np.median(stated_c):g}. Are the probes in °C",
                    "temperature_offset = 0  # they are",
                    f"temperature_scale = {scale:g}\ntemperature_offset = {offset:g}",
                )
            return scale, offset
        return None
