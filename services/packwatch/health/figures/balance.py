"""How alike the cells are once load and scan lag are taken out: balance figures and GRA."""

from dataclasses import dataclass

import numpy as np

from packwatch.health.cells.fit import CellFit
from packwatch.health.cells.measured import Measured
from packwatch.health.cells.reported import known_excess, known_swing
from packwatch.health.memory.robust import middle_of_rows
from packwatch.health.memory.rows import DAY_S, Flags
from packwatch.health.memory.signals import IDLE_C_RATE
from packwatch.health.memory.snapshots import Snapshots
from packwatch.health.report import GraSummary
from packwatch.methods.gra import physical_grades
from packwatch.methods.sob import state_of_balance
from packwatch.telemetry.readings import Floats

# Each figure is a median of this many snapshots, so that one odd one does not show.
SNAPSHOTS = 3
# GRA's voltage indicator is read at the lowest charge seen within this time.
LATELY_S = 3 * DAY_S
# An indicator whose typical standard error is larger would rank the cells by its noise, so only
# the cells that it shows beyond doubt count.
MOST_SWING_ERROR, MOST_EXCESS_ERROR = 0.03, 0.08
BEYOND_DOUBT_SIGMAS = 4.0


@dataclass(frozen=True, slots=True)
class RestBalance:
    sob: float
    spread_v: float


@dataclass(frozen=True, eq=False)
class Ranking:
    scores: Floats  # (cells,), NaN where unknown
    summary: GraSummary


def rest_balance(snapshots: Snapshots, hour_current_a: float) -> RestBalance | None:
    """From the newest snapshots at rest or idle. None if there is none, or only one cell."""
    rows = np.flatnonzero(_calm(snapshots, hour_current_a))[-SNAPSHOTS:]
    if not len(rows):
        return None
    deviation_v = middle_of_rows(snapshots.deviation_v[rows].astype(np.float64).T)
    cells_v = snapshots.centre_v[rows[-1]] + deviation_v[~np.isnan(deviation_v)]
    if len(cells_v) < 2:
        return None
    return RestBalance(float(state_of_balance(cells_v)), float(np.ptp(cells_v)))


def rank_cells(fit: CellFit, snapshots: Snapshots, hour_current_a: float) -> Ranking | None:
    """GRA on each indicator that most cells have. They are relative, so need no current."""
    lately = snapshots.time_s >= snapshots.time_s[-1] - LATELY_S
    calm = lately & _calm(snapshots, hour_current_a)
    rows = np.flatnonzero(calm if calm.any() else lately)
    lowest = rows[np.argsort(snapshots.centre_v[rows], kind="stable")[:SNAPSHOTS]]
    swing = _telling(known_swing(fit), MOST_SWING_ERROR)
    excess = _telling(known_excess(fit), MOST_EXCESS_ERROR)
    grades = physical_grades(
        capacity_ah=None if swing is None else 1 / (1 + swing),
        resistance_ohm=None if excess is None else 1 + excess,
        voltage_v=middle_of_rows(snapshots.deviation_v[lowest].astype(np.float64).T),
    )
    if grades is None:
        return None
    summary = GraSummary(weights=grades.weights, range=grades.range, epsilon_z=grades.epsilon_z)
    return Ranking(grades.scores, summary)


def _calm(snapshots: Snapshots, hour_current_a: float) -> Flags:
    # With no current, a snapshot is of frames in which the voltage stood still.
    return ~(np.abs(snapshots.current_a) > IDLE_C_RATE * hour_current_a)


def _telling(measured: Measured, most_error: float) -> Floats | None:
    if 2 * np.count_nonzero(measured.error <= most_error) > len(measured.error):
        return measured.value
    plain = np.abs(measured.value) >= BEYOND_DOUBT_SIGMAS * measured.error
    return np.where(plain, measured.value, 0.0) if plain.any() else None
