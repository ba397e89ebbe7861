"""The recent points at which cells can be compared, and the cells that are plainly far out."""

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.memory.points import Points
from packwatch.health.memory.rows import DAY_S, Flags

# A cause usually shows within this time, and is the better alert. So a cell is called an outlier
# only after standing out for most of it, or ever since the first frame, or by a great deal.
PATIENCE_S, MOST_OF_THE_TIME = 5 * DAY_S, 0.85
# No sound cell is this far out, at this many points running, of at least so many frames.
BLATANT_V, NEWEST_POINTS, FEWEST_FRAMES = 0.3, 3, 8
# Beyond these the curve is so steep that sound cells fan out by hundreds of millivolts.
MIDDLE_SOC = {"lfp": (0.12, 0.95)}
LAYERED_MIDDLE_SOC = (0.08, 1.0)


def in_the_middle(points: Points, model: CellModel) -> Flags:
    low_v, high_v = model.curves.ocv(np.array(MIDDLE_SOC.get(model.chemistry, LAYERED_MIDDLE_SOC)))
    usable: Flags = (points.centre_v > low_v) & (points.centre_v < high_v)
    return usable


def lately_in_the_middle(points: Points, model: CellModel) -> Points:
    """The recent points at which a cell's distance from the pack means something."""
    usable = in_the_middle(points, model)
    first_s = points.time_s[usable][-NEWEST_POINTS:].min(initial=points.time_s[-1] - PATIENCE_S)
    return points[usable & (points.time_s >= first_s)]


def far_out(lately: Points, cells: int) -> Flags:
    if lately.frames.sum() < FEWEST_FRAMES:
        return np.zeros(cells, np.bool_)
    return np.asarray(np.abs(lately.deviation_v[-NEWEST_POINTS:]).min(axis=0) >= BLATANT_V)
