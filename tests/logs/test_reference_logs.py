"""The reference logs, from their original bytes and with no `[input]`."""

import numpy as np
import pandas as pd
import pytest

from packwatch.telemetry.frame import as_datetime
from tests.logs.logs import read_log
from tests.support.reference_logs import reference_log


def first_time(read):
    return f"{as_datetime(read.readings.time_s[0]):%F %T}"


@pytest.mark.parametrize(("name", "offset_c"), [("car1", 0), ("car2", 40), ("car4", 40)])
def test_road_cars_read_as_pandas_reads_them(name, offset_c):
    (path,) = reference_log(name).files
    result, table = read_log(path), pd.read_csv(path)
    readings = result.readings
    cells_v = table.filter(regex=r"^V_\d+$").to_numpy()
    temps_c = table.filter(regex=r"^T_\d+$").to_numpy() - offset_c

    assert first_time(result) == table["tboxTime"][0]
    np.testing.assert_allclose(readings.current_a, table["BMSBatteryCurrent"], atol=1e-4)
    real = (cells_v > 1) & (cells_v <= 5)
    np.testing.assert_allclose(readings.cells_v[real], cells_v[real], atol=1e-4)
    assert np.isnan(readings.cells_v[cells_v > 6]).all()
    expected_c = np.where((temps_c > -39) & (temps_c < 200), temps_c, np.nan)
    np.testing.assert_allclose(readings.temps_c, expected_c, atol=0.01)


def test_leafspy():
    result = read_log(reference_log("leaf").files[0])
    readings = result.readings
    assert (readings.cells_v.shape, result.rejected) == ((2096, 96), [])
    assert first_time(result) == "2017-06-13 13:47:11"
    assert 3.3 < readings.cells_v.min() < readings.cells_v.max() < 4.2
    assert readings.current_a.max() == pytest.approx(217.3, abs=0.1)
    assert readings.soc_percent[0] == pytest.approx(78.7, abs=0.1)
    assert np.nanmax(readings.temps_c) == pytest.approx(29.8)


@pytest.mark.parametrize("day", ["170613", "170903", "180930", "190105"])
def test_every_row_of_leafspy_reads_as_its_source_describes_it(day):
    (path,) = (path for path in reference_log("leaf").files if day in path.name)
    result = read_log(path)
    table = pd.read_csv(path, usecols=lambda _: True, index_col=False, na_values=["none", "na"])
    readings = result.readings
    assert result.rejected == []
    np.testing.assert_array_equal(readings.time_s, table["epoch time"])
    np.testing.assert_allclose(readings.current_a, table["Pack Amps"], atol=1e-4)
    np.testing.assert_allclose(readings.soc_percent, table["SOC"] / 10_000, rtol=5e-4)  # float16
    cells_v = table.filter(regex=r"^CP\d+$").abs() / 1000
    np.testing.assert_allclose(readings.cells_v, cells_v, atol=1e-4)
    np.testing.assert_allclose(readings.temps_c, table.filter(regex=r"^Pack T\d C$"), atol=0.01)


def test_orion():
    result = read_log(reference_log("race-car").files[1])
    assert result.readings.cells_v.shape == (191, 84)
    assert first_time(result) == "2026-03-11 20:48:41"
    assert set(np.nonzero(result.readings.cells_v < 1)[1] + 1) == {43}


def test_a_workbook_without_a_header():
    result = read_log(reference_log("collapse").files[1])
    assert result.readings.cells_v.shape == (1256, 95)
    assert first_time(result) == "2020-04-11 05:09:24"
    np.testing.assert_allclose(result.readings.cells_v[0, :3], [3.62, 3.621, 3.622])


def test_a_logger_that_counts_charge_as_positive_and_repeats_its_names():
    charge, discharge = (read_log(path).readings for path in reference_log("lfp-4s").files)
    assert (charge.current_a[2], discharge.current_a[3]) == pytest.approx((-35.7, 85.75))
    np.testing.assert_allclose(discharge.cells_v[3], [3.275, 3.35, 3.347, 3.368])
