"""The `low_eue` finding: much of the cells' energy is out of reach because they differ."""

import re

import numpy as np

from packwatch.health.alert import Evidence, Finding
from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.estimates import CellEstimates, PerCell
from packwatch.health.figures.advice import advise
from packwatch.health.figures.energy import FAIR_C_RATE, slow_discharge, uniform, with_median_cells
from packwatch.health.figures.series import fill_gaps, measured_cells
from packwatch.methods.curves import Floats

CLEARS_ABOVE_BY = 0.03  # how far past the threshold a firing finding must recover
# The share of energy within reach is seldom below the share of charge, which is quick to find.
_CHARGE_MARGIN = 0.05
_KEY = "low_eue/"
_NAMED_CELL = re.compile(r"/cell (\d+)$")


def efficiency_findings(
    estimates: CellEstimates, model: CellModel, firing: frozenset[str], low_eue: float
) -> list[Finding]:
    """Judge slow-discharge EUE against that of the same pack with its cells alike.

    So neither heat nor a charger that stops early counts as a loss. The finding is raised only
    if it holds with every cell at the kind end of its interval, and without the cells that
    findings in `firing` already name: one fault is one alert.
    """
    is_firing = _KEY in firing
    named = [int(found[1]) - 1 for key in firing if (found := _NAMED_CELL.search(key))]
    if not is_firing and _charge_share(estimates, named) > low_eue + _CHARGE_MARGIN:
        return []
    slow = slow_discharge(measured_cells(estimates), model)
    if slow is None:
        summary = "The cells' differences put much of their energy out of reach when last measured."
        return [_finding(summary, "Charge fully and rest, to measure again.", {})] * is_firing
    alike_kwh = slow.kwh(uniform(slow.cells))
    usable_kwh = slow.kwh(slow.cells)
    if is_firing:
        holds = usable_kwh <= (low_eue + CLEARS_ABOVE_BY) * alike_kwh
    else:
        kindest = slow.cells._replace(
            capacity_ah=_toward_median(estimates.capacity_ah),
            soc_at_full=_toward_median(estimates.soc_at_full),
        )
        unnamed = with_median_cells(kindest, named)
        holds = usable_kwh < low_eue * alike_kwh and slow.kwh(unnamed) < low_eue * slow.kwh(
            uniform(unnamed)
        )
    if not holds or alike_kwh <= 0 or (advice := advise(estimates, model)) is None:
        return []
    share = usable_kwh / alike_kwh
    evidence: Evidence = {
        "c_rate": FAIR_C_RATE,
        "eue": round(float(slow.discharge.eue(slow.cells, slow.current_a)), 3),
        "share_of_uniform_pack": round(share, 3),
        "threshold": low_eue,
        "imbalance_kwh": round(advice.lost.imbalance_kwh, 3),
        "weak_cells_kwh": round(advice.lost.weak_cells_kwh, 3),
    }
    summary = f"The cells differ so much that {1 - share:.0%} of their energy is out of reach."
    return [_finding(summary, advice.summary, evidence)]


def _finding(summary: str, action: str, evidence: Evidence) -> Finding:
    return Finding("low_eue", "warning", (), summary, action, evidence)


def _charge_share(estimates: CellEstimates, named: list[int]) -> float:
    """The emptiest unnamed cell's charge over what a balanced mean cell holds; 1 if unknown."""
    capacity_ah, soc = estimates.capacity_ah.value, estimates.soc_at_full.value
    known = np.isfinite(capacity_ah * soc)
    known[named] = False
    capacity_ah, soc = capacity_ah[known], soc[known]
    if not known.any() or (balanced_ah := capacity_ah.mean() * soc.max()) <= 0:
        return 1.0
    return float((capacity_ah * soc).min() / balanced_ah)


def _toward_median(estimate: PerCell) -> Floats:
    """Each cell as near to the median cell as its interval allows."""
    median = np.median(fill_gaps(estimate.value))
    return np.asarray(np.fmin(np.fmax(median, estimate.low), estimate.high))
