import json
import tomllib

import numpy as np
import pytest

from packwatch.telemetry.errors import BadInput
from tests.logs.logs import (
    CELLS_V,
    CURRENT_A,
    ROWS,
    TEMPS_C,
    TIMES,
    check_drive,
    columns,
    numbered,
    rows_of,
    times,
)

CELLS_MV = (CELLS_V * 1000).round().astype(int)


@pytest.mark.parametrize("values", [CELLS_V, CELLS_MV], ids=["V", "mV"])
@pytest.mark.parametrize(
    "name",
    [
        *("V_{n}", "VOLT_{n}", "Cell Voltage {n}", "CP{n}", "U_{n:02}_V", "cellV{n}", "{n}"),
        *("CellVoltage[{n}]", "M{m}CV{c}", "Cell_{m}_{c}_Voltage", "Brick {n}"),
        *("单体电压{n}", "Zellspannung {n}"),
    ],
)
def test_cell_names(read, name, values):
    check_drive(read(columns(cells=numbered(name, values))))


def test_cells_are_numbered_by_their_names_and_not_by_their_places(read):
    cells = dict(sorted(numbered("V_{n}", CELLS_V).items()))
    check_drive(read(columns(cells=cells)))
    del cells["V_5"]
    result = read(columns(cells=cells))
    assert np.isnan(result.readings.cells_v[:, 4]).all()
    np.testing.assert_allclose(result.readings.cells_v[:, 5], CELLS_V[:, 5])
    assert "no column for cell 5" in result.said


@pytest.mark.parametrize("name", ["Open Cell Voltage {n}", "Cell Resistance {n}", "AUX{n}"])
def test_columns_that_only_look_like_cells_are_passed_over(read, name):
    check_drive(read(numbered(name, CELLS_V + 0.1) | columns()))


@pytest.mark.parametrize(
    "spell",
    [
        json.dumps,
        lambda row: " ".join(map(str, row)),
        lambda row: "|".join(map(str, row)),
        lambda row: ";".join(map(str, row)).replace(".", ","),
        lambda row: "1:" + "_".join(str(round(volts * 1000)) for volts in row),
    ],
)
def test_a_list_of_voltages_in_one_column(read, spell):
    cells = {"cell_volt_list": list(map(spell, CELLS_V.tolist()))}
    check_drive(read(columns(time={"time": times("%Y/%m/%d %H:%M:%S")}, cells=cells)))


def test_without_a_header_the_time_and_the_cells_are_told_by_their_values(read):
    result = read(rows_of(columns(temps={}))[1:])
    np.testing.assert_allclose(result.readings.cells_v, CELLS_V)
    assert "no header" in result.said
    assert "Current: no column" in result.said


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        *((name, 1) for name in ("SUM_CURRENT", "Ibat", "Pack Amps", "总电流", "Strom [A]")),
        ("Current (mA)", 1000),
        ("Current(0.1A)", 10),
        ("Battery Current", -1),
        ("current_a", -1),
    ],
)
def test_current_names_units_and_signs(read, name, factor):
    others = {"Charge Current Limit": [100] * ROWS, "Motor current": (2 * CURRENT_A).tolist()}
    result = read(columns(current=others | {name: (factor * CURRENT_A).round(1).tolist()}))
    check_drive(result)
    assert f"positive on {'charge' if factor < 0 else 'discharge'}, as the voltages" in result.said


def test_our_own_columns_keep_our_own_sign(read):
    table = columns(current={"current_a": -CURRENT_A}, cells=numbered("cell_{n}_v", CELLS_V))
    np.testing.assert_allclose(read(table).readings.current_a, -CURRENT_A, atol=1e-4)


def test_a_sign_that_the_readings_do_not_show_is_said_to_be_assumed(read):
    assert "neither show nor refute" in read(columns(current={"current": [5] * ROWS})).said


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((name, TEMPS_C) for name in ("T{n}", "NTC{n}", "M1T{n}", "Tcell{n}", "探针温度{n}")),
        ("Temp {n} (°F)", TEMPS_C * 1.8 + 32),
        ("temp_{n}_k", TEMPS_C + 273.15),
        ("Temp{n}(0.1℃)", TEMPS_C * 10),
    ],
)
def test_temperature_names_and_units(read, name, values):
    check_drive(read(columns(temps={"Motor Temp": [80] * ROWS} | numbered(name, values))))


@pytest.mark.parametrize("highest", ["BMSProbeTempMax", "BMSPROBETEMPMAX", "max_temp"])
def test_an_offset_of_the_probes_is_found_from_the_highest_reading(read, highest):
    result = read(columns(temps={highest: TEMPS_C[:, 2]} | numbered("T_{n}", TEMPS_C + 40)))
    check_drive(result)
    assert "less 40 to give °C" in result.said


