"""Where each cell's charge stands at the top of a cycle, read off the drift model."""

import numpy as np

from packwatch.health.cells.drift import Drift
from packwatch.health.cells.measured import Measured
from packwatch.health.cells.offsets import Offsets
from packwatch.health.cells.pack_track import PackTrack
from packwatch.health.memory.robust import middle

# A charge that took the highest cell this far is taken to be as full as this pack gets.
FULL_SOC = 0.93
# Until one is seen, the highest cell is taken to be charged to here.
ASSUMED_FULL_SOC, ASSUMED_FULL_ERROR = 0.99, 0.012
# Sound cells differ in capacity by this share. One this many errors beyond it is another size.
USUAL_SWING, UNUSUAL_SIGMAS = 0.02, 2.0


def level_if_usual(drift: Drift, soc: float) -> Measured:
    """The offset at one SOC, of a cell taken to be of the usual size unless it plainly is not."""
    level, swing = drift.mix([1, soc - 1, 0]), drift.mix([0, 1, 0])
    shared = drift.covariance[:, 1] @ np.array([1, soc - 1, 0])
    variance = swing.error**2 + USUAL_SWING**2
    pull = shared / variance * (swing.value**2 < UNUSUAL_SIGMAS**2 * variance)
    return Measured(level.value - pull * swing.value, np.sqrt(level.error**2 - pull * shared))


def soc_at_full(track: PackTrack, offsets: Offsets, drift: Drift) -> tuple[Measured, bool]:
    """Each cell's SOC if the pack were charged now, until one cell is as full as it gets."""
    fitted = np.where(offsets.weight > 0, offsets.soc - drift.residual, -np.inf)
    top_soc = track.soc + fitted.max(axis=1)
    best = int(np.argmax(top_soc - 2 * track.soc_error))
    full_seen = bool(top_soc[best] >= FULL_SOC and np.isfinite(track.soc_error[best]))
    full_soc, full_error = ASSUMED_FULL_SOC, ASSUMED_FULL_ERROR
    if full_seen:
        alike = (top_soc >= top_soc[best] - 0.01) & (track.soc_error <= 2 * track.soc_error[best])
        full_soc, full_error = min(middle(top_soc[alike]), 1.0), track.soc_error[best]

    level, swing = drift.terms[:, 0], np.maximum(drift.terms[:, 1], -0.5)
    level_error = np.sqrt(drift.covariance[:, 0, 0])
    # A cell of which little is known must not be the one that ends the charge.
    room = np.where(level_error <= 3 * middle(level_error), (full_soc - 1 - level) / (1 + swing), 1)
    pack_soc = 1 + float(room.min())
    offset = drift.mix([1, pack_soc - 1, 0])
    shared2 = full_error**2 + offset.error[room.argmin()] ** 2
    value = np.minimum(pack_soc + offset.value, 1.0)
    return Measured(value, np.sqrt(offset.error**2 + shared2)), full_seen
