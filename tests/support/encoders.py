"""Frames as each stream format sends them, written apart from the decoders that read them.

`FORMATS[name].encode(frame)` gives the messages of one frame, which is a dict as in our JSON.
`FORMATS[name].settings(folder, cells, probes)` gives the topic's settings, and writes any schema
into the folder. Send each message with the pack id as its key. For every format to carry a frame
exactly, give it a pack id of at most 17 ASCII characters, whole seconds, millivolts, degrees and
percent, and tenths of an ampere.
"""

import io
import json
import struct
from collections.abc import Callable
from datetime import datetime, timedelta, timezone
from functools import reduce
from operator import xor
from typing import NamedTuple

import fastavro

from packwatch.telemetry.frame import epoch_seconds

CELLS_PER_MODULE = 8
BATTERY = "Vehicle.Powertrain.TractionBattery."
AVRO_SCHEMA = {
    "type": "record",
    "name": "Frame",
    "fields": [
        {"name": "pack_id", "type": "string"},
        {"name": "timestamp", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "current_a", "type": ["null", "double"]},
        {"name": "soc_percent", "type": ["null", "double"]},
        {"name": "cell_voltages_v", "type": {"type": "array", "items": ["null", "float"]}},
        {"name": "temperatures_c", "type": {"type": "array", "items": ["null", "float"]}},
    ],
}
PROTO_SCHEMA = """
syntax = "proto3";
package fleet;
import "google/protobuf/timestamp.proto";
message Frame {
  string pack_id = 1;
  google.protobuf.Timestamp timestamp = 2;
  optional double current_a = 3;
  optional double soc_percent = 4;
  repeated float cell_voltages_v = 5;
  repeated float temperatures_c = 6;
}
"""
_PARSED_AVRO = fastavro.parse_schema(AVRO_SCHEMA)


def _time_s(frame):
    return epoch_seconds(frame["timestamp"])


def _probes(frame):
    return frame.get("temperatures_c") or []


def _raw(value, scale, offset, missing):
    return missing if value is None or value != value else round((value + offset) * scale)


def _json(value):
    return json.dumps(value).encode()


def _in_modules(values):
    return [values[at : at + CELLS_PER_MODULE] for at in range(0, len(values), CELLS_PER_MODULE)]


def as_frame(frame):
    return [_json(frame)]


def as_vendor_json(frame):
    millivolts = [{"mv": _raw(volts, 1000, 0, 65535)} for volts in frame["cell_voltages_v"]]
    battery = {
        "amps_x10": _raw(frame.get("current_a"), -10, 0, None),
        "soc": frame.get("soc_percent"),
        "modules": [{"cells": cells} for cells in _in_modules(millivolts)],
        "temps": [_raw(degrees, 1, 40, 255) for degrees in _probes(frame)],
    }
    header = {"unit": frame["pack_id"], "ms": round(_time_s(frame) * 1000)}
    return [_json({"header": header, "battery": battery})]


def vendor_json_settings(folder, cells, probes):
    mapping = {
        "pack_id": "header.unit",
        "timestamp": {"path": "header.ms", "unit": "ms"},
        "current": {"path": "battery.amps_x10", "scale": 0.1, "positive": "charge"},
        "soc": "battery.soc",
        "cells": {"path": "battery.modules[*].cells[*].mv", "unit": "mV", "sentinels": [65535]},
        "temperatures": {"path": "battery.temps", "offset": -40, "sentinels": [255]},
    }
    return {"format": "json", "mapping": mapping}


def _in_parts(frame, readings):
    """A message for each part, and last the pack's own."""
    time_s = _time_s(frame)
    own = {"i": frame.get("current_a"), "soc": frame.get("soc_percent"), "temps": _probes(frame)}
    parts = [{"n": number, "v": volts} for number, volts in enumerate(readings, 1)]
    return [_json({"t": time_s, **part}) for part in [*parts, own]]


