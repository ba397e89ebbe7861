"""Cells that plainly differ from the pack, where the data does not show why."""

import numpy as np

from packwatch.health.alert import Finding
from packwatch.health.cells.far_out import (
    FEWEST_FRAMES,
    MOST_OF_THE_TIME,
    NEWEST_POINTS,
    PATIENCE_S,
    far_out,
)
from packwatch.health.cells.fit import PackFit
from packwatch.health.diagnosis import wording
from packwatch.health.diagnosis.causes import HOLD_SHARE
from packwatch.health.diagnosis.firing import firing_cells
from packwatch.health.diagnosis.standout import SCATTER_SIGMAS, stand_out
from packwatch.health.memory.points import Points
from packwatch.health.memory.robust import middle_of_rows, scatter
from packwatch.health.memory.rows import DAY_S, HOUR_S, Flags
from packwatch.health.thresholds import Thresholds
from packwatch.telemetry.readings import Floats

# A pack that moves through this much charge will show a cause, so the first frames must be twice
# as far out.
WORKING_SOC = 0.1
# Or since a step that no loss of charge explains: within this time, and then held for so long.
STEP_S, HELD_S = HOUR_S, 4 * HOUR_S


def outlier_findings(
    lately: Points, fit: PackFit, unexplained: Flags, limits: Thresholds, firing: frozenset[str]
) -> list[Finding]:
    held = firing_cells(firing, "cell_outlier", len(unexplained)) & unexplained
    if lately.frames.sum() < FEWEST_FRAMES:
        return [wording.outlier(cell, np.nan, False) for cell in np.flatnonzero(held).tolist()]
    if (
        not held.any()
        and not (np.abs(lately.deviation_v[-1, unexplained]) >= limits.outlier_v).any()
    ):
        return []

    deviation_v = lately.deviation_v.astype(np.float64)
    typical_v, newest_v = (
        middle_of_rows(rows.T) for rows in (deviation_v, deviation_v[-NEWEST_POINTS:])
    )
    out = deviation_v * np.sign(newest_v) >= limits.outlier_v + lately.noise_v[:, None]
    if fit.watched_days * DAY_S >= PATIENCE_S:
        lasting = (out.mean(axis=0) >= MOST_OF_THE_TIME) & (np.ptp(lately.time_s) > PATIENCE_S / 2)
    else:
        at_work = fit.top_soc - fit.lowest_soc >= WORKING_SOC
        lasting = out.all(axis=0) & (np.abs(typical_v) >= (1 + at_work) * limits.outlier_v)
    blatant = far_out(lately, len(held))
    beyond = (lasting | _stepped(lately.time_s, deviation_v, out, limits.outlier_v)) & unexplained
    beyond &= np.abs(newest_v) >= SCATTER_SIGMAS * scatter(newest_v)
    new = stand_out(np.where(unexplained, np.abs(newest_v), np.nan), beyond)[0]
    # A change of charge or of season brings a cell nearer for a while, and is no repair.
    furthest_v = np.fmax.reduce(np.abs(deviation_v[lately.time_s > lately.time_s[-1] - 2 * DAY_S]))
    held &= ~(np.fmin(np.abs(typical_v), furthest_v) < HOLD_SHARE * limits.outlier_v / 2)
    return [
        wording.outlier(cell, newest_v[cell], bool(blatant[cell]))
        for cell in np.flatnonzero(held | new | (blatant & unexplained)).tolist()
    ]


def _stepped(time_s: Floats, deviation_v: Floats, out: Flags, outlier_v: float) -> Flags:
    """The cells whose reading left the pack between two points, and has stayed where it went."""
    first = len(out) - np.logical_and.accumulate(out[::-1]).sum(axis=0)
    stepped = np.zeros(out.shape[1], np.bool_)
    for cell in np.flatnonzero((first > 1) & (first < len(out) - NEWEST_POINTS)).tolist():
        row = first[cell]
        # The point in which the step fell holds some of each side.
        before_v, since_v = deviation_v[row - 2, cell], deviation_v[row + 1 :, cell]
        timely = time_s[row] - time_s[row - 2] <= 2 * STEP_S and time_s[-1] - time_s[row] >= HELD_S
        stepped[cell] = timely and abs(since_v[0] - before_v) >= outlier_v + 2 * np.ptp(since_v)
    return stepped
