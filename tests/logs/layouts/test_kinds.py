"""Each kind of file and of packing, and the limits on them."""

import bz2
import gzip
import io
import json
import lzma
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from packwatch.telemetry import limits
from packwatch.telemetry.errors import BadInput
from tests.logs.logs import (
    CELLS_V,
    CURRENT_A,
    ROWS,
    TEMPS_C,
    TIMES,
    as_csv,
    check_drive,
    columns,
    numbered,
    read_log,
    rows_of,
    times,
    workbook,
)

CLEAN = as_csv(columns()).encode()
DATED = columns(time={"time": [time.replace(tzinfo=None) for time in TIMES]})
_SAMPLES = list(zip(times(), CURRENT_A.tolist(), CELLS_V.tolist(), TEMPS_C.tolist(), strict=True))
FRAMES = [
    {"pack_id": "p", "timestamp": t, "current_a": i, "cell_voltages_v": v, "temperatures_c": c}
    for t, i, v, c in _SAMPLES
]
NESTED = [
    {"ts": t, "battery": {"current": i, "cells": [{"v": volts} for volts in v], "temps": c}}
    for t, i, v, c in _SAMPLES
]


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def as_parquet(table):
    packed = io.BytesIO()
    parquet.write_table(table, packed)
    return packed.getvalue()


KINDS = {
    "csv": lambda: CLEAN,
    "frames": lambda: json_lines(FRAMES).encode(),
    "nested json lines": lambda: json_lines(NESTED).encode(),
    "json array": lambda: json.dumps(FRAMES, indent=2).encode(),
    "json reply": lambda: json.dumps({"ok": True, "data": NESTED, "next": None}).encode(),
    "xlsx": lambda: workbook(log=[["Export"], [], *rows_of(DATED)]),
    "parquet": lambda: as_parquet(pa.table(DATED)),
    "parquet of lists": lambda: as_parquet(pa.Table.from_pylist(FRAMES)),
}
PACKINGS = {"plain": bytes, "gzip": gzip.compress, "zip": lambda data: zipped({"a/log": data})}


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_told_by_its_content(read, kind, packing):
    check_drive(read(PACKINGS[packing](KINDS[kind]()), "export.dat"))


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress])
def test_other_compressions(read, pack):
    check_drive(read(pack(CLEAN)))


def test_every_log_in_a_zip_is_read_and_the_rest_is_said_to_be_skipped(read):
    members = {"bus10.csv": CLEAN, "bus2.csv.gz": gzip.compress(CLEAN), "__MACOSX/._x": b"\0"}
    result = read(zipped(members | {"notes.txt": "a,b\n1,2\n"}))
    assert result.pack_ids == ["bus2"] * ROWS + ["bus10"] * ROWS
    assert "Skipped notes.txt" in result.said


def test_a_workbook_gives_the_sheets_with_cells_or_the_one_named(read):
    content = workbook(About=[["Made by", "a logger"]], Data=rows_of(DATED))
    check_drive(read(content))
    check_drive(read(content, sheet="data"))
    with pytest.raises(BadInput, match="no sheet 'Log', only 'About', 'Data'"):
        read(content, sheet="Log")


def test_what_lies_before_a_damaged_spot_is_kept(read):
    packed = gzip.compress(CLEAN)
    result = read(packed[: len(packed) * 3 // 4])
    count = len(result.readings)
    assert count > ROWS / 2
    np.testing.assert_allclose(result.readings.cells_v, CELLS_V[:count])
    assert "cut short" in result.rejected[0].reason
    assert f"Nothing after line {count + 1} was read" in result.said


def test_a_second_reply_in_one_file_is_not_dropped_in_silence(read):
    result = read(json.dumps({"data": FRAMES}, indent=1) * 2)
    assert len(result.readings) == ROWS
    assert "only the first list" in result.rejected[0].reason


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("{broken", "not JSON"),
        (json.dumps(NESTED[0] | {"x": "x" * limits.MAX_RECORD_BYTES}), "over the limit"),
        ('{"a":' * 40 + "1" + "}" * 40, "nested deeper than the limit"),
    ],
    ids=["broken", "long", "deep"],
)
def test_a_bad_record_is_rejected_alone(read, line, reason):
    result = read(json_lines(NESTED[:5]) + line + "\n" + json_lines(NESTED[5:]))
    (rejection,) = result.rejected
    assert rejection.position == 6
    assert reason in rejection.reason
    check_drive(result._replace(rejected=[]))


