import csv
import io

import pytest

from packwatch.health.report import Estimate
from packwatch.web.cell_csv import cell_csv
from tests.web.reports import bare_report, extremes_report


def rows(report):
    return list(csv.DictReader(io.StringIO(cell_csv(report), newline="")))


def test_known_values_are_numbers_and_unknown_ones_are_empty():
    report = bare_report()
    report.cells[1].capacity_ah = Estimate(value=99.5, low=98, high=101)
    report.cells[1].gra_score = -0.25

    first, second = ({key: value for key, value in row.items() if value} for row in rows(report))
    assert first == {"pack_id": "bus-1", "cell": "1"}
    assert second == {
        "pack_id": "bus-1",
        "cell": "2",
        "capacity_ah": "99.5",
        "capacity_ah_low": "98.0",
        "capacity_ah_high": "101.0",
        "gra_score": "-0.25",
    }


def test_a_pack_without_cells_has_a_row_for_its_mean_cell():
    (row,) = rows(extremes_report())
    assert (row["cell"], row["capacity_ah"], row["resistance_ohm"]) == ("mean", "138.0", "0.0005")


@pytest.mark.parametrize("pack_id", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", "\r\n=1", " =1"])
def test_a_formula_stays_text(pack_id):
    assert rows(bare_report(pack_id))[0]["pack_id"] == f"'{pack_id}"


@pytest.mark.parametrize("pack_id", ['a,"b"', "a\nb", "a;=1", "bus-1"])
def test_any_other_id_comes_back_as_it_was(pack_id):
    assert [row["pack_id"] for row in rows(bare_report(pack_id))] == [pack_id] * 2