def test_probes_of_doubtful_unit_are_left_out_until_the_profile_settles_it(read):
    table = columns(temps=numbered("T_{n}", TEMPS_C + 40))
    result = read(table)
    assert result.readings.temps_c.size == 0
    assert "LEFT OUT" in result.said
    assert "temperature_offset = -40" in result.said
    check_drive(read(table, temperature_offset=-40))


def test_a_pack_that_is_really_hot_keeps_its_probes(read):
    check_drive(read(columns(temps=numbered("temp_{n}_c", TEMPS_C + 40))), temps_c=TEMPS_C + 40)
    warming_c = TEMPS_C + 45 * (np.arange(ROWS) >= 10)[:, None]
    check_drive(read(columns(temps=numbered("T{n}", warming_c))), temps_c=warming_c)


@pytest.mark.parametrize("written", [0.8, 80, 800, 800_000])
def test_state_of_charge_in_any_scale(read, written):
    assert set(read(columns() | {"SOC": [written] * ROWS}).readings.soc_percent) == {80}


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        (columns(cells=numbered("Cell{n}_avg", CELLS_V)), "no cell voltages were recognised"),
        (columns() | numbered("V{n}", CELLS_V[:, :4] + 0.1), "several sets of columns"),
        (columns(cells=numbered("cell {n}", CELLS_V * 100)), "is no cell's voltage"),
        (columns() | {"Amps": CURRENT_A * 2}, "several columns could be the pack's current"),
        (columns(current={"current": CURRENT_A * 1000}), "hardly amperes"),
        (columns(current={"current": CURRENT_A * 10 + 10_000}), "hardly amperes"),
        (columns(current={"current": CURRENT_A + 1000}), "hardly amperes"),
    ],
)
def test_ambiguity_stops_with_the_lines_that_settle_it(read, settling_lines, table, reason):
    check_drive(read(table, **settling_lines(table, reason)))


def test_the_cells_of_two_packs_are_not_put_in_series_unasked(read, settling_lines):
    table = columns(cells=numbered("Pack{m} Cell{c}", CELLS_V))
    spec = settling_lines(table, "several packs")
    np.testing.assert_allclose(read(table, **spec).readings.cells_v, CELLS_V[:, :4])


def test_a_profile_names_every_column(read):
    table = columns(
        time={"Date": times("%F"), "Time": [f"{t.hour + 9}:{t:%M:%S}" for t in TIMES]},
        current={"Amps": CURRENT_A * 3, "Pack Current": -CURRENT_A},
        cells=numbered("M{m}CV{c}", CELLS_MV) | numbered("V{n}", CELLS_V + 0.1),
        temps=numbered("M1T{n}", TEMPS_C) | numbered("temp {n}", CELLS_V),
    )
    spec = {"timestamp": ["Date", "Time"], "current": "Pack Current", "timezone": "Asia/Seoul"}
    spec |= {"cells": r"M\d+CV\d+", "temperatures": r"M\d+T\d+"}
    check_drive(read(table, positive_current="charge", voltage_unit="mV", **spec))


@pytest.mark.parametrize(
    ("spec", "complaint"),
    [
        ({"current": "Amps"}, "names 'Amps', which is not among \"time\""),
        ({"cells": r"U\d+"}, "matches none of"),
        ({"cells": r"temp \d"}, "is no cell's voltage"),
        ({"voltage_unit": "mV"}, "but the cells read"),
        ({"header": 99}, "holds no names"),
    ],
)
def test_a_profile_that_does_not_fit_is_refused(read, spec, complaint):
    with pytest.raises(BadInput, match=complaint):
        read(columns(), **spec)


