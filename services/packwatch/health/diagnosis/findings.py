"""All that is wrong with a pack now, each finding with the figures that bear on it."""

import math
from dataclasses import replace

from packwatch.health.alert import Evidence, Finding
from packwatch.health.diagnosis.causes import find_causes, spread_of_extremes
from packwatch.health.diagnosis.efficiency import efficiency_findings
from packwatch.health.diagnosis.outliers import outlier_findings
from packwatch.health.diagnosis.sensors import sensor_findings
from packwatch.health.figures.energy import slow_discharge
from packwatch.health.figures.pack_figures import PackFigures
from packwatch.health.figures.series import balance, measured_cells
from packwatch.health.figures.soh import Soh
from packwatch.health.history import History
from packwatch.health.thresholds import Thresholds

_OF_A_CELL = ("low_capacity", "high_resistance", "self_discharge", "imbalance", "cell_outlier")
_OF_BALANCE = ("imbalance", "self_discharge")
_OF_ENERGY = ("imbalance", "low_capacity", "low_eue")


def diagnose(
    history: History, figures: PackFigures, soh: Soh, limits: Thresholds, firing: frozenset[str]
) -> list[Finding]:
    """`firing` holds the keys of the findings whose alerts are firing; they clear less easily."""
    of_cells = cell_findings(history, figures, limits, firing)
    findings = [*of_cells, *soh.findings]
    if history.cell_count:
        named = firing | {finding.key for finding in of_cells}
        findings += efficiency_findings(figures.estimates, figures.model, named, limits.low_eue)
    return [_with_figures(finding, figures, soh) for finding in findings]


def cell_findings(
    history: History, figures: PackFigures, limits: Thresholds, firing: frozenset[str]
) -> list[Finding]:
    """From the most telling explanation to the least, each for the cells that are left."""
    if (fit := history.fit) is None or not len(history.points):
        return []
    if not history.cell_count:
        return spread_of_extremes(fit, limits, firing)
    trusted, leaks = ~history.channels.suspect, history.proven_leak_per_day
    causes = find_causes(fit, leaks, figures.model, trusted, figures.far_out, limits, firing)
    outliers = outlier_findings(figures.lately, fit, trusted & ~causes.explained, limits, firing)
    return [*sensor_findings(history.channels, firing), *causes.findings, *outliers]


def _with_figures(finding: Finding, figures: PackFigures, soh: Soh) -> Finding:
    """Only known figures are quoted, and none replaces one that the finding has."""
    quoted: dict[str, float | None] = {}
    if finding.type in _OF_A_CELL and finding.cells:
        quoted["gra_score"] = figures.gra_scores[finding.cells[0] - 1]
    if finding.type in _OF_BALANCE:
        quoted["rest_sob"] = figures.rest_sob
    if finding.type in _OF_ENERGY and len(figures.gra_scores):
        quoted |= _energy(figures)
    if finding.type == "low_soh":
        quoted |= {f"soh_by_{name}": each.value for name, each in soh.methods.items() if each}
        quoted["erl_ohm"] = soh.erl_ohm.value if soh.erl_ohm else None
    known: Evidence = {
        name: float(f"{value:.4g}")
        for name, value in quoted.items()
        if value is not None and math.isfinite(value) and name not in finding.evidence
    }
    return replace(finding, evidence=finding.evidence | known)


def _energy(figures: PackFigures) -> dict[str, float]:
    if (slow := slow_discharge(measured_cells(figures.estimates), figures.model)) is None:
        return {}
    packs = {"eue": slow.cells, "balanced_eue": balance(slow.cells)}
    return {name: float(slow.discharge.eue(cells, slow.current_a)) for name, cells in packs.items()}