def test_rows_over_a_limit_are_rejected_alone(read):
    lists = [" ".join(map(str, row)) for row in CELLS_V]
    lists[30] = "3.7 " * (limits.MAX_CELLS + 1)
    ids = ["p"] * (ROWS - 1) + ["p" * (limits.MAX_ID_LENGTH + 1)]
    result = read(columns(cells={"cells": lists}) | {"pack_id": ids})
    assert len(result.readings) == ROWS - 2
    assert [rejection.reason for rejection in result.rejected] == [
        f"more cells than the limit of {limits.MAX_CELLS}",
        f"an id is longer than the limit of {limits.MAX_ID_LENGTH} characters",
    ]


def wide(name, count):
    return {"time": times()[:2], "V1": [3.7] * 2} | numbered(name, np.full((2, count), 3.7))


REFUSED = {
    "cells are over the limit": lambda: wide("V{n}", limits.MAX_CELLS + 1),
    "probes are over the limit": lambda: wide("T{n}", limits.MAX_PROBES + 1),
    "more columns than the limit": lambda: wide("x{n}", limits.MAX_COLUMNS),
    "line is over the limit": lambda: "x" * (limits.MAX_RECORD_BYTES + 1),
    "files, over the limit": lambda: zipped(
        {str(n): "" for n in range(limits.MAX_ARCHIVE_MEMBERS + 1)}
    ),
    "unpacks to more than 32 MiB": lambda: zipped({"log.csv": b"0" * (33 << 20)}),
    "unpacks to more": lambda: bz2.compress(CLEAN) + bz2.compress(b" " * (1 << 20)) * 33,
    "archives within archives": lambda: zipped({"a.zip": zipped({"b.csv": CLEAN})}),
    "old or password-protected Excel": lambda: b"\xd0\xcf\x11\xe0" + bytes(600),
    "not a readable Parquet": lambda: KINDS["parquet"]()[:-20],
    "not a readable xlsx": lambda: zipped({"xl/workbook.xml": "<"}),
    "damaged or cut short": lambda: zipped({"log.csv": CLEAN})[:-30],
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_file_is_refused_with_its_name_and_the_cause(read, cause):
    with pytest.raises(BadInput, match=rf"bus\.csv: .*{cause}"):
        read(REFUSED[cause]())


def test_a_path_that_is_no_file_is_refused(tmp_path):
    with pytest.raises(BadInput, match="No such file"):
        read_log(tmp_path / "absent.csv")
    with pytest.raises(BadInput, match="Is a directory"):
        read_log(tmp_path)


def test_our_own_layout_is_read_despite_an_input_table_for_another(read):
    other = {"cells": r"M\d+CV\d+", "positive_current": "charge", "timezone": "Asia/Seoul"}
    own_csv = columns(
        time={"timestamp": times()},
        current={"current_a": CURRENT_A},
        cells=numbered("cell_{n}_v", CELLS_V),
    )
    for content in (own_csv, json_lines(FRAMES)):
        result = read(content, **other)
        check_drive(result)
        assert "[input] is not used" in result.said
    assert read(own_csv, positive_current="charge").readings.current_a[0] == pytest.approx(
        -CURRENT_A[0]
    )
    with pytest.raises(BadInput, match="matches none"):
        read(CLEAN, **other)
