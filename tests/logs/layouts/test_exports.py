"""Exports of platforms and loggers, and those that could be misread without a word."""

import json
import tomllib

import numpy as np
import pytest

from packwatch.health.offline import Analysis
from packwatch.logs.log import LogFile
from packwatch.telemetry.profile import Profile
from tests.logs.logs import (
    CELLS_V,
    CURRENT_A,
    NOW_S,
    ROWS,
    TEMPS_C,
    TIMES,
    check_drive,
    columns,
    numbered,
    rows_of,
    times,
    workbook,
)
from tests.support.encoders import as_gbt32960, as_gbt32960_2025
from tests.support.needs import shared_data

TABLE = columns()
NAMES, *DATA = rows_of(TABLE)


def other_vehicle(apart_s, shift_v):
    stamps = [f"{time:%F %H:%M}:{time.second + apart_s:02}" for time in TIMES]
    table = columns(time={"time": stamps}, cells=numbered("cell {n}", CELLS_V + shift_v))
    return rows_of(table)[1:]


def two_vehicles(column, ids, order, apart_s=3, shift_v=0.02):
    first = [[*row, ids[0]] for row in DATA]
    second = [[*row, ids[1]] for row in other_vehicle(apart_s, shift_v)]
    in_turns = [row for pair in zip(first, second, strict=True) for row in pair]
    return [[*NAMES, column], *(in_turns if order == "in turns" else first + second)]


@pytest.mark.parametrize("column", ["plate", "License Plate", "车牌号", "IMEI"])
def test_a_known_name_for_the_vehicle_splits_the_log(read, column):
    result = read(two_vehicles(column, ("AB-1", "CD-2"), "in turns"))
    assert result.pack_ids == ["AB-1", "CD-2"] * ROWS


@pytest.mark.parametrize(
    ("ids", "order", "apart_s", "shift_v"),
    [
        (("north", "south"), "in turns", 3, 0.02),
        (("17", "23"), "in turns", 3, -0.2),
        (("north", "south"), "in turns", 0, 0),
        (("north", "south"), "one after the other", 3, 0),
        (("17", "23"), "one after the other", 0, 0.1),
    ],
)
def test_any_other_name_is_asked_about(read, settling_lines, ids, order, apart_s, shift_v):
    log = two_vehicles("Wagen", ids, order, apart_s, shift_v)
    assert settling_lines(log, "several packs") == {"pack_id": "Wagen"}
    assert sorted(read(log, pack_id="Wagen").pack_ids) == sorted(ids * ROWS)
    assert set(read(log, pack_id="").pack_ids) == {"bus"}


def test_worksheets_may_be_days_but_not_vehicles(read, settling_lines):
    check_drive(read(workbook(early=[NAMES, *DATA[:30]], late=[NAMES, *DATA[30:]])))
    both = workbook(north=[NAMES, *other_vehicle(3, 0.1)], south=[NAMES, *DATA])
    check_drive(read(both, **settling_lines(both, "different packs")))


def test_a_worksheet_of_cells_wins_over_one_of_extremes(read):
    ends = {"Vmax": CELLS_V.max(axis=1).tolist(), "Vmin": CELLS_V.min(axis=1).tolist()}
    check_drive(read(workbook(summary=rows_of(columns(cells=ends)), cells=[NAMES, *DATA])))


