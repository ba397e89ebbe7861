from datetime import timedelta
from itertools import product

import numpy as np

from tests.logs.logs import (
    CELLS_V,
    CURRENT_A,
    ROWS,
    TEMPS_C,
    TIMES,
    check_drive,
    numbered,
)

NAMES = ["time", "PID", "VALUE", "UNITS"]
SIGNALS = [
    (numbered("[8C.BMS] HV Battery cell voltage #{n:03}", CELLS_V), "V"),
    ({"[8C.BMS] DC Battery Current": (-1000 * CURRENT_A).round()}, "mA"),
    (numbered("[8C.BMS] HV Battery temp point {n}", TEMPS_C * 1.8 + 32), "℉"),
    ({"12V Battery current": [3] * ROWS}, "A"),
    ({"Modem time": range(1_600_000_000, 1_600_000_000 + ROWS), "Gear": "D" * ROWS}, ""),
]
COLUMNS = [(name, values, unit) for table, unit in SIGNALS for name, values in table.items()]
ONE_PER_SIGNAL = [
    [f"{time + timedelta(seconds=n / 10):%F %T.%f}", name, values[row], unit]
    for row, time in enumerate(TIMES)
    for n, (name, values, unit) in enumerate(COLUMNS)
]


def test_each_signal_is_read_as_a_column_with_its_unit(read):
    result = read([NAMES, *ONE_PER_SIGNAL])
    check_drive(result)
    assert 'each "PID" was read as a column' in result.said


def test_signals_that_begin_far_down_are_found(read):
    speeds = [[ONE_PER_SIGNAL[0][0], "Speed", 0, "km/h"]] * 500
    check_drive(read([NAMES, *speeds, *ONE_PER_SIGNAL]))


def test_a_profile_names_signals_as_it_does_columns(read):
    readings = read([NAMES, *ONE_PER_SIGNAL], current="12V Battery current", cells="#00").readings
    np.testing.assert_allclose(readings.cells_v, CELLS_V[:, :9])
    assert set(readings.current_a) == {3}


def test_the_signals_of_several_packs(read):
    rows = [[pack, *row] for row in ONE_PER_SIGNAL for pack in "ab"]
    assert sorted(read([["pack_id", *NAMES], *rows]).pack_ids) == ["a"] * ROWS + ["b"] * ROWS


def test_a_value_that_is_no_number_is_reported_under_its_signal(read):
    rows = [list(row) for row in ONE_PER_SIGNAL]
    rows[1][2] = "NO DATA"
    result = read([NAMES, *rows])
    assert np.argwhere(np.isnan(result.readings.cells_v)).tolist() == [[0, 1]]
    assert "#002' on line 3" in result.said


def test_one_signal_after_another_is_put_in_order(read):
    check_drive(read([NAMES, *sorted(ONE_PER_SIGNAL, key=lambda row: row[1])]))


def influx(*hosts):
    """InfluxDB's annotated CSV, with a table for each series and the cell's number as a tag."""
    series = [("current", "", CURRENT_A)]
    series += [("voltage", n, values) for n, values in enumerate(CELLS_V.T, 1)]
    series += [("temperature", n, values) for n, values in enumerate(TEMPS_C.T, 1)]
    rows = [
        ["#datatype", "string", "long", *["dateTime:RFC3339"] * 2, "double", *["string"] * 3],
        ["", "result", "table", "_start", "_time", "_value", "_field", "cell", "host"],
    ]
    for table, (host, (field, cell, values)) in enumerate(product(hosts, series)):
        start = TIMES[0].isoformat()
        for time, value in zip(TIMES, values, strict=True):
            rows.append(["", "", table, start, time.isoformat(), value, field, cell, host])
    return rows


def test_a_table_for_each_series_with_the_cell_as_a_tag(read, settling_lines):
    check_drive(read(influx("one")))
    both = influx("one", "two")
    result = read(both, **settling_lines(both, "several packs"))
    assert sorted(result.pack_ids) == ["one"] * ROWS + ["two"] * ROWS


def test_in_a_log_of_changes_a_reading_holds_until_it_changes_or_is_unavailable(read):
    cells_v = np.array(CELLS_V)
    cells_v[1::2, 0] += 0.001
    cells_v[20:30, 3] = np.nan
    signals = {"sensor.van_current": CURRENT_A} | numbered("sensor.van_cell_{n}_voltage", cells_v)
    rows = [["entity_id", "state", "last_changed"]]
    for name, values in signals.items():
        states = ["unavailable" if value != value else value for value in values]
        changed = [n for n in range(ROWS) if n == 0 or states[n] != states[n - 1]]
        rows += [[name, states[n], TIMES[n].isoformat()] for n in changed]
    readings = read(rows).readings
    np.testing.assert_allclose(readings.cells_v, cells_v, atol=1e-6)
    np.testing.assert_allclose(readings.current_a, CURRENT_A, atol=1e-4)


def test_a_signal_is_the_same_whatever_its_spaces(read):
    rows = [[time, name.replace(" ", "\xa0"), *rest] for time, name, *rest in ONE_PER_SIGNAL[:20]]
    check_drive(read([NAMES, *rows, *ONE_PER_SIGNAL[20:]]))
