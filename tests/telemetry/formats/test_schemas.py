"""Avro and Protobuf, with a schema from a file or from a registry."""

import io
import json
import struct
from pathlib import Path

import fastavro
import pytest

from packwatch.telemetry.errors import BadInput, Unreadable
from packwatch.telemetry.formats.decoder import make_decoder
from packwatch.telemetry.formats.settings import FormatSettings
from packwatch.telemetry.frame import Frame
from tests.support.encoders import (
    AVRO_SCHEMA,
    PROTO_SCHEMA,
    as_avro,
    as_protobuf,
    confluent,
    proto_field,
)
from tests.support.registry import SchemaRegistry
from tests.telemetry.formats.samples import START_S, frames_of, sample_frame, stored

FRAME = sample_frame()
EXPECTED = stored([Frame(**FRAME)])
(AVRO,), (PROTOBUF,) = as_avro(FRAME), as_protobuf(FRAME)
CELL_AVRO = {"type": "record", "name": "Cell", "fields": [{"name": "mv", "type": "int"}]}
CELL_PROTO = 'syntax = "proto3"; message Cell { uint32 mv = 1; }'
REPORT_PROTO = """
syntax = "proto3";
import "shared/cell.proto";
message Other { string note = 1; }
message Outer { message Report { fixed64 at = 1; repeated Cell cells = 2; sint32 amps = 3; } }
"""
MAPPING = {"pack_id": "@key", "timestamp": "at", "cells": {"path": "cells[*].mv", "unit": "mV"}}
# 2,048 mV, and 0 mV, which proto3 leaves off the wire as it does the current of 0 A.
REPORT = struct.pack("<BQ", 0x09, START_S) + proto_field(2, b"\x08\x80\x10") + proto_field(2, b"")


def record(name, **fields):
    listed = [{"name": key, "type": kind} for key, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def report_avro(cell):
    return record("Report", at="long", cells={"type": "array", "items": cell})


def referring(text, name, subject, **more):
    return {"schema": text, "references": [{"name": name, "subject": subject, "version": 1}]} | more


@pytest.fixture
def registry():
    entries = {
        "/schemas/ids/1": {"schema": json.dumps(AVRO_SCHEMA)},
        "/schemas/ids/2": {"schema": PROTO_SCHEMA, "schemaType": "PROTOBUF"},
        "/schemas/ids/3": referring(json.dumps(report_avro("Cell")), "Cell", "cell"),
        "/schemas/ids/4": referring(REPORT_PROTO, "shared/cell.proto", "pb", schemaType="PROTOBUF"),
        "/subjects/cell/versions/1": {"schema": json.dumps(CELL_AVRO)},
        "/subjects/pb/versions/1": {"schema": CELL_PROTO, "schemaType": "PROTOBUF"},
    }
    with SchemaRegistry(entries) as server:
        yield server


def registered(name, registry, mapping=None, **login):
    settings = FormatSettings(format=name, registry={"url": registry.url, **login}, mapping=mapping)
    return make_decoder(settings, Path())


async def decoded(decoder, message):
    await decoder.prepare([message])
    return frames_of(decoder, [message])


@pytest.mark.parametrize(
    ("name", "message"),
    [("avro", confluent(1, AVRO)), ("protobuf", confluent(2, b"\0" + PROTOBUF))],
    ids=["avro", "protobuf"],
)
async def test_a_schema_is_fetched_once_with_the_credentials(registry, name, message):
    decoder = registered(name, registry, username="me", password="pw")
    assert stored(await decoded(decoder, message)) == EXPECTED
    assert stored(await decoded(decoder, message)) == EXPECTED
    assert [header for _, header in registry.requests] == ["Basic bWU6cHc="]


async def test_an_avro_schema_that_refers_to_another(registry):
    sent = io.BytesIO()
    report = {"at": START_S, "cells": [{"mv": 2048}, {"mv": 0}]}
    fastavro.schemaless_writer(sent, report_avro(CELL_AVRO), report)
    (frame,) = await decoded(registered("avro", registry, MAPPING), confluent(3, sent.getvalue()))
    assert (frame.timestamp, frame.cell_voltages_v) == (START_S, [2.048, 0])


async def test_a_nested_protobuf_message_with_an_import_keeps_its_zeros(registry):
    decoder = registered("protobuf", registry, MAPPING | {"current": "amps"})
    (frame,) = await decoded(decoder, confluent(4, bytes([4, 2, 0]) + REPORT))
    assert (frame.timestamp, frame.cell_voltages_v, frame.current_a) == (START_S, [2.048, 0], 0)
    with pytest.raises(Unreadable, match=r"no message at index \[5\]"):
        await decoded(decoder, confluent(4, bytes([2, 10]) + REPORT))


async def test_while_the_registry_is_down_records_wait_and_are_not_rejected(registry):
    decoder, registry.is_down = registered("avro", registry), True
    with pytest.raises(ConnectionError, match="answered 503"):
        await decoder.prepare([confluent(1, AVRO)])
    registry.is_down = False
    assert stored(await decoded(decoder, confluent(1, AVRO))) == EXPECTED


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (AVRO, "not in the Confluent wire format"),
        (confluent(9, AVRO), "schema 9 is not in the registry"),
        (confluent(2, AVRO), "it is PROTOBUF, and the topic's format is AVRO"),
        (confluent(1, AVRO[:-9]), "not Avro of this schema"),
        (confluent(1, AVRO + b"x"), "bytes are left over"),
    ],
    ids=["bare", "unknown", "other kind", "short", "long"],
)
async def test_a_record_that_fits_no_schema_is_rejected(registry, message, reason):
    with pytest.raises(Unreadable, match=reason):
        await decoded(registered("avro", registry), message)