def _parts_settings(cells, probes, cells_per_part):
    parts = {"cell_count": cells, "cells_per_part": cells_per_part, "probe_count": probes}
    mapping = {"pack_id": "@key", "timestamp": "t", "cells": "v", "current": "i", "soc": "soc"}
    mapping |= {"temperatures": "temps" if probes else None, "parts": {"index": "n", **parts}}
    return {"format": "json", "mapping": mapping}


def as_cells(frame):
    return _in_parts(frame, frame["cell_voltages_v"])


def as_modules(frame):
    return _in_parts(frame, _in_modules(frame["cell_voltages_v"]))


def _signals(frame):
    current_a = frame.get("current_a")
    return {
        BATTERY + "CellVoltage.CellVoltages": frame["cell_voltages_v"],
        BATTERY + "CurrentCurrent": current_a and -current_a,
        BATTERY + "StateOfCharge.Current": frame.get("soc_percent"),
        BATTERY + "Temperature.CellTemperature": _probes(frame),
    }


def as_vss(frame):
    return [_json({BATTERY + "Id": frame["pack_id"], "ts": frame["timestamp"], **_signals(frame)})]


def as_vss_points(frame):
    return [
        _json({"data": {"path": path, "dp": {"value": value, "ts": frame["timestamp"]}}})
        for path, value in _signals(frame).items()
    ]


def gbt_packet(vin, time_s, blocks, command=0x02, encryption=0x01):
    at = datetime.fromtimestamp(time_s, timezone(timedelta(hours=8)))
    body = bytes([at.year - 2000, at.month, at.day, at.hour, at.minute, at.second]) + blocks
    checked = struct.pack(">BB17sBH", command, 0xFE, vin.encode(), encryption, len(body)) + body
    return b"##" + checked + bytes([reduce(xor, checked)])


def gbt_vehicle(frame):
    current = _raw(frame.get("current_a"), 10, 1000, 0xFFFF)
    soc = _raw(frame.get("soc_percent"), 1, 0, 0xFF)
    return struct.pack(">4BHIHH3BH2B", 0x01, 1, 3, 1, 0, 0, 3600, current, soc, 1, 0, 999, 0, 0)


def gbt_voltages(frame, start=0, count=200, subsystem=1):
    """One subsystem's entry in block 0x08."""
    cells = frame["cell_voltages_v"]
    sent = [_raw(volts, 1000, 0, 0xFFFF) for volts in cells[start : start + count]]
    current = _raw(frame.get("current_a"), 10, 1000, 0xFFFF)
    head = struct.pack(">B4HB", subsystem, 3600, current, len(cells), start + 1, len(sent))
    return head + struct.pack(f">{len(sent)}H", *sent)


def gbt_probes(frame, subsystem=1):
    """One subsystem's entry in block 0x09."""
    raws = bytes(_raw(degrees, 1, 40, 0xFF) for degrees in _probes(frame))
    return struct.pack(">BH", subsystem, len(raws)) + raws


def gbt_extremes(frame):
    """Block 0x06."""
    cells = [_raw(frame[f"cell_voltage_{end}_v"], 1000, 0, 0xFFFF) for end in ("max", "min")]
    probes = [_raw(degrees, 1, 40, 0xFF) for degrees in _probes(frame)]
    return struct.pack(">B2xH2xH2xB2xB", 0x06, *cells, *probes)


def as_gbt32960_2025(frame):
    current = _raw(frame.get("current_a"), 10, 3000, 0xFFFF)
    soc = _raw(frame.get("soc_percent"), 1, 0, 0xFF)
    cells = [_raw(volts, 1000, 0, 0xFFFF) for volts in frame["cell_voltages_v"]]
    blocks = struct.pack(">4BHIHH3BH", 0x01, 1, 3, 1, 0, 0, 3600, current, soc, 1, 0, 999)
    blocks += struct.pack(f">3B3H{len(cells)}H", 0x07, 1, 1, 3600, current, len(cells), *cells)
    blocks += b"\x08\x01" + gbt_probes(frame) + b"\xff\x01\x00\x01r\x00\x01s"
    return [b"$$" + gbt_packet(frame["pack_id"], _time_s(frame), blocks)[2:]]


