import numpy as np
import pytest

from packwatch.logs.table import read_columns
from packwatch.telemetry.errors import BadInput

CLEAN = "cell,capacity_ah,resistance_ohm\nA 1,2.051,0.031\nA 2,1.98,0.0345\nA 3,2.002,0.03\n"


def read_table(path):
    return read_columns(path, ("cell", "capacity_ah", "resistance_ohm"), ("soc",), text=("cell",))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("capacity_ah,resistance_ohm", " Capacity (Ah) ,Resistance [Ω]"),
        CLEAN.replace("capacity_ah,resistance_ohm", "Capacity,Resistance\n,Ah,ohm"),
        "Bench test, March\n\n" + CLEAN,
        CLEAN + "\nTotal,6.033,0.0955\nAverage,2.011,0.0318\n",
    ],
)
def test_a_bench_table_however_it_is_saved(saved, content):
    assert {name: values.tolist() for name, values in read_table(saved(content)).items()} == {
        "cell": ["A 1", "A 2", "A 3"],
        "capacity_ah": [2.051, 1.98, 2.002],
        "resistance_ohm": [0.031, 0.0345, 0.03],
    }


def test_an_optional_column_may_have_gaps(saved):
    content = CLEAN.replace("ohm", "ohm,soc").replace("0.0345", "0.0345,0.9")
    np.testing.assert_equal(read_table(saved(content))["soc"], [np.nan, 0.9, np.nan])


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (CLEAN.replace("capacity_ah", "size"), "no column capacity_ah; it has 'cell', 'size'"),
        (CLEAN.replace("1.98", "about 2"), "line 3: 'about 2' in column capacity_ah"),
        (CLEAN.replace("1.98", ""), "line 3: column capacity_ah has no value"),
        (CLEAN.replace("2.051", "2051 mAh"), "capacity_ah is written in mah"),
        (CLEAN.replace("ohm", "ohm,Capacity (Ah)"), "2 columns named capacity_ah"),
    ],
)
def test_a_fault_is_named_with_its_line_and_column(saved, content, complaint):
    with pytest.raises(BadInput, match=complaint):
        read_table(saved(content))
