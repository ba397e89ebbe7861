"""What a pack's history says now: its estimates, its balance and GRA."""

from dataclasses import dataclass

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.copies import SHIFT
from packwatch.health.cells.estimates import CellEstimates, Measurement, PerCell
from packwatch.health.cells.far_out import far_out, lately_in_the_middle
from packwatch.health.cells.notes import fit_notes
from packwatch.health.cells.reported import cell_estimates, leaks_ma, mean_resistance_ohm, shown
from packwatch.health.figures.balance import rest_balance
from packwatch.health.history import History
from packwatch.health.memory.points import Points
from packwatch.health.memory.polarity import current_sign
from packwatch.health.memory.rows import Flags
from packwatch.health.report import GraSummary
from packwatch.health.thresholds import Thresholds
from packwatch.telemetry.profile import Profile
from packwatch.telemetry.readings import Floats

_CELL_KEYS = ("cells.capacity_ah", "cells.resistance_ohm", "cells.soc_at_full")
_REST_KEYS = ("balance.rest_sob", "balance.rest_spread_v")
_GRA_KEYS = ("cells.gra_score", "gra")
_NO_VOLTAGES = "No frame has held usable cell voltages yet."
_NO_REST = "It needs two or more cells read while the pack rests or idles."
_NO_SOC_SPREAD = "The cells have not been read where their voltage shows their charge."
_NO_GRA = "It needs sound readings of the cell, and of at least one other."


@dataclass(frozen=True, slots=True)
class PackFigures(Measurement):
    mean_resistance_ohm: tuple[float, float, float] | None  # value, low, high
    leak_ma: PerCell
    gra_scores: Floats  # (cells,), NaN where unknown
    gra: GraSummary | None
    rest_sob: float | None
    rest_spread_v: float | None
    soc_spread: float | None
    lately: Points  # the recent points at which cells can be compared
    far_out: Flags  # cells too far from the pack to be described by its curve
    unknown: dict[str, str]
    notes: list[str]


def figure(history: History, profile: Profile, thresholds: Thresholds) -> PackFigures:
    assumed, fit, points = history.model(profile), history.fit, history.points
    if fit is None or not len(points):
        return _nothing_known(assumed, history.cell_count)
    model = history.learnt_model(profile)
    cells, sign = history.cell_count, current_sign(history.polarity_votes)
    lately = lately_in_the_middle(points, model)
    unsafe = far_out(lately, cells) if cells else np.zeros(0, np.bool_)
    estimates = cell_estimates(fit, ~unsafe, has_current=not np.isnan(points.current_a).all())
    leak_ma, why_no_leak = leaks_ma(fit, model)
    rest, graded = rest_balance(points, history.hour_current_a(profile), cells > 0), history.ranking
    levels = fit.terms[shown(fit, SHIFT), SHIFT]
    soc_spread = float(np.ptp(levels)) if 2 * len(levels) > max(cells, 2) else None
    if fit.extremes_soc and fit.extremes_soc[1] <= max(
        fit.extremes_soc[0], thresholds.imbalance_soc
    ):
        soc_spread = fit.extremes_soc[0]

    unknown = dict(estimates.unknown)
    if why_no_leak:
        unknown["cells.leak_ma"] = why_no_leak
    if rest is None:
        unknown |= dict.fromkeys(_REST_KEYS, _NO_REST)
    if soc_spread is None:
        unknown["balance.soc_spread"] = _NO_SOC_SPREAD
    if graded is None:
        unknown |= dict.fromkeys(_GRA_KEYS, _NO_GRA)
    elif np.isnan(graded.scores).any():
        unknown["cells.gra_score"] = _NO_GRA
    return PackFigures(
        model=model,
        estimates=estimates,
        mean_resistance_ohm=mean_resistance_ohm(fit),
        leak_ma=leak_ma,
        gra_scores=graded.scores if graded else np.full(cells, np.nan),
        gra=graded.summary if graded else None,
        rest_sob=rest.sob if rest else None,
        rest_spread_v=rest.spread_v if rest else None,
        soc_spread=soc_spread,
        current_sign=sign,
        lately=lately,
        far_out=unsafe,
        unknown=unknown,
        notes=fit_notes(fit, assumed, sign),
    )


def _nothing_known(model: CellModel, cells: int) -> PackFigures:
    nothing, why = PerCell.unknown(cells), dict.fromkeys(_CELL_KEYS, _NO_VOLTAGES)
    others = (
        *_REST_KEYS,
        *_GRA_KEYS,
        "cells.leak_ma",
        "balance.soc_spread",
        "capacity_ah",
        "resistance_ohm",
    )
    return PackFigures(
        model=model,
        estimates=CellEstimates(nothing, nothing, nothing, unknown=why),
        mean_resistance_ohm=None,
        leak_ma=nothing,
        gra_scores=nothing.value,
        gra=None,
        rest_sob=None,
        rest_spread_v=None,
        soc_spread=None,
        current_sign=1.0,
        lately=Points(),
        far_out=np.zeros(cells, np.bool_),
        unknown=why | dict.fromkeys(others, _NO_VOLTAGES),
        notes=[],
    )
