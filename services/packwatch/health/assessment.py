"""What a pack's history says now: estimates, balance, GRA and findings."""

from dataclasses import dataclass

import numpy as np

from packwatch.health.alert import Finding
from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.estimates import CellEstimates, Measurement, PerCell
from packwatch.health.cells.fit import CellFit
from packwatch.health.cells.levels import ASSUMED_FULL_SOC
from packwatch.health.cells.reported import cell_estimates, leaks_ma, plainly_larger
from packwatch.health.diagnosis.causes import find_causes
from packwatch.health.diagnosis.imbalance import imbalance_findings, known_levels
from packwatch.health.diagnosis.outliers import outlier_findings
from packwatch.health.diagnosis.sensors import sensor_findings
from packwatch.health.figures.balance import rest_balance
from packwatch.health.history import History
from packwatch.health.memory.polarity import current_sign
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
class Assessment(Measurement):
    leak_ma: PerCell
    gra_scores: Floats  # (cells,), NaN where unknown
    gra: GraSummary | None
    rest_sob: float | None
    rest_spread_v: float | None
    soc_spread: float | None
    findings: list[Finding]
    unknown: dict[str, str]
    notes: list[str]


def assess(
    history: History, profile: Profile, thresholds: Thresholds, firing: frozenset[str]
) -> Assessment:
    """`firing` holds the keys of the findings whose alerts are firing; they clear less easily."""
    model, fit, snapshots = history.model(profile), history.fit, history.snapshots
    if fit is None or not len(snapshots):
        return _nothing_known(model, history.cell_count)
    hour_current_a = history.hour_current_a(profile)
    estimates = cell_estimates(fit, model, has_current=not np.isnan(snapshots.current_a).all())
    leak_ma, why_no_leak = leaks_ma(fit, model)
    rest, graded = rest_balance(snapshots, hour_current_a), history.ranking
    levels = known_levels(fit.level)
    levels = levels[~np.isnan(levels)]
    soc_spread = float(np.ptp(levels)) if 2 * len(levels) > max(history.cell_count, 2) else None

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
    return Assessment(
        model=model,
        estimates=estimates,
        leak_ma=leak_ma,
        gra_scores=graded.scores if graded else np.full(history.cell_count, np.nan),
        gra=graded.summary if graded else None,
        rest_sob=rest.sob if rest else None,
        rest_spread_v=rest.spread_v if rest else None,
        soc_spread=soc_spread,
        current_sign=current_sign(history.polarity_votes),
        findings=_diagnose(history, fit, model, thresholds, firing),
        unknown=unknown,
        notes=_notes(history, fit, estimates, model),
    )


def _diagnose(
    history: History,
    fit: CellFit,
    model: CellModel,
    limits: Thresholds,
    firing: frozenset[str],
) -> list[Finding]:
    """From the most telling explanation to the least, each for the cells that are left."""
    trusted = ~history.channels.suspect
    causes = find_causes(fit, history.proven_leak_per_day, model, trusted, limits, firing)
    unexplained = trusted & ~causes.explained
    imbalance = imbalance_findings(fit, unexplained, limits, firing)
    unexplained[[cell - 1 for finding in imbalance for cell in finding.cells]] = False
    unexplained &= ~plainly_larger(fit)
    outliers = outlier_findings(history.snapshots, unexplained, model, limits, firing)
    return [
        *sensor_findings(history.channels, firing),
        *causes.findings,
        *imbalance,
        *outliers,
    ]


def _notes(history: History, fit: CellFit, estimates: CellEstimates, model: CellModel) -> list[str]:
    notes, chemistry = [], model.chemistry.upper()
    if model.profile.chemistry is None:
        family = "LFP" if model.chemistry == "lfp" else "NMC or another layered oxide"
        notes.append(f"No chemistry was given. The voltages look like {family}.")
    if not model.has_own_curve:
        notes.append(
            f"The built-in {chemistry} voltage curve is used, and intervals are wider for it. "
            "An [ocv] table in the profile would narrow them."
        )
    if current_sign(history.polarity_votes) < 0:
        notes.append(
            "The current is positive on charge: the voltages rise with it. Its sign was reversed "
            "for the estimates; please correct it in the mapping or the profile's [input]."
        )
    if not fit.full_seen and not np.isnan(estimates.soc_at_full.value).all():
        notes.append(
            "No full charge has been seen lately. SOC at full is for a charge that takes the "
            f"highest cell to {ASSUMED_FULL_SOC:.0%}."
        )
    return notes


def _nothing_known(model: CellModel, cells: int) -> Assessment:
    nothing, why = PerCell.unknown(cells), dict.fromkeys(_CELL_KEYS, _NO_VOLTAGES)
    others = (*_REST_KEYS, *_GRA_KEYS, "cells.leak_ma", "balance.soc_spread")
    return Assessment(
        model=model,
        estimates=CellEstimates(nothing, nothing, nothing, unknown=why),
        leak_ma=nothing,
        gra_scores=nothing.value,
        gra=None,
        rest_sob=None,
        rest_spread_v=None,
        soc_spread=None,
        current_sign=1.0,
        findings=[],
        unknown=why | dict.fromkeys(others, _NO_VOLTAGES),
        notes=[],
    )
