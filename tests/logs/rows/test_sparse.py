from datetime import timedelta

import numpy as np
import pytest

from tests.logs.logs import CELLS_V, ROWS, TIMES, check_drive, columns, rows_of

NAMES, *DATA = rows_of(columns())
CURRENT, PROBES = [1], [14, 15, 16]
CELLS = [range(2, 6), range(6, 10), range(10, 14)]


def bus_log(messages):
    """Each row of the drive as several, a tenth of a second apart, from its first cells' time."""
    first = next(n for n, filled in enumerate(messages) if 2 in filled)
    return [NAMES] + [
        [f"{time + timedelta(seconds=(n - first) / 10):%F %T.%f}"]
        + [row[column] if column in filled else "" for column in range(1, len(NAMES))]
        for time, row in zip(TIMES, DATA, strict=True)
        for n, filled in enumerate(messages)
    ]


@pytest.mark.parametrize(
    "messages",
    [
        [CURRENT, *CELLS, PROBES],
        [*CELLS, PROBES, CURRENT],
        [CURRENT + PROBES, range(2, 14)],
        [[column] for column in range(1, len(NAMES))],
    ],
    ids=["current first", "current last", "cells together", "one signal a row"],
)
def test_rows_that_fill_a_few_columns_are_gathered_into_frames(read, messages):
    result = read(bus_log(messages))
    check_drive(result)
    assert "each sweep of the cells is one frame" in result.said


def test_a_current_is_not_carried_to_a_sweep_that_is_far_from_it(read):
    rows = bus_log([CURRENT, *CELLS, PROBES])
    del rows[1 + 5 * 30]
    assert np.flatnonzero(np.isnan(read(rows).readings.current_a)).tolist() == [30]


def test_probes_are_still_read_when_the_cells_fall_silent(read):
    rows = bus_log([CURRENT, *CELLS, PROBES])
    rows[201:] = [[*row[:-1], 90] for row in rows[201:] if row[-1]]
    readings = read(rows).readings
    assert readings.temps_c[-1].tolist() == [24, 25, 90]
    assert np.isnan(readings.cells_v[-1]).all()


def test_a_log_that_begins_before_the_bms_wakes_keeps_all_its_rows(read):
    result = read([NAMES, *(row[:2] + [""] * 15 for row in DATA[:40]), *DATA[40:]])
    assert len(result.readings) == ROWS
    np.testing.assert_allclose(result.readings.cells_v[40:], CELLS_V[40:])


def test_a_bus_s_whole_counts_are_not_taken_for_seconds(read, settling_lines):
    rows = bus_log([[column] for column in (*range(2, len(NAMES)), 1)])
    for n, row in enumerate(rows[1:]):
        row[0] = n // 16 * 10_000 + n % 16 * 7
    check_drive(read(rows, start=TIMES[0], **settling_lines(rows, "its name gives no unit")))


def test_a_bus_so_busy_that_no_cell_is_among_its_first_rows(read):
    rows = bus_log([CURRENT, *CELLS, PROBES])
    busy = [[f"{TIMES[0] - timedelta(seconds=1):%F %T}", *row[1:]] for row in (rows[1], rows[5])]
    check_drive(read([NAMES, *busy[:1] * 2, *(busy[0], busy[0], busy[1]) * 100, *rows[1:]]))
