import json

import pytest

from packwatch.telemetry.errors import Unreadable
from tests.support.encoders import BATTERY
from tests.telemetry.formats.samples import START_S, frames_of

CELLS = BATTERY + "CellVoltage.CellVoltages"


@pytest.fixture
def decode(decoders):
    def decode(*messages, key=None):
        return frames_of(decoders["vss"], [json.dumps(m).encode() for m in messages], key)

    return decode


def test_a_tree_is_named_after_its_vehicle_and_counts_charge_as_positive(decode):
    battery = {"CellVoltage": {"CellVoltages": [3.7, 3.8]}, "CurrentCurrent": 12.5}
    battery |= {"Temperature": {"Max": 27, "Min": 24}, "StateOfCharge": {"Current": 81}}
    vehicle = {"VehicleIdentification": {"VIN": "V1"}, "Powertrain": {"TractionBattery": battery}}
    (frame,) = decode({"ts": "2026-03-02T06:30:00Z", "Vehicle": vehicle})
    assert (frame.pack_id, frame.vehicle_id, frame.timestamp) == ("V1", "V1", START_S)
    assert (frame.current_a, frame.soc_percent) == (-12.5, 81)
    assert (frame.cell_voltages_v, frame.temperatures_c) == ([3.7, 3.8], [27, 24])


def test_data_points_over_time_with_values_as_text(decode):
    def point(path, values):
        samples = [{"value": value, "ts": START_S + 10 * n} for n, value in enumerate(values)]
        return {"path": path.replace(".", "/"), "dp": samples}

    cells = point(CELLS, [["3.7", "3.8"], ["3.6", "3.7"]])
    frames = decode({"data": [cells, point(BATTERY + "CurrentCurrent", ["-1", "-50"])]}, key=b"p")
    assert [(f.timestamp, f.current_a, f.cell_voltages_v) for f in frames] == [
        (START_S, 1, [3.7, 3.8]),
        (START_S + 10, 50, [3.6, 3.7]),
    ]


def points(*timed):
    """A message for each (seconds, signal, value), in order of time."""
    return [
        {"path": BATTERY + name, "dp": {"value": value, "ts": START_S + at_s}}
        for at_s, name, value in sorted(timed, key=lambda point: point[0])
    ]


@pytest.mark.parametrize("apart_s", [-4, -1, 1, 2.5, 4])
def test_signals_that_keep_their_own_times_join_the_nearest_cells(decode, apart_s):
    sent = [(10 * n, "CellVoltage.CellVoltages", [3.7, 3.7 + n / 100]) for n in range(9)]
    sent += [(10 * n + apart_s, "CurrentCurrent", -n) for n in range(9)]
    sent += [(at_s, "StateOfCharge.Current", 80) for at_s in (7, 67)]
    sent += [(at_s, "Temperature.Max", 31) for at_s in (3, 33, 63)]
    frames = decode(*points(*sent), key=b"p")
    assert [(f.timestamp - START_S, f.current_a) for f in frames] == [(10 * n, n) for n in range(9)]
    assert all((f.soc_percent, f.temperatures_c) == (80, [31, None]) for f in frames)


def test_a_fast_current_gives_each_frame_its_nearest_reading(decode):
    sent = [(10 * n + 0.3, "CellVoltage.CellVoltages", [3.7]) for n in range(3)]
    sent += [(2 * n, "CurrentCurrent", -2 * n) for n in range(15)]
    assert [frame.current_a for frame in decode(*points(*sent), key=b"p")] == [0, 10, 20]


def test_temperatures_still_arrive_when_the_cells_fall_silent(decode):
    sent = [(0, "CellVoltage.CellVoltages", [3.7, 3.7])]
    sent += [(10 * n, "Temperature.Max", 30 + 10 * n) for n in range(7)]
    frames = decode(*points(*sent), key=b"p")
    assert [frame.temperatures_c[0] for frame in frames] == [30, 70, 80, 90]
    assert frames[-1].cell_voltages_v == [None, None]


def test_other_signals_are_passed_over(decode):
    assert decode({"Vehicle.Speed": 50}, {"path": "Vehicle.Speed", "value": 5, "ts": START_S}) == []


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        ({"speed": 50}, "no VSS signal"),
        ({CELLS: [3.7], "ts": START_S}, "pack_id: no record key"),
        ({CELLS: [3.7], "vin": "V1"}, "timestamp"),
        (7, "expected a JSON object"),
    ],
)
def test_what_is_lacking_is_named(decode, message, reason):
    with pytest.raises(Unreadable, match=reason):
        decode(message)
