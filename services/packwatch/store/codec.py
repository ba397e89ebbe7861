"""State as bytes: dataclasses by field name in MessagePack, arrays as their raw memory.

A field that the bytes lack takes its default, so adding a field with a default needs no migration.
"""

import dataclasses
import types
import typing
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, TypeVar

import msgpack
import numpy as np
from pydantic import BaseModel

from packwatch.health.pack import Pack
from packwatch.store.migration import pack_from_format_1

FORMAT_VERSION = 2
T = TypeVar("T")
_ARRAY = 1


class UnknownFormat(ValueError):
    """The bytes were written by a later version of Packwatch."""


def encode(state: object) -> bytes:
    packed: bytes = msgpack.packb([FORMAT_VERSION, state], default=_simplify)
    return packed


def decode(kind: type[T], data: bytes) -> T:
    version, fields = msgpack.unpackb(data, ext_hook=_array, strict_map_key=False)
    if version not in (1, FORMAT_VERSION):
        raise UnknownFormat(f"stored format {version}; this version reads 1 to {FORMAT_VERSION}")
    if version == 1 and kind is Pack:
        pack_from_format_1(fields)
    state: T = _builder(kind)(fields)  # type: ignore[arg-type]
    return state


def _simplify(value: Any) -> object:
    if isinstance(value, np.ndarray):
        return msgpack.ExtType._make((_ARRAY, _head(value.dtype, value.shape) + value.tobytes()))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, BaseModel):
        return value.model_dump_json()
    return {name: getattr(value, name) for name in _stored_fields(value.__class__)}


@lru_cache(maxsize=4096)
def _head(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    head: bytes = msgpack.packb([dtype.str, shape])
    return bytes([len(head)]) + head


@lru_cache(maxsize=4096)
def _read_head(head: bytes) -> tuple[tuple[int, ...], np.dtype[Any]]:
    dtype, shape = msgpack.unpackb(head)
    return tuple(shape), np.dtype(dtype)


def _array(_code: int, data: bytes) -> object:
    start = 1 + data[0]
    return np.ndarray(*_read_head(data[1:start]), data, start).copy()


@cache
def _stored_fields(kind: Any) -> list[str]:
    fields = dataclasses.fields(kind)
    return [field.name for field in fields if field.init and field.metadata.get("stored", True)]


def _same(value: Any) -> Any:
    return value


@cache
def _builder(hint: Any) -> Callable[[Any], Any]:
    """The function that turns what MessagePack gives back into a value of type `hint`."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        (only, *others) = {_builder(option) for option in arguments if option is not type(None)}
        if others:
            raise TypeError(f"stored state cannot tell apart the members of {hint}")
        return _same if only is _same else lambda value: None if value is None else only(value)
    if origin is tuple:
        each = [_builder(item) for item in arguments if item is not ...]
        return lambda value: tuple(each[i % len(each)](item) for i, item in enumerate(value))
    if origin in (list, dict):
        item = _builder(arguments[-1])
        if item is _same:
            return _same
        if origin is list:
            return lambda value: [item(entry) for entry in value]
        return lambda value: {key: item(entry) for key, entry in value.items()}
    if origin is None and isinstance(hint, type):
        if issubclass(hint, BaseModel):
            return hint.model_validate_json
        if issubclass(hint, tuple):
            return lambda value: hint(*value)
        if dataclasses.is_dataclass(hint):
            return partial(_build, hint)
    return _same


def _build(kind: Any, value: dict[str, Any]) -> Any:
    fields = _field_builders(kind)  # looked up late, since a dataclass may hold one of its kind
    return kind(**{key: fields[key](value[key]) for key in value})


@cache
def _field_builders(kind: Any) -> dict[str, Callable[[Any], Any]]:
    hints = typing.get_type_hints(kind)
    return {name: _builder(hints[name]) for name in _stored_fields(kind)}
