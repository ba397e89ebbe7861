"""Whether a window could change a pack's findings. Most only add to its history.

Figures and findings follow from the fit, which is redone a few times a day. So between fits they
are worked out again only on signs that need no fit, before a silence, and every few hours.
"""

import zlib

import numpy as np

from packwatch.health.cells.far_out import BLATANT_V, in_the_middle
from packwatch.health.history import History
from packwatch.health.memory.points import AT_HAND
from packwatch.health.memory.rows import HOUR_S
from packwatch.health.pack import Pack
from packwatch.health.rules import PackRules
from packwatch.telemetry.readings import Readings

# The oldest, in event time, that the digest and the findings of a reporting pack can be.
FIGURED_EVERY_S = 3 * HOUR_S
_CAUSES = ("low_capacity", "high_resistance", "self_discharge", "imbalance")


def grounds_of(pack: Pack, own: PackRules) -> int:
    """A checksum of what a diagnosis depends on besides the frames."""
    return zlib.crc32(repr(sorted(pack.alerts.firing)).encode(), own.stamp)


def has_news(pack: Pack, before: History, window: Readings, own: PackRules) -> bool:
    """The pack's history is `before`, with the window remembered."""
    history, waited_s = pack.memory.history, abs(window.time_s[-1] - pack.memory.figured_s)
    return bool(
        waited_s >= min(FIGURED_EVERY_S, own.refit_interval_s)
        or pack.memory.grounds != grounds_of(pack, own)
        or pack.logbook.visits_after(window.time_s[0])
        or history.channels.suspect.any()
        or before.channels.suspect.any()
        or _has_a_cell_apart(pack, own)
    )


def _has_a_cell_apart(pack: Pack, own: PackRules) -> bool:
    """At the newest point. One whose fault has a name is no news, unless it is far out."""
    history = pack.memory.history
    if not history.cell_count or not len(newest := history.points.last(AT_HAND)):
        return False
    rows = in_the_middle(newest, history.learnt_model(own.profile)).nonzero()[0]
    if not len(rows):
        return False
    apart_v = np.abs(newest.deviation_v[rows[-1]].astype(np.float64))
    apart = set(((apart_v >= own.thresholds.outlier_v).nonzero()[0] + 1).tolist())
    named = (alert.cells for alert in pack.alerts.firing.values() if alert.type in _CAUSES)
    return bool(apart.difference(*named) or np.count_nonzero(apart_v >= BLATANT_V))