def test_packs_are_named_by_a_column_by_the_vehicle_or_after_the_file(read):
    halves = ["a", "b"] * (ROWS // 2)
    assert read(columns() | {"pack_id": halves}).pack_ids == halves
    assert read(columns() | {"VIN": halves}).pack_ids == halves
    one_vehicle = columns() | {"VIN": ["damaged"] + ["a"] * (ROWS - 1)}
    assert set(read(one_vehicle, "bus_4.10.csv").pack_ids) == {"bus_4.10"}
    assert set(read(columns(), pack_name="bus 7").pack_ids) == {"bus 7"}


@pytest.mark.parametrize("charge_sign", [1, -1])
def test_a_current_split_by_direction_is_joined(read, settling_lines, charge_sign):
    split = {
        "Charge Current (A)": charge_sign * np.maximum(-CURRENT_A, 0),
        "Discharge Current (A)": np.maximum(CURRENT_A, 0),
    }
    check_drive(read(columns(current=split)))
    limits = {name: np.full_like(CURRENT_A, 200) for name in split}
    assert "current" in settling_lines(columns(current=limits), "several columns")


@pytest.mark.parametrize("shift_v", [-2.8, 1.4])
def test_our_own_columns_keep_their_units_whatever_they_read(read, shift_v):
    cells = numbered("cell_{n}_v", CELLS_V + shift_v)
    readings = read(columns(current={"current_a": CURRENT_A + 900}, cells=cells)).readings
    np.testing.assert_allclose(readings.cells_v, CELLS_V + shift_v, atol=1e-6)
    np.testing.assert_allclose(readings.current_a, CURRENT_A + 900, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "beside"),
    [
        ("000_Battery Current(A)", "000_Cumulative Charge Current(Ah)"),
        ("Pack Amperage (Current)", "Average Pack Amperage"),
        ("Iinst", "Iavg"),
        ("[BMS 2] Batteriestrom", "Grenzwert Laden in Ampere"),
    ],
)
def test_totals_averages_and_limits_do_not_rival_the_current(read, name, beside):
    check_drive(read(columns(current={beside: CURRENT_A / 2 + 9, name: CURRENT_A})))


@pytest.mark.parametrize(("unit", "factor"), [("(cA)", 100), ("[dA]", 10), ("(10mA)", 100)])
def test_fractions_of_an_ampere_and_of_a_degree(read, unit, factor):
    current = {f"current {unit}": (CURRENT_A * factor).round()}
    check_drive(read(columns(current=current, temps=numbered("temp{n} (dC)", TEMPS_C * 10))))


@pytest.mark.parametrize("name", ["Pack State of Charge (SOC)", "Percent_Remain", "Ladezustand"])
def test_flags_and_empty_columns_are_not_the_state_of_charge(read, name):
    others = {"Derated Due To SOC": [1] * ROWS, "SOC limit": [20] * ROWS, "SOC": [""] * ROWS}
    assert set(read(columns() | others | {name: [80] * ROWS}).readings.soc_percent) == {80}


def test_the_drivetrain_s_temperatures_are_not_the_pack_s(read):
    others = numbered("Electronics Temp {n}", TEMPS_C + 25) | {"Tank Temp": [50] * ROWS}
    result = read(columns(temps=others | {"Batt Temp": TEMPS_C[:, 0]}))
    check_drive(result, temps_c=TEMPS_C[:, :1])


def test_a_few_other_voltages_do_not_displace_the_cells(read, settling_lines):
    rails = numbered("V{n}", np.full((ROWS, 2), 3.3))
    table = columns(cells=rails | numbered("000_Cell Voltage {n:02}(V)", CELLS_V))
    check_drive(read(table, **settling_lines(table, "several sets")))
    many_v = np.tile(CELLS_V, 2)
    result = read(columns(cells=rails | numbered("cell {n}", many_v)))
    np.testing.assert_allclose(result.readings.cells_v, many_v)


def test_sets_of_cells_that_are_lettered_can_be_put_in_series(read):
    halves = numbered("Bank A cell {n}", CELLS_V[:, :6]) | numbered(
        "Bank B cell {n}", CELLS_V[:, 6:]
    )
    with pytest.raises(BadInput, match="several sets") as refusal:
        read(columns(cells=halves))
    line = str(refusal.value).splitlines()[-1].removeprefix("# or: ")
    check_drive(read(columns(cells=halves), **tomllib.loads(line)))


def test_json_values_that_are_paired_with_their_units(read):
    table = columns(time={}, temps=numbered("temp {n}", TEMPS_C * 1.8 + 32))
    units = {"cell": "V", "temp": "°F", "current": "Ampere"}
    records = (
        {"time": time} | {name: [table[name][row], units[name.split()[0]]] for name in table}
        for row, time in enumerate(times())
    )
    check_drive(read("\n".join(map(json.dumps, records))))


def test_a_pack_s_name_may_end_like_a_unit(read):
    halves = ["1A", "1B"] * (ROWS // 2)
    assert read(columns() | {"pack_id": halves}).pack_ids == halves


def test_slots_at_the_end_that_all_read_full_scale_are_left_out(read):
    cells_v = np.column_stack((CELLS_V, np.full((ROWS, 3), 5.094)))
    table = columns(cells=numbered("cell {n}", cells_v))
    result = read(table)
    check_drive(result)
    assert "the next 3 are LEFT OUT" in result.said
    np.testing.assert_allclose(read(table, cells="cell").readings.cells_v, cells_v)
    one_open_wire = columns(cells=numbered("cell {n}", cells_v[:, :-2]))
    np.testing.assert_allclose(read(one_open_wire).readings.cells_v, cells_v[:, :-2])