def as_gbt32960(frame, cells_per_packet=200):
    packets = []
    for start in range(0, len(frame["cell_voltages_v"]), cells_per_packet):
        blocks = b"\x08\x01" + gbt_voltages(frame, start, cells_per_packet)
        if start == 0:
            blocks = gbt_vehicle(frame) + blocks + b"\x09\x01" + gbt_probes(frame)
        packets.append(gbt_packet(frame["pack_id"], _time_s(frame), blocks))
    return packets


def confluent(schema_id, payload):
    return struct.pack(">BI", 0, schema_id) + payload


def as_avro(frame):
    record = {"current_a": None, "soc_percent": None, **frame, "temperatures_c": _probes(frame)}
    record["timestamp"] = round(_time_s(frame) * 1000)
    stream = io.BytesIO()
    fastavro.schemaless_writer(stream, _PARSED_AVRO, record)
    return [stream.getvalue()]


def avro_settings(folder, cells, probes):
    (folder / "frame.avsc").write_text(json.dumps(AVRO_SCHEMA))
    return {"format": "avro", "schema_file": str(folder / "frame.avsc")}


def _varint(number):
    return (
        bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _varint(number >> 7)
    )


def proto_field(number, content):
    """A length-delimited field."""
    return bytes([number << 3 | 2]) + _varint(len(content)) + content


def as_protobuf(frame):
    seconds, millis = divmod(round(_time_s(frame) * 1000), 1000)
    data = proto_field(1, frame["pack_id"].encode())
    data += proto_field(2, b"\x08" + _varint(seconds) + b"\x10" + _varint(millis * 10**6))
    for number, name in ((3, "current_a"), (4, "soc_percent")):
        if frame.get(name) is not None:
            data += struct.pack("<Bd", number << 3 | 1, frame[name])
    for number, values in ((5, frame["cell_voltages_v"]), (6, _probes(frame))):
        floats = [float("nan") if value is None else value for value in values]
        data += proto_field(number, struct.pack(f"<{len(floats)}f", *floats))
    return [data]


def protobuf_settings(folder, cells, probes):
    (folder / "frame.proto").write_text(PROTO_SCHEMA)
    return {"format": "protobuf", "schema_file": str(folder / "frame.proto")}


class Format(NamedTuple):
    encode: Callable
    settings: Callable


def _only(name):
    return lambda folder, cells, probes: {"format": name}


FORMATS = {
    "frame": Format(as_frame, _only("frame")),
    "mapped-json": Format(as_vendor_json, vendor_json_settings),
    "per-cell": Format(as_cells, lambda _, *counts: _parts_settings(*counts, 1)),
    "per-module": Format(as_modules, lambda _, *counts: _parts_settings(*counts, CELLS_PER_MODULE)),
    "vss": Format(as_vss, _only("vss")),
    "vss-points": Format(as_vss_points, _only("vss")),
    "gbt32960": Format(as_gbt32960, _only("gbt32960")),
    "gbt32960-split": Format(lambda frame: as_gbt32960(frame, 10), _only("gbt32960")),
    "gbt32960-2025": Format(as_gbt32960_2025, _only("gbt32960")),
    "avro": Format(as_avro, avro_settings),
    "avro-confluent": Format(lambda frame: [confluent(7, *as_avro(frame))], avro_settings),
    "protobuf": Format(as_protobuf, protobuf_settings),
    "protobuf-confluent": Format(
        lambda frame: [confluent(7, b"\0" + as_protobuf(frame)[0])], protobuf_settings
    ),
}
