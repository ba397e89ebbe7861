"""Cells that are not like the rest, or not as they were: what explains each, and since when.

Every kind of change is fitted at its likeliest onset, and weighed by its evidence. A cell's figures
are the mean and covariance over all kinds, so they stay vague while two explanations compete.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from packwatch.health.cells.copies import (
    ALIKE,
    CHANGED,
    DRIFT,
    EXCESS,
    FREEDOM,
    NORMAL,
    OFFSET,
    SHIFT,
    SHOWN,
    STRETCH,
    TAILS,
    USUAL,
    Copies,
    Evidence,
    equations,
    fit_steady,
    of_change,
    with_prior,
)
from packwatch.telemetry.readings import Floats

# Not zero, so that a term that a kind cannot move still has a prior to invert.
_NONE = 1e-7
# For each kind of change: how often it strikes a cell, a day; then how far it may move each term.
_KINDS = np.array(
    [
        (1.0, _NONE, _NONE, _NONE, _NONE, _NONE, _NONE),  # none
        (1e-4, _NONE, _NONE, 0.012, _NONE, _NONE, _NONE),  # a leak
        (1e-4, 0.08, _NONE, 0.0008, _NONE, _NONE, _NONE),  # lost charge, which a balancer may undo
        (1e-4, 0.025, 0.15, 0.0004, 0.05, _NONE, 0.1),  # lost capacity
        (1e-4, _NONE, _NONE, _NONE, 0.7, _NONE, 0.6),  # resistance
        (1e-5, _NONE, _NONE, _NONE, _NONE, 0.04, _NONE),  # the channel
        (1e-4, 0.1, 0.12, 0.008, 0.5, 0.003, 0.3),  # another cell altogether
    ]
)
# The kinds that move a cell along the curve, and the row of a change of resistance.
_ON_THE_CURVE, _RESISTIVE = np.array([0, 1, 1, 1, 0, 0, 1]), 4
# A cell that has only shifted lies partly on curve that the pack has never shown, and so seems
# stretched: by this much, over the range that the pack has shown. That is not reported.
_SHIFTS, UNSEEN_STRETCH = np.array([0, 1, 1, 0, 0, 0, 0], bool), 0.008
# The learnt slope is this far off from one place to the next. A larger shift than the second
# figure averages over such errors.
SLOPE_ERROR, MOST_SEEMING_SOC = 0.18, 0.025
# Over a narrow range such as this, a sound cell's own curve also passes for so much of a stretch.
NARROW_SOC, OWN_SHAPE_SOC = 0.1, 0.002
# A change before the first reading is as likely as one in this many days after it.
EARLIER_DAYS = 20.0
# The onsets that are tried; the cost of a fit grows with them.
ONSETS = 40
# Changes are looked for in this many cells, those with the highest χ² against being usual and
# steady, if any is above this.
MOST_SUSPECTS, SUSPECT_CHI2 = 6, 14.0
# What was read before a change is forgotten once the change is this old, or a new cell is.
SETTLED_DAYS, RENEWED_DAYS = 6.0, 1.0


@dataclass(frozen=True, eq=False)
class Cells:
    """Each cell as it is now, against the median cell."""

    terms: Floats  # (cells, SHOWN)
    covariance: Floats  # (cells, SHOWN, SHOWN)
    seen: Floats  # (cells, SHOWN): the share of each term's usual variance that the data removed
    forget_day: Floats  # (cells,): readings before this are of another cell; -inf if none are


class _Onsets(NamedTuple):
    reading: NDArray[np.intp]  # the first of the change
    day: Floats
    lasted_days: Floats  # for how many days it stands


def fit_cells(evidence: Evidence) -> Cells:
    steady, onsets = fit_steady(evidence), _onsets(evidence.day)
    covariance, misfit = steady.covariance(list(range(SHOWN))), steady.misfit()
    seen = 1 - covariance.diagonal(axis1=1, axis2=2) * steady.prior[:, :SHOWN]
    covariance *= misfit[:, None, None]
    terms, forget_day = steady.terms[:, :SHOWN].copy(), np.full(len(seen), -np.inf)

    chi2 = _suspicion(steady, misfit, onsets)
    if chi2.max() > SUSPECT_CHI2:
        # Cells often change together, as a module does, and then each hides the others.
        suspects = np.argsort(-chi2, kind="stable")[:MOST_SUSPECTS]
        suspects = suspects[chi2[suspects] > 0.7 * SUSPECT_CHI2]
        terms[suspects], covariance[suspects], forget_day[suspects] = _explain(
            steady, suspects, onsets
        )
    covariance[:, STRETCH, STRETCH] += _seeming_stretch(evidence, steady.terms) ** 2
    return Cells(terms, covariance, seen, forget_day)


def _seeming_stretch(seen: Evidence, terms: Floats) -> Floats:
    """How far an error in the curve's slope could make each cell seem stretched."""
    telling = np.square(seen.shape.slope(seen.place) * seen.basis[SHIFT]) * seen.weight.mean(axis=0)
    telling /= telling.sum() + 1e-9
    centre = telling @ seen.basis[STRETCH]
    width = np.sqrt(12 * telling @ (seen.basis[STRETCH] - centre) ** 2)
    shift = np.minimum(np.abs(terms[:, SHIFT] + centre * terms[:, STRETCH]), MOST_SEEMING_SOC)
    width = max(width, NARROW_SOC * 0.8)
    return np.asarray((SLOPE_ERROR * shift + OWN_SHAPE_SOC * NARROW_SOC / width) / width)


