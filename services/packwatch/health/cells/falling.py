"""Whether a cell keeps falling, judged without a voltage curve.

At the same pack voltage and current, a leaking cell reads lower each day. One that lost charge
once reads lower only across that moment, so the test leaves out the moment that helps it most.
"""

import numpy as np

from packwatch.health.memory.rows import DAY_S
from packwatch.health.memory.snapshots import Snapshots
from packwatch.telemetry.readings import Floats

# Two snapshots are compared if they are this alike, and lie this far apart.
ALIKE_V, ALIKE_C_RATE = 0.008, 0.05
APART_DAYS = (0.5, 8.0)
# A change counts in full at this many volts plus this share of the deviation.
NOISE_V, NOISE_SHARE = 0.003, 0.15


def falling_sigmas(snapshots: Snapshots, cell: int, since_s: float, hour_current_a: float) -> float:
    """A sign test: each snapshot votes on whether it is lower than its earlier likes."""
    rows = np.flatnonzero((snapshots.time_s >= since_s) & ~np.isnan(snapshots.deviation_v[:, cell]))
    if not len(rows):
        return 0.0
    deviation_v = snapshots.deviation_v[rows, cell].astype(np.float64)
    days = _later_less_earlier(snapshots.time_s[rows]) / DAY_S
    alike = (days >= APART_DAYS[0]) & (days <= APART_DAYS[1])
    alike &= np.abs(_later_less_earlier(snapshots.centre_v[rows])) <= ALIKE_V
    alike &= ~(
        np.abs(_later_less_earlier(snapshots.current_a[rows])) > ALIKE_C_RATE * hour_current_a
    )
    noise_v = NOISE_V + NOISE_SHARE * np.abs(deviation_v + deviation_v[:, None]) / 2
    fell = (-_later_less_earlier(deviation_v) / noise_v).clip(-1.0, 1.0) * alike

    # With a sudden loss just before snapshot k, a later one may look back only as far as k.
    sums, counts = (np.cumsum(pairs[::-1], axis=0)[::-1] for pairs in (fell, alike))
    votes = sums / np.maximum(counts, 1)
    votes = np.where(np.tri(len(rows), k=-1, dtype=np.bool_), votes[0], votes)
    return float((votes.sum(axis=1) / np.sqrt(np.square(votes).sum(axis=1) + 1)).min())


def _later_less_earlier(values: Floats) -> Floats:
    return values - values[:, None]
