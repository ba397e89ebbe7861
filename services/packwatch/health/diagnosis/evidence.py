"""The papers' figures that bear on a finding, added to its evidence."""

import math
from dataclasses import replace

from packwatch.health.alert import Evidence, Finding
from packwatch.health.figures.energy import slow_discharge
from packwatch.health.figures.pack_figures import Assessment
from packwatch.health.figures.series import balance, measured_cells
from packwatch.health.figures.soh import Soh

_OF_A_CELL = ("low_capacity", "high_resistance", "self_discharge", "imbalance", "cell_outlier")
_OF_BALANCE = ("imbalance", "self_discharge")
_OF_ENERGY = ("imbalance", "low_capacity", "low_eue")


def with_figures(finding: Finding, assessment: Assessment, soh: Soh) -> Finding:
    """Only known figures are quoted, and none replaces one that the finding has."""
    figures: dict[str, float | None] = {}
    if finding.type in _OF_A_CELL and finding.cells:
        figures["gra_score"] = assessment.gra_scores[finding.cells[0] - 1]
    if finding.type in _OF_BALANCE:
        figures["rest_sob"] = assessment.rest_sob
    if finding.type in _OF_ENERGY and len(assessment.gra_scores):
        figures |= _energy(assessment)
    if finding.type == "low_soh":
        figures |= {f"soh_by_{name}": each.value for name, each in soh.methods.items() if each}
        figures["erl_ohm"] = soh.erl_ohm.value if soh.erl_ohm else None
    known: Evidence = {
        name: float(f"{value:.4g}")
        for name, value in figures.items()
        if value is not None and math.isfinite(value) and name not in finding.evidence
    }
    return replace(finding, evidence=finding.evidence | known)


def _energy(assessment: Assessment) -> dict[str, float]:
    if (slow := slow_discharge(measured_cells(assessment.estimates), assessment.model)) is None:
        return {}
    packs = {"eue": slow.cells, "balanced_eue": balance(slow.cells)}
    return {name: float(slow.discharge.eue(cells, slow.current_a)) for name, cells in packs.items()}
