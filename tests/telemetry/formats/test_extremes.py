"""Packs that report only their extremes, in each stream format."""

import json
from pathlib import Path

import msgpack
import pytest

from packwatch.telemetry.formats.assembly import assemble
from packwatch.telemetry.formats.decoder import make_decoder
from packwatch.telemetry.formats.settings import FormatSettings
from packwatch.telemetry.frame import Frame
from tests.support.encoders import (
    BATTERY,
    as_gbt32960,
    as_modules,
    as_vss_points,
    gbt_extremes,
    gbt_packet,
    gbt_vehicle,
)
from tests.telemetry.formats.samples import frames_of, sample_frame, stored

SIGNALS = {
    "cell_voltage_max_v": "CellVoltage.Max",
    "cell_voltage_min_v": "CellVoltage.Min",
    "pack_voltage_v": "CurrentVoltage",
    "soc_percent": "StateOfCharge.Current",
}


def extremes(step):
    frame = sample_frame(step)
    cells_v = frame.pop("cell_voltages_v")
    ends = {"cell_voltage_max_v": max(cells_v), "cell_voltage_min_v": min(cells_v)}
    return frame | ends | {"pack_voltage_v": 360.0, "temperatures_c": [25 + step, -5]}


SENT = [extremes(step) for step in range(4)]
SENT[2]["cell_voltage_min_v"] = None


def same(decoded, sent):
    return stored(decoded) == stored([Frame(**frame) for frame in sent])


def as_gbt(frame):
    blocks = gbt_vehicle(frame) + gbt_extremes(frame)
    return [gbt_packet(frame["pack_id"], frame["timestamp"], blocks)]


def signals(frame):
    named = {name: frame[key] for key, name in SIGNALS.items()}
    named |= dict(zip(("Temperature.Max", "Temperature.Min"), frame["temperatures_c"], strict=True))
    return {BATTERY + k: v for k, v in (named | {"CurrentCurrent": -frame["current_a"]}).items()}


def as_keys(frame):
    return [json.dumps({"ts": frame["timestamp"], **signals(frame)}).encode()]


def as_points(frame):
    return [
        json.dumps({"path": path, "value": value, "ts": frame["timestamp"] + n / 2}).encode()
        for n, (path, value) in enumerate(signals(frame).items())
    ]


@pytest.mark.parametrize(
    ("name", "encode"), [("gbt32960", as_gbt), ("vss", as_keys), ("vss", as_points)]
)
def test_extremes_alone_make_frames(decoders, name, encode):
    assert same(frames_of(decoders[name], [m for frame in SENT for m in encode(frame)]), SENT)


@pytest.mark.parametrize(
    ("name", "encode", "encode_cells"),
    [("gbt32960", as_gbt, as_gbt32960), ("vss", as_keys, as_vss_points)],
)
def test_cells_that_follow_their_extremes_win(decoders, name, encode, encode_cells):
    listed = [sample_frame(0), sample_frame(3)]
    messages = [*encode(SENT[0] | {"pack_voltage_v": None}), *encode_cells(listed[0])]
    messages += [*encode(SENT[1]), *encode(SENT[2]), *encode(SENT[3]), *encode_cells(listed[1])]
    frames = frames_of(decoders[name], messages)
    assert [f.cell_voltages_v for f in frames] == [f["cell_voltages_v"] for f in listed]


def test_a_mapping_takes_extremes_unless_the_message_lists_the_cells():
    mapping = {
        "cells": "all",
        "cell_max": {"path": "hi", "unit": "mV", "sentinels": [65535]},
        "cell_min": {"path": "lo", "unit": "mV", "sentinels": [65535]},
        "pack_voltage": {"path": "sum", "scale": 0.1},
        "temperature_max": {"path": "hot", "offset": -40},
    }
    decoder = make_decoder(FormatSettings(format="json", mapping=mapping), Path())
    message = {"pack_id": "p", "timestamp": 1.8e9, "hi": 3900, "lo": 65535, "sum": 3600, "hot": 65}
    (frame,) = decoder.decode(json.dumps(message).encode(), None)
    assert (frame.cell_voltage_max_v, frame.cell_voltage_min_v) == (pytest.approx(3.9), None)
    assert (frame.pack_voltage_v, frame.temperatures_c) == (360, [25, None])
    (frame,) = decoder.decode(json.dumps(message | {"all": [3.9, 3.8]}).encode(), None)
    assert (frame.cell_voltages_v, frame.cell_voltage_max_v) == ([3.9, 3.8], None)


def test_a_half_frame_that_an_earlier_release_stored_is_finished(decoders):
    frame = sample_frame()
    parts = [decoders["per-module"].decode(m, b"bus-017")[0] for m in as_modules(frame)]
    readings = {"cells": dict(enumerate(frame["cell_voltages_v"][:8]))}
    draft = ("bus-017", frame["timestamp"], [None] * 3, False, {"cells": 20}, readings, 0)
    assert same(assemble(msgpack.packb((1, [draft], [])), parts[1:])[1], [frame])
