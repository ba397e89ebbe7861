import numpy as np
import pytest

from packwatch.health.cells.cell_model import cell_model
from packwatch.health.diagnosis.efficiency import efficiency_findings
from packwatch.methods.eue import Cells
from packwatch.telemetry.profile import Profile
from tests.support.series_packs import as_estimates, healthy_cells, paper_like_cells

MODEL = cell_model(Profile(chemistry="nmc", rated_capacity_ah=100))


def findings(cells, *firing, error=0.0):
    return efficiency_findings(as_estimates(cells, error), MODEL, frozenset(firing), low_eue=0.8)


def with_low_cell(soc):
    cells = healthy_cells()
    cells.soc_at_full[22] = soc
    return cells


def test_a_pack_of_unlike_cells_is_found_and_no_cell_is_blamed():
    (finding,) = findings(paper_like_cells(0), error=0.01)
    assert (finding.key, finding.severity, finding.cells) == ("low_eue/", "warning", ())
    assert finding.evidence["eue"] < finding.evidence["share_of_uniform_pack"] < 0.8
    assert "Balancing would win back" in finding.action


@pytest.mark.parametrize(
    "scale",
    [(1, 1, 1), (0.7, 1, 1), (1, 20, 1), (1, 1, 0.7), (np.nan, 1, 1), (1, 1, 0)],
    ids=["sound", "evenly aged", "resistive", "charged to 70%", "unknown", "empty"],
)
def test_a_consistent_pack_is_quiet(scale):
    assert findings(Cells(*(v * by for v, by in zip(healthy_cells(), scale, strict=True)))) == []


def test_it_clears_only_well_above_where_it_fires():
    fires, between, clear = (with_low_cell(soc) for soc in (0.75, 0.79, 0.84))
    assert [len(findings(cells)) for cells in (fires, between, clear)] == [1, 0, 0]
    assert [len(findings(cells, "low_eue/")) for cells in (fires, between, clear)] == [1, 1, 0]


def test_loose_estimates_raise_nothing():
    assert findings(with_low_cell(0.75), error=0.1) == []


def test_a_loss_that_another_alert_explains_raises_no_second():
    assert findings(with_low_cell(0.7), "self_discharge/cell 23") == []
    assert len(findings(with_low_cell(0.7), "self_discharge/cell 2")) == 1


def test_absent_evidence_does_not_resolve_it():
    assert len(findings(Cells(*np.full((3, 96), np.nan)), "low_eue/")) == 1
