"""The decoder of one topic."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.formats.assembly import Part
from packwatch.telemetry.formats.avro import compile_avro, read_avro, read_avro_framed_or_bare
from packwatch.telemetry.formats.gbt32960 import decode_gbt32960
from packwatch.telemetry.formats.mapping import apply_mapping
from packwatch.telemetry.formats.protobuf import (
    compile_protobuf,
    load_protobuf,
    read_protobuf,
    split_indexes,
)
from packwatch.telemetry.formats.registry import (
    OTHER_MESSAGE,
    Schema,
    Schemas,
    is_named,
    split_header,
)
from packwatch.telemetry.formats.settings import FormatSettings, Mapping, Registry
from packwatch.telemetry.formats.vss import decode_vss
from packwatch.telemetry.frame import Frame, frame_from_json
from packwatch.telemetry.nested import check_size, parse_json

Prepare = Callable[[Sequence[bytes]], Awaitable[None]]
Read = Callable[[bytes], Any]

_AS_THE_FRAME = Mapping.model_validate(
    {
        "cells": "cell_voltages_v",
        "cell_max": "cell_voltage_max_v",
        "cell_min": "cell_voltage_min_v",
        "pack_voltage": "pack_voltage_v",
        "current": "current_a",
        "temperatures": "temperatures_c",
        "soc": "soc_percent",
        "profile": "profile",
        "vehicle_id": "vehicle_id",
        "fleet": "fleet",
    }
)


async def _nothing_to_fetch(values: Sequence[bytes]) -> None:
    return


@dataclass(frozen=True, slots=True)
class Decoder:
    """Await `prepare(values)` for a batch, then call `decode(value, key)` for each record.

    `prepare` raises `ConnectionError` while a schema registry cannot be asked: the batch is then
    to be tried again. `decode` raises only `Unreadable`, and gives nothing for a message that is
    valid but holds no battery readings.
    """

    decode: Callable[[bytes, bytes | None], Sequence[Frame | Part]]
    prepare: Prepare = _nothing_to_fetch
    of_frames: bool = False  # the records are JSON frames, which `read_plain` may try first


def make_decoder(settings: FormatSettings, base_dir: Path) -> Decoder:
    """Files are relative to `base_dir`. Raises `BadInput` if a schema cannot be used."""
    if settings.format == "frame":
        return Decoder(lambda value, key: (frame_from_json(_bare(value)),), of_frames=True)
    if settings.format == "vss":
        return Decoder(lambda value, key: decode_vss(_read_json(value), key))
    if settings.format == "gbt32960":
        return Decoder(lambda value, key: decode_gbt32960(check_size(value)))

    read: Read = _read_json
    prepare: Prepare = _nothing_to_fetch
    if settings.registry:
        read, prepare = _from_registry(settings, settings.registry, base_dir)
    elif settings.schema_file:
        read = _from_file(settings, base_dir / settings.schema_file)
    mapping = settings.mapping or _AS_THE_FRAME

    def decode(value: bytes, key: bytes | None) -> list[Frame | Part]:
        message = read(check_size(value))
        return [] if message is OTHER_MESSAGE else apply_mapping(mapping, message, key)

    return Decoder(decode, prepare)


def _bare(value: bytes) -> bytes:
    """JSON without the header that Confluent's JSON Schema serializer puts in front."""
    header = split_header(value) if value[:1] == b"\0" else None
    return header[1] if header else value


def _read_json(value: bytes) -> Any:
    return parse_json(_bare(value))


def _from_file(settings: FormatSettings, path: Path) -> Read:
    try:
        content = path.read_bytes()
        if settings.format == "avro":
            schema = compile_avro(
                Schema(content.decode("utf-8-sig", "replace"), {}), settings.message
            )
            return lambda value: read_avro_framed_or_bare(schema, value)
        kind = load_protobuf(path).named(settings.message)
    except OSError as error:
        raise BadInput(f"cannot read schema {path}: {error.strerror}") from None
    except BadInput as error:
        raise BadInput(f"schema {path}: {error}") from None

    def read(value: bytes) -> Any:
        # No bare message starts with a zero, because no field has the number 0.
        header = split_header(value)
        return read_protobuf(kind, split_indexes(header[1])[1] if header else value)

    return read


def _from_registry(
    settings: FormatSettings, registry: Registry, base_dir: Path
) -> tuple[Read, Prepare]:
    if settings.format == "avro":
        avro = Schemas(registry, base_dir, "AVRO", partial(compile_avro, wanted=settings.message))
        return lambda value: read_avro(*avro.of(value)), avro.fetch
    protobuf = Schemas(registry, base_dir, "PROTOBUF", compile_protobuf)

    def read(value: bytes) -> Any:
        messages, rest = protobuf.of(value)
        indexes, data = split_indexes(rest)
        kind = messages.at(indexes)
        is_wanted = is_named(kind.DESCRIPTOR.full_name, settings.message)
        return read_protobuf(kind, data) if is_wanted else OTHER_MESSAGE

    return read, protobuf.fetch
