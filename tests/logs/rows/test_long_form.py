from datetime import timedelta

import numpy as np
import pytest

from packwatch.telemetry.errors import BadInput
from tests.logs.logs import (
    CELLS,
    CELLS_V,
    CURRENT_A,
    ROWS,
    TIMES,
    check_drive,
    columns,
    times,
)

NAMES = ["time", "cell_id", "voltage", "current", "temperature"]
ONE_PER_CELL = [
    [time, cell + 1, CELLS_V[row, cell], CURRENT_A[row], 20 + cell]
    for row, time in enumerate(times())
    for cell in range(CELLS)
]
TEMPS_C = np.tile(20.0 + np.arange(CELLS), (ROWS, 1))


@pytest.mark.parametrize(
    "rows",
    [
        ONE_PER_CELL,
        ONE_PER_CELL[::-1],
        sorted(ONE_PER_CELL, key=lambda row: str(row[1])),
        ONE_PER_CELL + ONE_PER_CELL[30:33],
        [[row[0], f"Cell {row[1] - 1}", *row[2:]] for row in ONE_PER_CELL],
    ],
    ids=["by time", "newest first", "by cell", "some rows twice", "named from 0"],
)
def test_a_row_per_cell(read, rows):
    check_drive(read([NAMES, *rows]), temps_c=TEMPS_C)


def test_cells_that_are_stamped_one_after_another(read):
    rows = [
        [f"{TIMES[n // CELLS] + timedelta(seconds=n % CELLS / 10):%F %T.%f}", *row[1:]]
        for n, row in enumerate(ONE_PER_CELL)
    ]
    check_drive(read([NAMES, *rows]), temps_c=TEMPS_C)


def test_a_missing_row_is_a_missing_reading(read):
    cells_v = read([NAMES, *ONE_PER_CELL[:16], *ONE_PER_CELL[17:]]).readings.cells_v
    assert np.argwhere(np.isnan(cells_v)).tolist() == [[1, 4]]


def test_cells_numbered_within_their_modules(read):
    rows = [[(row[1] - 1) // 4, row[0], (row[1] - 1) % 4, *row[2:]] for row in ONE_PER_CELL]
    check_drive(read([["module", *NAMES], *rows]), temps_c=TEMPS_C)


def test_a_row_per_module(read):
    rows = [
        [time, module + 1, CURRENT_A[row], *CELLS_V[row, 4 * module :][:4], 20 + module]
        for module in range(3)
        for row, time in enumerate(times())
    ]
    result = read([["time", "module", "current", "v1", "v2", "v3", "v4", "temp"], *rows])
    temps_c = np.full((ROWS, CELLS), np.nan)
    temps_c[:, ::4] = 20, 21, 22
    check_drive(result, temps_c=temps_c)
    assert "Each row holds one module" in result.said


def test_a_module_that_never_changes_is_the_whole_pack(read):
    check_drive(read(columns() | {"module": [7] * ROWS}))


def test_a_row_per_signal_is_not_taken_for_a_row_per_cell(read):
    table = columns(time={})
    rows = [[time, name, table[name][row]] for row, time in enumerate(times()) for name in table]
    with pytest.raises(BadInput, match="several kinds of signal"):
        read([["time", "variable", "value"], *rows], cell_number="variable")
