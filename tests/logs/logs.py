"""One short drive, which the tests write in many ways and expect to read back."""

import csv
import io
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np
import openpyxl

from packwatch.logs.log import LogFile
from packwatch.telemetry.input_spec import InputSpec
from packwatch.telemetry.readings import Readings

ROWS, CELLS = 60, 12
NOW_S = 1_800_000_000.0
_rng = np.random.default_rng(1)
TIMES = [datetime(2024, 3, 17, 8, tzinfo=UTC) + timedelta(seconds=10 * n) for n in range(ROWS)]
CURRENT_A = np.repeat(_rng.uniform(-30, 120, ROWS // 2), 2).round(1)
CELLS_V = (3.9 - CURRENT_A[:, None] / 1000 + _rng.normal(0, 0.004, CELLS)).round(3)
TEMPS_C = np.tile([24.0, 25.0, 27.0], (ROWS, 1))


def times(spelling="%Y-%m-%d %H:%M:%S"):
    return [time.strftime(spelling) for time in TIMES]


def numbered(name, values):
    """Columns named by `n` from 1, or by module `m` and place `c` in modules of four."""
    return {
        name.format(n=n + 1, m=n // 4 + 1, c=n % 4 + 1): column.tolist()
        for n, column in enumerate(values.T)
    }


def columns(*, time=None, current=None, cells=None, temps=None):
    """The drive as a table, with any of its four parts replaced."""
    parts = (
        (time, {"time": times()}),
        (current, {"current": CURRENT_A.tolist()}),
        (cells, numbered("cell {n}", CELLS_V)),
        (temps, numbered("temp {n}", TEMPS_C)),
    )
    return {k: v for given, usual in parts for k, v in (usual if given is None else given).items()}


def rows_of(table):
    return [list(table), *map(list, zip(*table.values(), strict=True))]


def as_csv(table, **dialect):
    text = io.StringIO()
    rows = rows_of(table) if isinstance(table, dict) else table
    csv.writer(text, **{"lineterminator": "\n", **dialect}).writerows(rows)
    return text.getvalue()


class Read(NamedTuple):
    readings: Readings
    pack_ids: list[str]
    rejected: list
    said: str


def read_log(path, **spec):
    log = LogFile(path, InputSpec(**spec), NOW_S)
    chunks = list(log)
    blocks = [block for chunk in chunks for block in chunk.blocks]
    return Read(
        Readings.unpack(np.concatenate([block.records for block in blocks])),
        [pack_id for block in blocks for pack_id in block.pack_ids],
        [rejection for chunk in chunks for rejection in chunk.rejected],
        "\n".join(log.assumptions),
    )


def check_drive(read, *, temps_c=TEMPS_C):
    """What was read is the drive, whole."""
    assert read.rejected == []
    assert read.readings.time_s.tolist() == [time.timestamp() for time in TIMES]
    np.testing.assert_allclose(read.readings.cells_v, CELLS_V, atol=1e-6)
    np.testing.assert_allclose(read.readings.current_a, CURRENT_A, atol=1e-4)
    np.testing.assert_allclose(read.readings.temps_c, temps_c, atol=0.011)


def workbook(**sheets):
    book, saved = openpyxl.Workbook(write_only=True), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()
