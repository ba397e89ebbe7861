"""Files as people and spreadsheets save them."""

import csv
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packwatch.telemetry.errors import BadInput
from tests.logs.logs import (
    CELLS_V,
    ROWS,
    TEMPS_C,
    as_csv,
    check_drive,
    columns,
    numbered,
    read_log,
    rows_of,
)

TABLE = columns()
CLEAN = as_csv(TABLE)
HEADER, *LINES = CLEAN.splitlines(keepends=True)
NAMES, *DATA = rows_of(TABLE)
UNITS = ["", "A", *"V" * 12, *["°C"] * 3]
SAVED = {
    "byte-order mark": "\ufeff" + CLEAN,
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": as_csv(TABLE, delimiter="\t"),
    "bars": as_csv(TABLE, delimiter="|"),
    "semicolons and decimal commas": as_csv(TABLE, delimiter=";").replace(".", ","),
    "quoted decimal commas": as_csv(TABLE, quoting=csv.QUOTE_ALL).replace(".", ","),
    "declared separator": "sep=;\n" + as_csv(TABLE, delimiter=";"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "capitals": HEADER.upper() + "".join(LINES),
    "title rows": "Battery export\nVehicle,17\nCreated,2024-03-18\n\n" + CLEAN,
    "comments": "# logger 2.1\n#" + CLEAN,
    "a row of units": [NAMES, UNITS, *DATA],
    "units beside the numbers": [NAMES, *([r[0], f"{r[1]} A", *r[2:]] for r in DATA)],
    "empty rows": HEADER + "\n,,,\n".join(LINES) + "\n\n",
    "the header again": CLEAN.replace(LINES[30], HEADER + LINES[30]),
    "a note over two lines": TABLE | {"note": ['said "odd",\nthen fine'] * ROWS},
    "a markdown fence": f"```csv\n{CLEAN}```\n",
    "typographic minus": re.sub(r",-", ",−", CLEAN),
    "grouped millivolts": columns(
        cells={n: [f"{1000 * v:,.0f}" for v in c] for n, c in numbered("c{n} mV", CELLS_V).items()}
    ),
}


@pytest.mark.parametrize("name", SAVED)
def test_it_reads_as_the_clean_file_does(read, name):
    check_drive(read(SAVED[name]))


@pytest.mark.parametrize(
    ("encoding", "said", "probes", "pack_id"),
    [
        ("gbk", "gb18030", "温度{n}", "公交一号"),
        ("cp1252", "cp1252", "Température {n} °C", "Zürich"),
        ("cp1251", "cp1251", "Температура {n}", "Автобус"),
        ("cp949", "cp949", "온도{n}", "버스"),
        ("cp932", "cp932", "温度{n}", "バス"),
    ],
)
def test_code_pages_are_told_and_said(read, encoding, said, probes, pack_id):
    table = columns(temps=numbered(probes, TEMPS_C)) | {"pack_id": [pack_id] * ROWS}
    result = read(as_csv(table).encode(encoding))
    check_drive(result)
    assert set(result.pack_ids) == {pack_id}
    assert f"read as {said}" in result.said


def test_the_profile_can_name_the_encoding(read):
    content = as_csv(TABLE | {"pack_id": ["Αθήνα"] * ROWS}).encode("cp1253")
    assert set(read(content, encoding="cp1253").pack_ids) == {"Αθήνα"}


def test_a_row_that_is_cut_short_keeps_its_whole_readings(read):
    cut = LINES[5][: len(as_csv([DATA[5][:5]])) + 2] + "\n"
    cells_v = read(CLEAN.replace(LINES[5], cut)).readings.cells_v
    np.testing.assert_allclose(cells_v[5], [*CELLS_V[5, :3], *[np.nan] * 9])
    np.testing.assert_allclose(cells_v[6:], CELLS_V[6:])


def test_two_rows_that_run_together_cost_no_others(read):
    cells_v = read(CLEAN.replace(LINES[20], LINES[20].replace("\n", ","))).readings.cells_v
    np.testing.assert_allclose(cells_v, np.delete(CELLS_V, 21, axis=0))


def test_a_field_that_is_no_number_is_missing_and_is_counted(read):
    rows = [list(row) for row in DATA]
    rows[3][2], rows[4][2], rows[5][2] = "#DIV/0!", "n/a", '"3.9'
    result = read(HEADER + "\n".join(",".join(map(str, row)) for row in rows))
    np.testing.assert_allclose(result.readings.cells_v[3:6, 0], [np.nan, np.nan, 3.9])
    assert len(result.readings) == ROWS
    assert "missing: 1, the first being '#DIV/0!' in 'cell 1' on line 5" in result.said


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "it is empty"),
        (HEADER, "no rows of data"),
        (CLEAN.replace(".", ","), "decimal commas are not quoted"),
        (bytes(range(256)) * 8, "not text"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(BadInput, match=cause):
        read(content)


@settings(derandomize=True, database=None, deadline=None, max_examples=25)
@given(
    order=st.permutations(range(len(NAMES))),
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    decimal=st.sampled_from(".,"),
    titles=st.lists(st.sampled_from([[], ["Export für Bus 7"], ["Cells", 12]]), max_size=3),
)
def test_any_mixture_of_ways_reads_alike(
    tmp_path_factory, order, delimiter, encoding, ending, quoting, decimal, titles
):
    rows = [[str(row[i]).replace(".", decimal) for i in order] for row in [NAMES, *DATA]]
    text = as_csv(titles + rows, delimiter=delimiter, lineterminator=ending, quoting=quoting)
    path = tmp_path_factory.getbasetemp() / "mixture.csv"
    path.write_bytes(text.encode(encoding))
    check_drive(read_log(path))


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.lists(st.tuples(st.integers(len(HEADER), len(CLEAN)), st.binary(max_size=6)), max_size=3))
def test_damage_below_the_header_costs_only_the_rows_that_it_touches(tmp_path_factory, damage):
    content = bytearray(CLEAN.encode())
    for at, junk in damage:
        content[at : at + len(junk)] = junk
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(content)
    try:
        found = read_log(path).readings.cells_v.round(3).tolist()
    except BadInput:
        assert sum(byte < 0x20 for _, junk in damage for byte in junk) > 2
    else:
        assert sum(row not in found for row in CELLS_V.tolist()) <= 2 * len(damage)
