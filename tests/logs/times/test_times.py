from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.logs.logs import ROWS, TIMES, check_drive, columns, rows_of, times

EPOCH_S = np.array([int(time.timestamp()) for time in TIMES])


def timed(written, name="time"):
    return columns(time={name: written})


@pytest.mark.parametrize(
    "spelling",
    [
        *("%FT%TZ", "%FT%T.000000000+00:00", "%Y/%m/%d %T", "%Y%m%d%H%M%S", "%Y-%m-%d-%H-%M-%S"),
        *("%d/%m/%Y %T", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %T", "%d-%b-%Y %T"),
        *("%a %b %d %T UTC %Y", "%Y年%m月%d日 %H时%M分%S秒"),
    ],
)
def test_date_spellings(read, spelling):
    check_drive(read(timed(times(spelling))))


@pytest.mark.parametrize(
    "written", [EPOCH_S, EPOCH_S * 1000, EPOCH_S * 10**9, EPOCH_S / 86_400 + 25_569]
)
def test_times_written_as_numbers(read, written):
    check_drive(read(timed(written.tolist())))


def test_a_time_spread_over_columns(read):
    check_drive(read(columns(time={"Date": times("%d/%m/%Y"), "Time": times("%T")})))
    parts = zip(("Year", "Month", "Day", "Hour", "Minute", "Second"), "YmdHMS", strict=True)
    check_drive(read(columns(time={name: times(f"%{code}") for name, code in parts})))


def test_the_time_of_the_reading_comes_before_that_of_its_arrival(read):
    check_drive(read(columns(time={"received time": EPOCH_S + 99, "sample time": times()})))


@pytest.mark.parametrize(
    ("time", "spec"),
    [
        ({"time_s": range(0, 10 * ROWS, 10)}, {}),
        ({"Time (ms)": range(0, 10_000 * ROWS, 10_000)}, {}),
        ({"TimeUS": range(0, 10**7 * ROWS, 10**7)}, {}),
        ({"time": np.arange(ROWS) / 6}, {"time_unit": "min"}),
        ({"hours": np.arange(ROWS) / 360}, {}),
        ({}, {"interval_s": 10}),
    ],
)
def test_a_log_without_dates_says_so_and_takes_a_start(read, time, spec):
    assert "a placeholder" in read(columns(time=time), **spec).said
    check_drive(read(columns(time=time), start=TIMES[0], **spec))


@pytest.mark.parametrize(("unit", "step"), [("ms", 10**4), ("us", 10**7)])
def test_a_count_in_large_steps_is_not_taken_for_seconds(read, settling_lines, unit, step):
    table = timed(range(0, step * ROWS, step))
    assert settling_lines(table, "its name gives no unit") == {"time_unit": unit}
    check_drive(read(table, start=TIMES[0], time_unit=unit))


def test_slow_logs_in_seconds_are_read_without_a_question(read):
    slow_s = 600 * np.arange(ROWS)
    for table in (timed(slow_s, "time_s"), timed(EPOCH_S[0] + slow_s)):
        assert set(np.diff(read(table).readings.time_s)) == {600}


def test_a_log_without_times_asks_for_them(settling_lines):
    assert "timestamp" in settling_lines(columns(time={}), "no time was recognised")


def test_times_of_day_take_the_date_of_the_file_and_run_through_midnight(read):
    late = [time + timedelta(hours=15, minutes=55) for time in TIMES]
    result = read(timed([f"{time:%T}" for time in late]), "log_2024-03-17.csv")
    assert result.readings.time_s.tolist() == [time.timestamp() for time in late]


def test_day_and_month_are_never_guessed(read, settling_lines):
    table = timed(times("03/04/2024 %T"))
    assert settling_lines(table, "line 2: day and month are ambiguous") == {"date_order": "dmy"}
    april, march = (read(table, date_order=order).readings.time_s[0] for order in ("dmy", "mdy"))
    assert (april - march) / 86_400 == 30


def test_one_damaged_date_does_not_put_the_others_in_doubt(read):
    check_drive(read(timed([times("%y-%m-%d %T")[0], *times()[1:]])))


def test_a_later_date_or_a_midnight_tells_day_from_month(read):
    later = times("03/04/2024 %T")[:40] + times("03/14/2024 %T")[40:]
    assert "month, day, year, the only order" in read(timed(later)).said
    late = [f"{time - timedelta(days=14, hours=8, minutes=5):%m/%d/%Y %T}" for time in TIMES]
    assert "month, day, year, by which the log runs on through midnight" in read(timed(late)).said


def test_the_zone_is_said_and_can_be_given(read):
    assert "taken as UTC" in read(columns()).said
    assert read(columns(), timezone="Asia/Seoul").readings.time_s[0] == EPOCH_S[0] - 9 * 3600
    table = timed(times("%a %b %d %T CST %Y"))
    assert "CST taken as UTC-6" in read(table).said
    assert read(table, timezone="Asia/Shanghai").readings.time_s[0] == EPOCH_S[0] - 8 * 3600


def test_the_hour_that_comes_twice_in_autumn(read):
    start = TIMES[0].replace(month=10, day=27, hour=0, minute=55)
    true = [start + (time - TIMES[0]) for time in TIMES]
    local = [f"{time.astimezone(ZoneInfo('Europe/Berlin')):%F %T}" for time in true]
    result = read(timed(local), timezone="Europe/Berlin")
    assert result.readings.time_s.tolist() == [time.timestamp() for time in true]


def test_a_row_with_an_impossible_time_is_rejected_alone(read):
    written = times()
    written[3:6] = "never", "2099-01-01 00:00:00", "1970-01-01 00:00:10"
    result = read(timed(written))
    assert len(result.readings) == ROWS - 3
    assert [rejection.position for rejection in result.rejected] == [5, 6, 7]
    for rejection, word in zip(result.rejected, ("never", "future", "not set"), strict=True):
        assert word in rejection.reason


def test_a_log_that_is_newest_first_or_shuffled_is_read_oldest_first(read):
    names, *rows = rows_of(columns())
    result = read([names, *rows[::-1]])
    check_drive(result)
    assert "newest first" in result.said
    result = read([names, *(rows[n] for n in np.random.default_rng(0).permutation(ROWS))])
    check_drive(result)
    assert "not in order of time" in result.said


def test_a_long_log_that_is_newest_first_keeps_rows_of_one_second_in_their_order(read):
    rows = [[f"bus {n % 2}", EPOCH_S[0] + n // 4, n / 100, 3.7, 3.8] for n in range(40_000)]
    result = read([["pack_id", "timestamp", "current_a", "cell_1_v", "cell_2_v"], *rows[::-1]])
    np.testing.assert_allclose(result.readings.current_a, [row[2] for row in rows], atol=1e-4)
    assert result.pack_ids == [row[0] for row in rows]


def test_a_few_late_rows_stay_where_they_came(read):
    order = [*range(10), *range(20, ROWS), *range(10, 20)]
    names, *rows = rows_of(columns())
    result = read([names, *(rows[n] for n in order)])
    assert result.readings.time_s.tolist() == EPOCH_S[order].tolist()


def test_an_offset_that_stands_before_the_year(read):
    local = [time - timedelta(hours=3) for time in TIMES]
    check_drive(read(timed([f"{time:%a %b %d %T} GMT-03:00 {time:%Y}" for time in local])))


@pytest.mark.parametrize("zone", ["GMT+01:00", "CET"])
def test_local_times_take_the_zone_of_another_column_that_shows_the_same_clock(read, zone):
    local = [time + timedelta(hours=1) for time in TIMES]
    fixes = [f"{time - timedelta(seconds=2):%a %b %d %T} {zone} {time:%Y}" for time in local]
    table = columns(time={"GPS Time": fixes, "Device Time": [f"{t:%d-%b-%Y %T}" for t in local]})
    result = read(table)
    check_drive(result)
    assert 'UTC+01:00, like "GPS Time"' in result.said
    check_drive(read(table | {"Device Time": times()}))


@pytest.mark.parametrize("name", ["All 2024-03-17 08-00-00.csv", "log_20240317_080000.csv"])
@pytest.mark.parametrize("first_s", [0, 28_800])
def test_a_count_starts_at_the_time_in_the_file_s_name(read, name, first_s):
    check_drive(read(timed(first_s + 10 * np.arange(ROWS), "seconds"), name))


def test_small_steps_of_seconds_are_no_spreadsheet_s_days(read):
    time_s = read(timed(45_000 + np.arange(ROWS) / 50, "SECONDS")).readings.time_s
    np.testing.assert_allclose(np.diff(time_s), 0.02, atol=1e-3)


def test_a_rising_column_is_offered_as_the_time(read, settling_lines):
    table = columns(time={"row": range(ROWS), "interval": range(0, 10 * ROWS, 10)})
    check_drive(read(table, start=TIMES[0], **settling_lines(table, "no time was recognised")))