def test_the_states_of_one_vehicle_are_no_vehicles(read):
    states = {
        "mode": ["drive" if current_a > 0 else "regen" for current_a in CURRENT_A],
        "trip": [n // 20 for n in range(ROWS)],
        "counter": [n % 2 for n in range(ROWS)],
        "source": ["AB"[n % 2] for n in range(ROWS)],
        "plate": [24.5 + n / 10 for n in range(ROWS)],
    }
    result = read(TABLE | states)
    check_drive(result)
    assert set(result.pack_ids) == {"bus"}


def test_a_column_that_changes_only_while_the_cells_move_is_no_vehicle(read):
    cells_v = CELLS_V + np.random.default_rng(2).normal(0, 0.02, (ROWS, 1)).round(3)
    cells_v[:35] = cells_v[0]
    speed = [0] * 35 + [n % 3 for n in range(ROWS - 35)]
    result = read(columns(cells=numbered("cell {n}", cells_v)) | {"speed": speed})
    assert set(result.pack_ids) == {"bus"}


@pytest.mark.parametrize(("probe_c", "unused"), [(24.0, 0), (24.3, 0), (40.0, 0), (24.3, 2)])
def test_an_unused_highest_temperature_does_not_rescale_the_probes(read, probe_c, unused):
    temps_c = np.full((ROWS, 3), probe_c)
    temps_c[-10:, 1] += 8 * np.arange(10)
    table = columns(temps={"Tmax": [unused] * ROWS} | numbered("T_{n}", temps_c))
    check_drive(read(table), temps_c=temps_c)


def test_probes_that_could_be_degrees_or_tenths_are_asked_about(read, settling_lines):
    table = columns(temps={"Tmax": [3] * ROWS} | numbered("T_{n}", TEMPS_C))
    check_drive(read(table, **settling_lines(table, "Are the probes in °C")))


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        {"status": "ok", "data": TABLE},
        {name: dict(enumerate(values)) for name, values in TABLE.items()},
        {"columns": NAMES, "data": DATA},
        columns(cells={"cell_voltages": CELLS_V.tolist()}),
        columns(cells={"cell_voltage": CELLS_V.T.tolist()}),
        TABLE | {"notes": ["x" * 1000] * 2000},
    ],
    ids=["lists", "wrapped", "by index", "split", "rows of cells", "cells of rows", "large"],
)
@pytest.mark.parametrize("indent", [None, 1])
def test_json_with_a_list_for_each_column(read, content, indent):
    check_drive(read(json.dumps(content, indent=indent)))


@pytest.mark.parametrize(
    ("line", "pair", "between"),
    [
        ("{time:%F %T} {pairs}", "{name}: {value}{unit}", " "),
        ("[{time:%FT%T}Z] INFO bms: {pairs}", "{name} = {value} {unit}", ", "),
        ("time={time:%FT%T} {pairs}", "{key}={value}", " "),
        ("{time:%d.%m.%Y %T};{pairs}", "{name}:{comma}{unit}", ";"),
        ("battery,site=depot {pairs} {ns}", "{key}={value}", ","),
    ],
)
def test_lines_of_named_values(read, line, pair, between):
    units = {"current": "A", "cell": "V", "temp": "°C"}
    lines = ["logger 2.1 started"]
    for time, (_, *values) in zip(TIMES, DATA, strict=True):
        pairs = []
        for name, value in zip(NAMES[1:], values, strict=True):
            value = -value if name == "current" else value
            spelt = {"key": name.replace(" ", "_"), "comma": str(value).replace(".", ",")}
            pairs.append(pair.format(name=name, value=value, unit=units[name.split()[0]], **spelt))
        ns = f"{time.timestamp():.0f}000000000"
        lines.append(line.format(time=time, pairs=between.join(pairs), ns=ns))
    check_drive(read("\n".join(lines)))


def test_a_column_of_notes_does_not_make_a_table_such_lines(read):
    check_drive(read(TABLE | {"note": ["a=1 b=2 c=3"] * ROWS}))


@pytest.mark.parametrize("encode", [lambda frame: as_gbt32960(frame, 5), as_gbt32960_2025])
@pytest.mark.parametrize(
    "spelling", ["{hex}", '{at},V1,"{HEX}"', "{at} recv: {spaced}", '{{"raw": "0x{hex}"}}']
)
def test_gbt_packets_in_hexadecimal(read, encode, spelling):
    lines = []
    for n, time in enumerate(TIMES):
        frame = {"pack_id": "V1", "timestamp": time, "current_a": CURRENT_A[n]}
        for packet in encode(frame | {"cell_voltages_v": [*CELLS_V[n]], "temperatures_c": [24]}):
            texts = {"hex": packet.hex(), "HEX": packet.hex().upper(), "spaced": packet.hex(" ")}
            lines.append(spelling.format(at=times()[n], **texts))
    result = read("\n".join(lines))
    check_drive(result, temps_c=TEMPS_C[:, :1])
    assert set(result.pack_ids) == {"V1"}


def test_the_reference_exports_give_their_answers():
    expected = shared_data("../cases/exports/expected.json")
    for name, answer in json.loads(expected.read_text()).items():
        profile = Profile(**tomllib.loads(answer.get("profile", 'chemistry = "nmc"')))
        analysis = Analysis(profile)
        for chunk in LogFile(expected.with_name(name), profile.input, NOW_S):
            analysis.add(*chunk.blocks)
        found = [
            (r.cell_count, r.frames.accepted, {a.type for a in r.alerts if a.severity != "info"})
            for r in analysis.finish()
        ]
        own = answer["cells"], answer["frames"], set(answer["alerts"])
        assert found == [own] * answer["packs"], name
