"""Avro records, bare or in the Confluent wire format."""

import io
import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import fastavro
from fastavro.types import Schema as AvroSchema

from packwatch.telemetry.errors import BadInput, Unreadable
from packwatch.telemetry.formats.registry import OTHER_MESSAGE, Schema, is_named, split_header
from packwatch.telemetry.limits import MAX_NESTING

_HOLDS_TYPES = ("type", "fields", "items", "values")


@dataclass(frozen=True, slots=True)
class Avro:
    """A topic of several kinds of event has a union at its top, and any other one branch."""

    branches: list[AvroSchema | None]  # None for one that is passed over
    is_union: bool


def compile_avro(schema: Schema, wanted: str | None = None) -> Avro:
    """`wanted` names the only record to read. Raises `BadInput`."""
    named: dict[str, Any] = {}
    try:
        for text in schema.imports.values():
            fastavro.parse_schema(json.loads(text), named)
        top = json.loads(schema.text)
        parsed = [
            fastavro.parse_schema(b, named) for b in (top if isinstance(top, list) else [top])
        ]
    except Exception as error:  # fastavro raises whatever a malformed schema runs into
        raise BadInput(f"not an Avro schema ({error})") from None
    branches: list[AvroSchema | None] = []
    for branch in parsed:
        own: Any = named.get(branch, branch) if isinstance(branch, str) else branch
        if not is_named(own.get("name", "") if isinstance(own, dict) else "", wanted):
            branches.append(None)
            continue
        _takes_bytes(own, named, 0)
        branches.append(fastavro.parse_schema(_spelt_out(own, named, set())))
    return Avro(branches, isinstance(top, list))


def read_avro(schema: Avro, data: bytes) -> Any:
    """Raises `Unreadable`."""
    stream = io.BytesIO(data)
    try:
        index: Any = fastavro.schemaless_reader(stream, "long") if schema.is_union else 0
        if (branch := dict(enumerate(schema.branches))[index]) is None:
            return OTHER_MESSAGE
        value = fastavro.schemaless_reader(stream, branch)
    except Exception as error:  # as above, for malformed data
        raise Unreadable(f"not Avro of this schema ({type(error).__name__})") from None
    if stream.tell() != len(data):
        raise Unreadable("not Avro of this schema (bytes are left over)")
    return value


def read_avro_framed_or_bare(schema: Avro, record: bytes) -> Any:
    """A bare record can start with a zero too, so the reading that uses every byte is taken."""
    if header := split_header(record):
        with suppress(Unreadable):
            return read_avro(schema, header[1])
    return read_avro(schema, record)


def _spelt_out(schema: Any, named: dict[str, Any], seen: set[str]) -> Any:
    """With each named type defined where it is first used, so that it stands alone."""
    if isinstance(schema, list):
        return [_spelt_out(item, named, seen) for item in schema]
    if isinstance(schema, str):
        is_new = schema in named and schema not in seen
        return _spelt_out(named[schema], named, seen) if is_new else schema
    if schema["type"] in ("record", "error", "enum", "fixed"):
        if schema["name"] in seen:
            return schema["name"]
        seen.add(schema["name"])
    return {
        key: _spelt_out(value, named, seen) if key in _HOLDS_TYPES else value
        for key, value in schema.items()
        if not key.startswith("__")
    }


def _takes_bytes(schema: Any, named: dict[str, Any], depth: int) -> bool:
    """Whether a value takes up any bytes. Raises `BadInput` where a small record could be endless.

    That is so for a type that contains itself, and for an array of items that take no bytes.
    """
    if depth > 2 * MAX_NESTING:
        raise BadInput(f"it contains itself, or nests deeper than the limit of {MAX_NESTING}")
    if isinstance(schema, str):
        return _takes_bytes(named[schema], named, depth) if schema in named else schema != "null"
    if isinstance(schema, list):
        for branch in schema:
            _takes_bytes(branch, named, depth + 1)
        return True
    if schema["type"] in ("record", "error"):
        return sum(_takes_bytes(field["type"], named, depth + 1) for field in schema["fields"]) > 0
    if "items" in schema and not _takes_bytes(schema["items"], named, depth + 1):
        raise BadInput("it has an array of empty items")
    if "values" in schema:
        _takes_bytes(schema["values"], named, depth + 1)
    return bool(schema["type"] != "null" and schema.get("size") != 0)