@pytest.mark.parametrize("missing", [(404, {"error_code": 404}), (403, {}), (400, {}), (422, {})])
async def test_a_refused_id_is_the_records_fault_only_if_the_registry_works(registry, missing):
    registry.missing, bad, good = missing, confluent(9, AVRO), confluent(1, AVRO)
    with pytest.raises(ConnectionError, match="check its url"):
        await registered("avro", registry).prepare([bad])

    decoder = registered("avro", registry)
    await decoder.prepare([bad, good])
    assert stored(frames_of(decoder, [good])) == EXPECTED
    with pytest.raises(Unreadable, match=f"schema 9 .* answered {missing[0]}"):
        frames_of(decoder, [bad])

    registry.entries["/subjects"] = ["frames-value"]
    with pytest.raises(Unreadable, match="schema 9"):
        await decoded(registered("avro", registry), bad)


async def test_an_id_that_no_registry_can_have_is_not_asked_for(registry):
    with pytest.raises(Unreadable, match="not in the registry"):
        await decoded(registered("avro", registry), confluent(0xFFFFFFF0, AVRO))
    assert registry.requests == []


@pytest.mark.parametrize("by_reference", [False, True])
async def test_an_avro_union_of_several_kinds_of_event(registry, by_reference):
    trip = record("Trip", km="int")
    union = {"schema": json.dumps([trip, AVRO_SCHEMA])}
    if by_reference:
        union = referring(json.dumps([trip, "Frame"]), "Frame", "frame")
        registry.entries["/subjects/frame/versions/1"] = {"schema": json.dumps(AVRO_SCHEMA)}
    registry.entries["/schemas/ids/5"] = union
    frame, other = confluent(5, b"\x02" + AVRO), confluent(5, b"\x00\x02")
    assert stored(await decoded(registered("avro", registry), frame)) == EXPECTED

    settings = FormatSettings(format="avro", registry={"url": registry.url}, message="Frame")
    decoder = make_decoder(settings, Path())
    assert stored(await decoded(decoder, frame)) == EXPECTED
    assert await decoded(decoder, other) == []
    with pytest.raises(Unreadable, match="not Avro"):
        await decoded(decoder, confluent(5, b"\x01" + AVRO))


async def test_well_known_protobuf_types_need_not_be_in_the_registry(registry):
    schema = """
    syntax = "proto3";
    import "confluent/meta.proto";
    import "confluent/type/decimal.proto";
    import "google/protobuf/wrappers.proto";
    import "google/type/latlng.proto";
    message Report {
      fixed64 at = 1 [(confluent.field_meta) = { doc: "s", params: [{ key: "a", value: "b" }] }];
      repeated confluent.type.Decimal cells = 2;
      google.protobuf.DoubleValue amps = 3;
      google.type.LatLng place = 4;
    }
    """
    entry = referring(schema, "confluent/meta.proto", "never-stored", schemaType="PROTOBUF")
    registry.entries["/schemas/ids/6"] = entry
    decoder = registered("protobuf", registry, MAPPING | {"cells": "cells", "current": "amps"})
    sent = REPORT[:9] + proto_field(2, proto_field(1, (3912).to_bytes(2)) + b"\x18\x03")
    (absent,) = await decoded(decoder, confluent(6, b"\0" + sent))
    (zero,) = await decoded(decoder, confluent(6, b"\0" + sent + proto_field(3, b"")))
    assert absent.cell_voltages_v == pytest.approx([3.912])
    assert (absent.current_a, zero.current_a) == (None, 0)


def test_a_message_is_picked_by_name_from_a_file_with_imports(tmp_path):
    (tmp_path / "shared").mkdir()
    (tmp_path / "shared/cell.proto").write_text(CELL_PROTO)
    (tmp_path / "report.proto").write_text(REPORT_PROTO)
    settings = {"format": "protobuf", "schema_file": "report.proto", "mapping": MAPPING}
    decoder = make_decoder(FormatSettings(message="Outer.Report", **settings), tmp_path)
    assert frames_of(decoder, [REPORT])[0].cell_voltages_v == [2.048, 0]
    with pytest.raises(BadInput, match="no message Report, only Other, Outer"):
        make_decoder(FormatSettings(message="Report", **settings), tmp_path)


@pytest.mark.parametrize(
    ("name", "text", "complaint"),
    [
        ("a.avsc", "{", "not an Avro schema"),
        ("a.avsc", json.dumps(record("A", next=["null", "A"])), "contains itself"),
        ("a.avsc", json.dumps({"type": "array", "items": "null"}), "array of empty items"),
        ("a.proto", "message {", "does not compile"),
        ("a.pb", "not a set", "not a descriptor set"),
    ],
)
def test_a_schema_that_cannot_be_used_is_refused_at_the_start(tmp_path, name, text, complaint):
    (tmp_path / name).write_text(text)
    settings = FormatSettings(format="avro" if name == "a.avsc" else "protobuf", schema_file=name)
    with pytest.raises(BadInput, match=f"schema .*{name}: .*{complaint}"):
        make_decoder(settings, tmp_path)
