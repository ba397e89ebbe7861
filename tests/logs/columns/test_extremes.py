"""Logs of packs that report only their highest and lowest cell."""

import asyncio
import json

import numpy as np
import pytest

from packwatch.logs.log import LogFile
from packwatch.simulate.feed.rows import rows_in_order
from packwatch.simulate.feed.to_file import to_file
from packwatch.telemetry.input_spec import InputSpec
from tests.logs.logs import (
    CELLS_V,
    CURRENT_A,
    NOW_S,
    ROWS,
    check_drive,
    columns,
    numbered,
    read_log,
    times,
)

MAX_V, MIN_V, PACK_V = CELLS_V.max(axis=1), CELLS_V.min(axis=1), CELLS_V.sum(axis=1).round(2)
OWN = {"cell_voltage_max_v": MAX_V, "cell_voltage_min_v": MIN_V, "pack_voltage_v": PACK_V}


def check_extremes(result, max_v=MAX_V, min_v=MIN_V):
    assert result.rejected == []
    np.testing.assert_allclose(result.readings.cells_v.T, [max_v, min_v], atol=1e-6)
    np.testing.assert_allclose(result.readings.pack_v, PACK_V, atol=1e-4)
    np.testing.assert_allclose(result.readings.current_a, CURRENT_A, atol=1e-4)


@pytest.mark.parametrize("per_volt", [1, 1000])
@pytest.mark.parametrize(
    "spelling",
    [
        tuple(OWN),
        ("bcell_maxVoltage", "bcell_minVoltage", "hv_voltage"),
        ("High Cell Voltage", "Low Cell Voltage", "Pack Voltage"),
        ("max_single_volt", "min_single_volt", "volt"),
        ("MAXCELLVOLT", "MINCELLVOLT", "SUMVOLTAGE"),
        ("Vmax", "Vmin", "Vpack"),
        ("U_max", "U_min", "U_batt"),
        ("Highest cell", "Lowest cell", "Total voltage (V)"),
        ("电池单体电压最高值", "电池单体电压最低值", "总电压"),
    ],
)
def test_extremes_are_recognised_among_their_lookalikes(read, spelling, per_volt):
    lookalikes = {
        "Max cell": 3,
        "最高电压电池单体代号": 4,
        "Max cell voltage limit": 4.2,
        "Avg cell voltage": 3.85,
        "Motor voltage": 40.0,
        "12V battery voltage": 13.9,
        "Max charge voltage": 50.4,
    }
    cells = dict(zip(spelling, (MAX_V * per_volt, MIN_V * per_volt, PACK_V), strict=True))
    table = {name: [value] * ROWS for name, value in lookalikes.items()}
    result = read(columns(cells=table | cells, current={"current": -CURRENT_A}))
    check_extremes(result)
    assert "only the extremes" in result.said


@pytest.mark.parametrize("missing", [65535, 65.535, ""])
def test_a_missing_extreme_costs_its_row_nothing_else(read, missing):
    gone = np.arange(ROWS) % 4 > 0
    cells = OWN | {
        key: [missing if is_gone else v for is_gone, v in zip(gone, OWN[key], strict=True)]
        for key in ("cell_voltage_max_v", "cell_voltage_min_v")
    }
    result = read(columns(cells=cells | {"bcell_soc": [61.5] * ROWS}))
    check_extremes(result, np.where(gone, np.nan, MAX_V), np.where(gone, np.nan, MIN_V))
    assert (result.readings.soc_percent == 61.5).all()


def test_the_list_of_cells_wins(read):
    result = read(columns(cells=OWN | numbered("cell {n}", CELLS_V)))
    check_drive(result)
    assert result.readings.pack_v is None


def test_cells_of_no_known_name_are_not_passed_over_for_the_extremes(read, settling_lines):
    table = columns(cells=OWN | dict(zip("abcdefghjklm", CELLS_V.T, strict=True)))
    check_drive(read(table, **settling_lines(table, "no cell voltages")))


def test_a_pack_voltage_that_is_no_volts_is_asked_about(read, settling_lines):
    table = columns(cells={"Vmax": MAX_V, "Vmin": MIN_V, "Vpack": PACK_V * 100})
    assert "pack_voltage_scale" in settling_lines(table, "hardly volts")
    check_extremes(read(table, pack_voltage_scale=0.01))


def test_a_profile_names_other_columns(read, settling_lines):
    table = columns(cells={"hoch": MAX_V, "tief": MIN_V, "Voltage": PACK_V})
    check_extremes(read(table, cell_max="hoch", cell_min="tief"))
    table = columns(cells={"Voltage": PACK_V})
    nothing = np.full(ROWS, np.nan)
    check_extremes(read(table, **settling_lines(table, "no cell voltages")), nothing, nothing)


def test_a_row_for_each_signal(read):
    signals = OWN | {"current_a": CURRENT_A}
    rows = [[at, key, own[n]] for n, at in enumerate(times()) for key, own in signals.items()]
    check_extremes(read([["time", "signal", "value"], *rows]))


@pytest.mark.parametrize("name", ["out.csv", "out.jsonl"])
def test_a_replay_gives_the_same_bits(saved, tmp_path, name):
    log = saved(columns(cells=OWN | {"cell_voltage_max_v": [65535, *MAX_V[1:]]}))

    async def replay():
        async with to_file(tmp_path / name) as send:
            for chunk in LogFile(log, InputSpec(), NOW_S):
                await send(list(rows_in_order(chunk.blocks)))

    asyncio.run(replay())
    check_extremes(read_log(tmp_path / name), [np.nan, *MAX_V[1:]])
    if name.endswith("jsonl"):
        assert OWN.keys() < json.loads((tmp_path / name).read_text().split("\n")[0]).keys()
