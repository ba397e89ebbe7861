"""The time scale of the Wiener model, taught by peers: Y(t) = Λ(t) + σ·B(t) in place of λ·t.

A history is laid over each peer's, with time stretched, wherever it fits. What the peer did next,
at that stretch, is one possible Λ. The history also counts as a peer of its own, whose future is
its trend with all the doubt that real cells call for; alone, that is the whole forecast.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from packwatch.methods.curves import Floats
from packwatch.methods.fade_curve import HIDDEN_LOSS, FadeCurve, Trend
from packwatch.methods.wiener import END_OF_LIFE_SOH

# Λ is given at these equally likely standard scores, from the slowest fade to the fastest.
SIGMAS = ndtri((np.arange(50) + 0.5) / 50)
# The degrees of freedom of a peer's misfit. On a bench, neighbouring points miss together. In
# service each has an error of its own, and all of them count.
BENCH_FREEDOM, SERVICE_FREEDOM = 6, 12
_READ_AT = np.arange(1, 13) / 12
LEAST_MISFIT = 0.001
# Cells start at different capacities, so a gap in level counts this much of a gap in shape.
LEVEL_SHARE = 0.2
# Standard deviations of logs: the stretch between cells on one clock, and a cell's pace from now
# on over that of the peer that it has matched so far.
STRETCH_DOUBT, PACE_DOUBT = 0.25, 0.15
# A peer that misses by this share of the fade so far is worth no more than the history's own trend.
POOR_FIT_SHARE = 0.2
FEW_PEERS, MOST_PEERS = 6, 100
_DRAWS = 550
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, slots=True)
class Peer:
    curve: FadeCurve
    same_clock: bool = True  # False if, say, it counts cycles and the history counts days


@dataclass(frozen=True, eq=False)
class TimeScale:
    loss: Floats  # Λ, (len(SIGMAS), times ahead)
    peers: int  # that it draws on
    peer_share: float  # of the fade still to come, how much was seen in them


class _Placings(NamedTuple):
    """Ways to lay a history over one peer; each (ways,)."""

    end: Floats  # the peer's time that matches the history's end
    stretch: Floats  # the peer's time for each unit of the history's
    weight: Floats
    seen: Floats  # the share of the history's remaining margin that the peer went through


def time_scale(
    history: FadeCurve, trend: Trend, peers: Sequence[Peer], ahead: Floats, *, from_new: bool
) -> TimeScale:
    """The further loss at each time `ahead`. With `from_new`, all histories begin at one age."""
    trend = replace(trend, drift_error=np.hypot(trend.drift_error, HIDDEN_LOSS / history.span))
    peers = [peer for peer in peers if peer.curve.soh[-1] < history.soh[-1] - HIDDEN_LOSS]
    peers = peers[:: len(peers) // MOST_PEERS + 1]
    freedom = BENCH_FREEDOM if from_new else SERVICE_FREEDOM
    placings = [_place(history, peer, from_new, freedom) for peer in peers]
    fits = sum(float(placing.weight.max()) for placing in placings)
    if not fits:
        return TimeScale(trend.loss(ahead, SIGMAS[:, None]), 0, 0.0)

    poor2 = (POOR_FIT_SHARE * np.ptp(history.soh)) ** 2 + _noise2(history) + LEAST_MISFIT**2
    trust = fits / (fits + poor2 ** (-freedom / 2))
    weights = np.concatenate([placing.weight for placing in placings])
    ladder = trust * np.cumsum(weights) / weights.sum()
    drawn = np.searchsorted(ladder, (np.arange(_DRAWS) + 0.5) / _DRAWS)
    owner, way = np.divmod(drawn, len(weights) // len(peers))
    sigmas = ndtri((np.arange(_DRAWS) + 0.5) * _GOLDEN % 1)[:, None]
    # A few peers show less of how cells differ than there is.
    pace = np.exp(PACE_DOUBT * np.sqrt(1 + FEW_PEERS / len(peers)) * sigmas)

    loss, seen, used = trend.loss(ahead, sigmas), 0.0, np.unique(owner[owner < len(peers)])
    for index in used:
        rows, curve = owner == index, peers[index].curve
        end, stretch, _, share = (values[way[rows], None] for values in placings[index])
        time = end + stretch * pace[rows] * ahead
        beyond = curve.trend.loss(np.maximum(time - curve.span, 0), sigmas[rows])
        loss[rows] = curve.at(end) - curve.at(time) + beyond
        seen += float(share.sum()) / _DRAWS
    loss = np.sort(np.maximum.accumulate(loss, axis=1), axis=0)
    step = _DRAWS // len(SIGMAS)
    return TimeScale(loss[step // 2 :: step], len(used), seen)


def _place(history: FadeCurve, peer: Peer, from_new: bool, freedom: int) -> _Placings:
    curve = peer.curve
    if from_new:
        end = length = curve.span * np.geomspace(0.02, 1, 160)
        prior = end / curve.span  # every moment of a life is as likely as any other
    else:
        ends, lengths = np.meshgrid(np.linspace(-0.5, 1, 46), np.geomspace(0.02, 3, 36))
        end, length = curve.span * ends.ravel(), curve.span * lengths.ravel()
        prior = np.ones_like(end)
    theirs = curve.at(end[:, None] - length[:, None] * (1 - _READ_AT))
    gap = history.at(history.span * _READ_AT) - theirs
    misfit2 = gap.var(axis=1) + (LEVEL_SHARE * gap.mean(axis=1)) ** 2 + LEAST_MISFIT**2
    stretch = length / history.span
    weight = prior * misfit2 ** (-freedom / 2)
    if peer.same_clock:
        weight *= (1 + np.log(stretch) ** 2 / (freedom * STRETCH_DOUBT**2)) ** (-freedom / 2)
    margin = max(float(history.soh[-1]) - END_OF_LIFE_SOH, HIDDEN_LOSS)
    now = theirs[:, -1]
    went = np.minimum(now, curve.at(np.maximum(end, 0))) - np.maximum(now - margin, curve.soh[-1])
    seen = np.maximum(went / margin, 0)
    # A peer that is itself short of the end cannot show that there is no knee before it.
    return _Placings(end, stretch, weight * seen**4, seen)


def _noise2(history: FadeCurve) -> float:
    """The variance of the history's points about any smooth curve."""
    return float(np.mean(np.diff(history.at(history.span * _READ_AT), 2) ** 2) / 6)
