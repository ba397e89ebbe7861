"""How alike the cells are once load and scan lag are taken out: balance figures and GRA."""

from dataclasses import dataclass

import numpy as np

from packwatch.health.cells.cell_model import SHARED_SOC
from packwatch.health.cells.copies import EXCESS, OFFSET, STRETCH
from packwatch.health.cells.fit import PackFit
from packwatch.health.cells.reported import shown
from packwatch.health.memory.points import Points
from packwatch.health.memory.robust import middle_of_rows
from packwatch.health.memory.signals import IDLE_C_RATE
from packwatch.health.report import GraSummary
from packwatch.methods.gra import physical_grades
from packwatch.methods.sob import state_of_balance
from packwatch.telemetry.readings import Floats

# The figures at rest are a median of this many points, so that one odd one does not show.
POINTS = 3
# GRA's voltage indicator is that at the end of a discharge, which fleets avoid. So it is how far
# behind a cell is at the lowest charge seen, at the curve's slope around this SOC.
END_SOC = 0.1
# On a plateau an offset is only the sensor's, and must not be magnified beyond this.
MOST_MAGNIFIED = 3.0
# A cell's own temperature is not measured, and one kelvin moves its resistance by about this share.
WARMTH_DOUBT = 0.025
# On GRA's fixed scale, sound cells differ by well under this.
SOUND_ALLOWANCE = 0.6


@dataclass(frozen=True, slots=True)
class RestBalance:
    sob: float | None  # None from the extremes alone
    spread_v: float


@dataclass(frozen=True, eq=False)
class Ranking:
    scores: Floats  # (cells,), NaN where unknown
    summary: GraSummary


def rest_balance(points: Points, hour_current_a: float, lists_cells: bool) -> RestBalance | None:
    """From the newest points at rest or idle. None if there is none, or only one cell."""
    calm = ~(
        np.fmax(np.abs(points.current_a), np.abs(points.recent_a) / 2)
        > IDLE_C_RATE * hour_current_a
    )
    rows = np.flatnonzero(calm)[-POINTS:]
    if not len(rows):
        return None
    deviation_v = middle_of_rows(points.deviation_v[rows].astype(np.float64).T)
    cells_v = points.centre_v[rows[-1]] + deviation_v[~np.isnan(deviation_v)]
    if len(cells_v) < 2:
        return None
    sob = float(state_of_balance(cells_v)) if lists_cells else None
    return RestBalance(sob, float(np.ptp(cells_v)))


def rank_cells(fit: PackFit) -> Ranking | None:
    """GRA on the cells' terms. They are relative, so need no current and no capacity."""
    stretch, excess = fit.term(STRETCH), fit.term(EXCESS)
    read = np.where(fit.seen.max(axis=1) > 1e-3, 1.0, np.nan)
    soc = max(fit.lowest_soc, END_SOC)
    behind = fit.shift_at(soc)
    low_v, high_v = np.interp([END_SOC / 2, 1.5 * END_SOC], SHARED_SOC, fit.curve_v)
    slope = (high_v - low_v) / END_SOC
    # A shift and an offset trade off where they were read, so both are magnified alike.
    read_slope = np.ptp(np.interp([soc, soc + END_SOC], SHARED_SOC, fit.curve_v)) / END_SOC
    offset_v = fit.terms[:, OFFSET] * slope / max(read_slope, slope / MOST_MAGNIFIED)
    grades = physical_grades(
        capacity_ah=read / (1 + stretch.value.clip(-0.5)) if shown(fit, STRETCH).any() else None,
        resistance_ohm=read * (1 + excess.value) if shown(fit, EXCESS).any() else None,
        voltage_v=read * (slope * behind.value + offset_v),
        capacity_error=stretch.error,
        resistance_error=np.hypot(excess.error, WARMTH_DOUBT),
        allowance=SOUND_ALLOWANCE,
        voltage_error=slope * behind.error,
    )
    if grades is None:
        return None
    summary = GraSummary(weights=grades.weights, range=grades.range, epsilon_z=grades.epsilon_z)
    return Ranking(grades.scores, summary)