def _suspicion(steady: Copies, misfit: Floats, onsets: _Onsets) -> Floats:
    """How unusual each cell's terms are, how badly they fit, and how much a step would explain."""
    # The fit's own weights would hide a change, whose readings they take for strays.
    seen = steady.evidence
    weight = np.sqrt(seen.weight * steady.weight)
    after = (np.arange(len(seen.day)) >= onsets.reading[:, None]).astype(np.float64)
    steps = np.zeros(len(weight))
    for column in (steady.slope * seen.basis[SHIFT], seen.basis[EXCESS], seen.basis[OFFSET]):
        weighted = weight * column
        since, known = (after @ (weighted * other).T for other in (steady.residual_v, column))
        doubt = known * (1.05 - known / (known[0] + 1e-9)) + 1e-9
        steps = np.maximum(steps, (since**2 / doubt).max(axis=0))
    unusual = np.square(steady.terms / np.maximum(steady.spread, USUAL))[:, :SHOWN].max(axis=1)
    misfit = SUSPECT_CHI2 * (misfit - 1)
    chi2: Floats = np.hypot(steps, np.minimum([unusual, misfit], 3 * SUSPECT_CHI2).sum(axis=0))
    return chi2


def _explain(
    steady: Copies, cells: NDArray[np.intp], onsets: _Onsets
) -> tuple[Floats, Floats, Floats]:
    kinds, base = len(_KINDS), len(USUAL)
    kind, of_cell = np.tile(np.arange(kinds), len(cells)), cells.repeat(kinds)
    seen = steady.evidence.of(of_cell)
    spread = np.hstack([np.tile(steady.spread, (len(kind), 1)), _KINDS[kind, 1:]])
    only_shifted = _SHIFTS[kind]
    spread[only_shifted, base + STRETCH] = UNSEEN_STRETCH / max(np.ptp(seen.basis[STRETCH]), 0.08)
    freedom = np.tile(np.append(TAILS, np.full(CHANGED, FREEDOM)), (len(kind), 1))
    freedom[only_shifted, base + STRETCH] = NORMAL  # so that a true stretch cannot hide in it
    freedom[kind == _RESISTIVE, base + EXCESS] = 1.0  # a bad joint may be of any size

    moved, prior = np.where(_ON_THE_CURVE[kind, None], seen.guess, 0.0), spread**-2.0
    moved[kind == 0] = steady.moved[cells]
    prior[kind % (kinds - 1) == 0, :SHOWN] /= 25
    copies, scan = Copies(seen, spread, freedom, moved, prior), _Scan(seen, onsets)
    _, onset_days, lasted_days = onsets
    for turn in range(5):
        if turn:
            copies.reweigh()
        line = copies.line()
        if turn in (0, 2):
            gains = scan.gains(line, copies.prior) + np.log(lasted_days)
            best = gains.argmax(axis=1)
            copies.onset_day = onset_days[best]
        copies.step(line)

    misfit = copies.misfit().reshape(-1, kinds).min(axis=1).repeat(kinds)
    misses = np.log1p(copies.chi2() / (FREEDOM * misfit[:, None])).sum(axis=1)
    unusual = ((freedom + 1) * np.log1p((copies.terms / spread) ** 2 / freedom)).sum(axis=1)
    odds = -((FREEDOM + 1) * misses / ALIKE + unusual) / 2
    odds -= np.linalg.slogdet(copies.normal)[1] / 2 + np.log(spread).sum(axis=1)
    days = np.exp(gains - gains.max(axis=1, keepdims=True)).sum(axis=1) * lasted_days[best]
    odds = (odds + np.log(_KINDS[kind, 0] * np.where(kind, days, 1.0))).reshape(-1, kinds)
    odds = np.exp(odds - odds.max(axis=1, keepdims=True))
    share = odds / odds.sum(axis=1, keepdims=True)

    now = np.zeros((len(kind), SHOWN, base + CHANGED))
    now[:, :, :SHOWN] = now[:, :, base : base + SHOWN] = np.eye(SHOWN)
    now[only_shifted, STRETCH, base + STRETCH] = 0.0
    now[:, SHIFT, base + DRIFT] = -onset_days[best]
    terms = (now @ copies.terms[..., None]).reshape(-1, kinds, SHOWN)
    covariance = (now @ np.linalg.solve(copies.normal, now.mT)) * misfit[:, None, None]
    mean = np.einsum("ck,cki->ci", share, terms)
    apart = terms - mean[:, None]
    covariance = covariance.reshape(-1, kinds, SHOWN, SHOWN) + apart[..., None] * apart[:, :, None]

    likeliest = np.arange(len(cells)) * kinds + share.argmax(axis=1)
    onset_day = onset_days[best[likeliest]]
    wait_days = np.where(kind[likeliest] == kinds - 1, RENEWED_DAYS, SETTLED_DAYS)
    settled = (share.max(axis=1) > 0.98) & (kind[likeliest] > 0) & (onset_day < -wait_days)
    settled &= best[likeliest] > 0
    return mean, np.einsum("ck,ckij->cij", share, covariance), np.where(settled, onset_day, -np.inf)


