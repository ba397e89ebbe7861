"""Cells that plainly differ from the pack, where the data does not show why."""

import numpy as np

from packwatch.health.alert import AlertType, Finding
from packwatch.health.cells.cell_model import CellModel
from packwatch.health.diagnosis import wording
from packwatch.health.diagnosis.causes import HOLD_SHARE
from packwatch.health.diagnosis.firing import firing_cells
from packwatch.health.diagnosis.standout import stand_out
from packwatch.health.memory.robust import middle_of_rows
from packwatch.health.memory.rows import DAY_S, HOUR_S, Flags
from packwatch.health.memory.snapshots import Snapshots
from packwatch.health.thresholds import Thresholds
from packwatch.telemetry.readings import Floats

# A cause usually shows within this time, and is the better alert. So a cell is called an outlier
# only after standing out for most of it, or ever since the first frame, or by a great deal.
PATIENCE_S, MOST_OF_THE_TIME = 5 * DAY_S, 0.85
BLATANT_V, BLATANT_SNAPSHOTS = 0.3, 3
# Below this, a cell that is merely low is on the steep end of the curve.
KNEE_SOC = 0.35
# Or since a step that no loss of charge explains: this many times the threshold within this time,
# and then held, to within this share of it, for so long.
STEP_RATIO, STEP_S, STEP_WANDER, HELD_S = 1.3, HOUR_S, 0.4, 4 * HOUR_S
# Or if it is this many thresholds out when the alert for a cause is withdrawn.
STILL_OUT_RATIO = 2.0
_CAUSES: tuple[AlertType, ...] = ("low_capacity", "high_resistance", "self_discharge", "imbalance")
FEWEST_FRAMES = 10
# At the ends of LFP's curve sound cells fan out by hundreds of millivolts.
LFP_MIDDLE_SOC = (0.2, 0.85)


def outlier_findings(
    snapshots: Snapshots,
    unexplained: Flags,
    model: CellModel,
    limits: Thresholds,
    firing: frozenset[str],
) -> list[Finding]:
    held = firing_cells(firing, "cell_outlier", len(unexplained)) & unexplained
    usable = snapshots.time_s >= snapshots.time_s[-1] - PATIENCE_S
    usable[-BLATANT_SNAPSHOTS:] = True
    if model.chemistry == "lfp":
        low_v, high_v = model.curves.ocv(np.array(LFP_MIDDLE_SOC))
        usable &= (snapshots.centre_v > low_v) & (snapshots.centre_v < high_v)
    rows = np.flatnonzero(usable)
    if snapshots.frames[rows].sum() < FEWEST_FRAMES:
        return [wording.outlier(cell, np.nan) for cell in np.flatnonzero(held).tolist()]
    newest_v = snapshots.deviation_v[rows[-BLATANT_SNAPSHOTS:]].astype(np.float64)
    if not held.any() and not (np.abs(newest_v[-1, unexplained]) >= limits.outlier_v).any():
        return []

    deviation_v = snapshots.deviation_v[rows].astype(np.float64)
    typical_v = middle_of_rows(deviation_v.T)
    out = deviation_v * np.sign(typical_v) >= limits.outlier_v
    young = snapshots.time_s[-1] - snapshots.time_s[0] < PATIENCE_S
    lasted_s = np.diff(snapshots.time_s[rows], append=snapshots.time_s[-1] + 1)
    lasting = out.all(axis=0) if young else lasted_s @ out >= MOST_OF_THE_TIME * lasted_s.sum()
    lasting &= (newest_v * np.sign(typical_v) >= limits.outlier_v).all(axis=0)
    above_knee = snapshots.centre_v[rows] > model.curves.ocv(np.array(KNEE_SOC))
    blatant = (np.abs(newest_v) >= BLATANT_V).sum(axis=0) >= BLATANT_SNAPSHOTS
    blatant &= above_knee[-BLATANT_SNAPSHOTS:].all()
    blatant |= _stepped(snapshots[rows], deviation_v, above_knee, limits.outlier_v)
    withdrawn = np.any([firing_cells(firing, kind, len(held)) for kind in _CAUSES], axis=0)
    blatant |= withdrawn & (np.abs(newest_v) >= STILL_OUT_RATIO * limits.outlier_v).all(axis=0)
    shown_v = np.where(blatant, newest_v[-1], typical_v)
    new, _ = stand_out(np.abs(shown_v), unexplained & (lasting | blatant))
    held &= ~(
        np.fmax(np.abs(typical_v), np.abs(middle_of_rows(newest_v.T)))
        < HOLD_SHARE * limits.outlier_v
    )
    return [wording.outlier(cell, shown_v[cell]) for cell in np.flatnonzero(held | new).tolist()]


def _stepped(
    snapshots: Snapshots, deviation_v: Floats, above_knee: Flags, outlier_v: float
) -> Flags:
    """The cells whose reading left the pack between two close snapshots, and has stayed there."""
    time_s, centre_v, step_v = snapshots.time_s, snapshots.centre_v, np.diff(deviation_v, axis=0)
    timely = (np.diff(time_s) <= STEP_S) & above_knee[:-1] & above_knee[1:]
    timely &= time_s[1:] <= time_s[-1] - HELD_S
    rows, cells = np.nonzero(timely[:, None] & (np.abs(step_v) >= STEP_RATIO * outlier_v))
    stepped = np.zeros(deviation_v.shape[1], np.bool_)
    for row, cell in zip(rows.tolist(), cells.tolist(), strict=True):
        since_v, size_v = deviation_v[row + 1 :, cell], abs(step_v[row, cell])
        wandered = np.abs(since_v - since_v[0]) > STEP_WANDER * size_v
        left = abs(since_v[0]) > abs(deviation_v[row, cell])
        # A small cell also falls away in a trip and then rests, but only follows the pack's charge.
        trip_v = abs(centre_v[row + 1] - centre_v[row])
        left &= trip_v <= max(size_v / 2, np.ptp(centre_v[row + 1 :]))
        stepped[cell] |= left and len(since_v) > BLATANT_SNAPSHOTS and not wandered.any()
    return stepped
