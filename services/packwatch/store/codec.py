"""State as bytes: the parts that `format` declares, in MessagePack.

The bytes are `[version, [parts, arrays]]`, both compressed. Format 1's were `[1, parts]`.
"""

import dataclasses
import types
import typing
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any, TypeVar

import cramjam
import msgpack
import numpy as np
from pydantic import BaseModel

from packwatch.store import arrays
from packwatch.store.format import DOCUMENTS, PARTS, VERSION, attributes
from packwatch.store.migration import STEPS

T = TypeVar("T")
Convert = Callable[[Any], Any]


class UnknownFormat(ValueError):
    """The bytes were written by a later version of Packwatch."""


class Codec:
    """Raises `TypeError` unless `parts` lists every field of every class that they hold."""

    def __init__(self, parts: Mapping[str, tuple[type, str]]) -> None:
        self._names = {kind: attributes(fields) for kind, fields in parts.values()}
        self._writers: dict[type, Convert] = {}
        self._readers: dict[type, Convert] = {}
        for model in DOCUMENTS.values():
            self._writers[model] = model.model_dump_json
            self._readers[model] = model.model_validate_json
        for kind, names in self._names.items():
            _check(kind, list(names.values()))
            self._writers[kind] = _writer(names)
            self._reader(kind)

    def encode(self, state: object) -> bytes:
        pools = arrays.Writer()
        writers = self._writers | {np.ndarray: pools.add}
        parts = msgpack.packb(state, default=lambda value: writers.get(type(value), _item)(value))
        body = memoryview(cramjam.lz4.compress_block(parts)), pools.finish()
        packed: bytes = msgpack.packb([VERSION, body])
        return packed

    def decode(self, kind: type[T], data: bytes) -> T:
        """Of an earlier format, only a whole pack can be read."""
        version, fields = msgpack.unpackb(data, ext_hook=arrays.inline_array, strict_map_key=False)
        if version != VERSION and version not in STEPS:
            raise UnknownFormat(f"stored format {version}; this version reads 1 to {VERSION}")
        if version > 1:
            parts, pools = cramjam.lz4.decompress_block(fields[0]), arrays.Reader(fields[1])
            fields = msgpack.unpackb(parts, ext_hook=pools.take, strict_map_key=False)
        for earlier in range(version, VERSION):
            STEPS[earlier](fields)
        state: T = self._readers[kind](fields)
        return state

    def _reader(self, hint: Any) -> Convert | None:
        """What turns MessagePack's value into one of type `hint`; None if it is one already."""
        origin, arguments = typing.get_origin(hint), typing.get_args(hint)
        if origin in (typing.Union, types.UnionType):
            only, *others = {self._reader(one) for one in arguments if one is not type(None)}
            if others:
                raise TypeError(f"stored state cannot tell apart the members of {hint}")
            return only and (lambda value: None if value is None else only(value))
        if origin is tuple:
            if any(map(self._reader, arguments)):
                raise TypeError(f"a stored tuple can hold only plain values, unlike {hint}")
            return tuple
        if origin is list and (each := self._reader(arguments[0])):
            return lambda value: [each(entry) for entry in value]
        if origin is dict and (item := self._reader(arguments[1])):
            return lambda value: {key: item(entry) for key, entry in value.items()}
        if origin or not isinstance(hint, type):
            return None
        if hint in self._names and hint not in self._readers:
            self._add_reader(hint)
        elif hint not in self._readers and _has_fields(hint):
            raise TypeError(f"{hint.__name__} is stored, so declare it in store/format.py")
        return self._readers.get(hint)

    def _add_reader(self, kind: Any) -> None:
        if issubclass(kind, tuple):
            self._readers[kind] = lambda values: kind(*values)
            return
        names, hints = self._names[kind], typing.get_type_hints(kind)
        renamed = any(stored != name for stored, name in names.items())
        nested: list[tuple[str, Convert]] = []

        def read(fields: dict[str, Any]) -> Any:
            if not fields.keys() <= names.keys():
                raise UnknownFormat(f"unknown stored fields {sorted(fields.keys() - names.keys())}")
            if renamed:
                fields = {names[stored]: value for stored, value in fields.items()}
            for name, convert in nested:
                if name in fields:
                    fields[name] = convert(fields[name])
            return kind(**fields)

        self._readers[kind] = read  # before its fields', since a part may hold one of its kind
        nested += [(name, each) for name in names.values() if (each := self._reader(hints[name]))]


def _has_fields(kind: type) -> bool:
    return dataclasses.is_dataclass(kind) or issubclass(kind, BaseModel | tuple)


def _check(kind: Any, declared: list[str]) -> None:
    if issubclass(kind, tuple):
        own = list(typing.get_type_hints(kind))
    else:
        fields = dataclasses.fields(kind)
        own = sorted(f.name for f in fields if f.init and f.metadata.get("stored", True))
        declared = sorted(declared)
    if own != declared:
        odd = sorted({*own} ^ {*declared}) or "the order of the fields"
        raise TypeError(f"{kind.__name__} and its entry in store/format.py differ in {odd}")


def _writer(names: dict[str, str]) -> Convert:
    getters = [(stored, attrgetter(name)) for stored, name in names.items()]
    return lambda part: {stored: get(part) for stored, get in getters}


def _item(value: object) -> object:
    if not isinstance(value, np.generic):
        raise TypeError(f"{type(value).__name__} is stored, so declare it in store/format.py")
    return value.item()


_CODEC = Codec(PARTS)
encode, decode = _CODEC.encode, _CODEC.decode