def _onsets(day: Floats) -> _Onsets:
    """Readings to try as a change's first: each ends the longest silence among its neighbours."""
    size = -(-len(day) // ONSETS)
    gaps = np.concatenate([day[1:] - day[:-1], np.full(size, -1)])
    blocks = gaps[: -(-(len(day) - 1) // size) * size].reshape(-1, size)
    onsets = 1 + blocks.argmax(axis=1) + size * np.arange(len(blocks))
    return _Onsets(
        np.append(0, onsets),
        np.append(day[0] - EARLIER_DAYS / 4, (day[onsets] + day[onsets - 1]) / 2),
        np.append(EARLIER_DAYS, blocks.clip(0).sum(axis=1) + 1e-4),
    )


class _Scan:
    """Weighs a change at every onset, from sums over the blocks of readings between onsets."""

    def __init__(self, seen: Evidence, onsets: _Onsets) -> None:
        ends = np.append(onsets.reading[1:], len(seen.day))
        slots = onsets.reading[:, None] + np.arange((ends - onsets.reading).max())
        inside = slots < ends[:, None]
        self._days, self._slots = onsets.day, slots * inside
        self._factors = [factor[self._slots] * inside[..., None] for factor in seen.factors]

    def gains(self, line: Floats, prior: Floats) -> Floats:
        """(copies, onsets): the logarithm of the evidence for a change at each onset."""
        base, pairs = len(USUAL), zip(line, self._factors, strict=True)
        since = np.concatenate([w.T[self._slots].mT @ factor for w, factor in pairs], axis=-1)
        for onset in range(len(since) - 1, 0, -1):  # far quicker than `cumsum` along this axis
            since[onset - 1] += since[onset]
        steady, copies = equations(since[0]), len(prior)
        crossed, own = of_change(since.swapaxes(0, 1), self._days)
        # This makes of a change's equations the steady terms that mimic it, and its pull past them.
        mimicry = np.zeros((copies, base + 1, base + 1))
        mimicry[:, :base, :base] = np.linalg.inv(with_prior(steady[..., :base], prior[:, :base]))
        mimicry[..., base:] = -mimicry[..., :base] @ steady[..., base:]
        mimicry[:, base, base] = 1.0
        mimic = (crossed.reshape(copies, -1, base + 1) @ mimicry).reshape(crossed.shape)
        own -= mimic[..., :base] @ crossed[..., :base].mT
        left = np.empty((CHANGED, CHANGED + 1, copies, len(since)))
        left[:, :-1], left[:, -1] = own.transpose(2, 3, 0, 1), mimic[..., base].transpose(2, 0, 1)
        # Gauss's elimination of all at once: LAPACK would be called for each tiny matrix.
        gains = np.zeros(left.shape[2:])
        for term, row in enumerate(left):
            pivot, rest = row[term] + prior[:, base + term, None], row[term + 1 :]
            left[term + 1 :, term + 1 :] -= (rest[:-1] / pivot)[:, None] * rest
            gains += rest[-1] ** 2 / pivot - np.log(np.abs(pivot))
        return gains / 2
