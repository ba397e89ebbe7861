"""State as bytes: the parts that `format` declares, in MessagePack.

The bytes are `[version, [parts, arrays, seals]]`. A part is the list of its fields. A seal holds
some fields of one part in the same way, compressed harder since that is done seldom.

Format 2 had no seals, and its parts were maps by name. Format 1's bytes were `[1, parts]`.
"""

import dataclasses
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from typing import Any, TypeVar

import msgpack
import numpy as np
from pydantic import BaseModel

from packwatch.health.memory.rows import Rows
from packwatch.store import arrays
from packwatch.store.format import DOCUMENTS, PARTS, SEALED, TABLES, VERSION, attributes
from packwatch.store.migration import STEPS
from packwatch.store.sealing import Seal, Sealed, SealedRows, sealed_class

T = TypeVar("T")
Convert = Callable[[Any], Any]

_FEWEST_SEALED_ROWS = 8


class UnknownFormat(ValueError):
    """The bytes were written by a later version of Packwatch."""


class Codec:
    """Raises `TypeError` unless `parts` lists every field of every class that they hold."""

    def __init__(self, parts: Mapping[str, tuple[type, str]]) -> None:
        self._names = {kind: attributes(fields) for kind, fields in parts.values()}
        self._writers: dict[type, Convert] = {}
        self._readers: dict[type, Convert] = {}
        self._hidden = {parts[p][0]: names.split() for p, names in SEALED.items() if p in parts}
        self._hidden |= {
            parts[p][0]: list(attributes(parts[p][1]).values()) for p in TABLES if p in parts
        }
        self._at_hand = {parts[p][0]: rows for p, rows in TABLES.items() if p in parts}
        for model in DOCUMENTS.values():
            self._writers[model] = model.model_dump_json
            self._readers[model] = model.model_validate_json
        for kind, names in self._names.items():
            _check(kind, list(names.values()))
            self._reader(kind)

    def encode(self, state: object) -> bytes:
        packed: bytes = msgpack.packb([VERSION, self._pack(state, arrays.QUICK)])
        return packed

    def decode(self, kind: type[T], data: bytes) -> T:
        """Of an earlier format, only a whole pack can be read."""
        version, fields = msgpack.unpackb(data, ext_hook=arrays.inline_array, strict_map_key=False)
        if version != VERSION and version not in STEPS:
            raise UnknownFormat(f"stored format {version}; this version reads 1 to {VERSION}")
        if version > 1:
            fields = _unpack(arrays.QUICK, *fields)
        for earlier in range(version, VERSION):
            STEPS[earlier](fields)
        state: T = self._readers[kind](fields)
        return state

    def _pack(self, value: object, packing: arrays.Packing) -> list[object]:
        def set_apart(seal: Seal) -> object:
            seals.append(seal.data)
            return arrays.APART

        seals: list[bytes] = []
        pools = arrays.Writer(packing)
        writers: dict[type, Convert] = {**self._writers, np.ndarray: pools.add, Seal: set_apart}
        parts = msgpack.packb(value, default=lambda part: writers.get(type(part), _item)(part))
        return [memoryview(packing.compress(parts)), pools.finish(), seals]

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
            self._add(hint)
        elif hint not in self._readers and _has_fields(hint):
            raise TypeError(f"{hint.__name__} is stored, so declare it in store/format.py")
        return self._readers.get(hint)

    def _add(self, kind: Any) -> None:
        if issubclass(kind, tuple):  # MessagePack writes it as a list
            self._readers[kind] = lambda values: kind(*values)
            return
        stored, hints = self._names[kind], typing.get_type_hints(kind)
        names, hidden = list(stored.values()), self._hidden.get(kind, [])
        shown = [name for name in names if name not in hidden]
        in_order = names == [field.name for field in dataclasses.fields(kind)][: len(names)]
        nested: list[tuple[int, str, Convert]] = []

        def converted(fields: dict[str, Any]) -> dict[str, Any]:
            for _, name, convert in nested:
                if name in fields:
                    fields[name] = convert(fields[name])
            return fields

        def read(values: Any) -> Any:
            if hidden and type(values) is list and type(values[0]) is Seal:
                if issubclass(kind, Rows):
                    return sealed.holding(values[0], count=values[1], tail=read(values[2]))
                return sealed.holding(values[0], **converted(_named(shown, values[1:])))
            if not (in_order and type(values) is list and len(values) == len(names)):
                return kind(**converted(_by_attribute(stored, values)))
            for index, _, convert in nested:
                values[index] = convert(values[index])
            return kind(*values)

        def unseal(data: bytes) -> dict[str, Any]:
            return converted(_named(hidden, _unpack(arrays.TIGHT, *msgpack.unpackb(data))))

        self._readers[kind] = read  # before its fields', since a part may hold one of its kind
        nested += [(i, n, each) for i, n in enumerate(names) if (each := self._reader(hints[n]))]
        self._writers[kind] = _getter(kind, names)
        if hidden:
            sealed = sealed_class(kind, hidden, unseal)
            self._writers[kind] = self._writers[sealed] = self._sealer(kind, shown, hidden)

    def _sealer(self, kind: type, shown: list[str], hidden: list[str]) -> Convert:
        get_shown, get_hidden = _getter(kind, shown), _getter(kind, hidden)

        def seal(part: Any) -> Seal:
            if isinstance(part, Sealed):
                return part.seal
            return Seal(msgpack.packb(self._pack(get_hidden(part), arrays.TIGHT)))

        def write_table(table: Any) -> object:
            if isinstance(table, SealedRows):
                return table.seal, table.count, get_hidden(table.tail)
            if (count := len(table) - self._at_hand[kind]) < _FEWEST_SEALED_ROWS:
                return get_hidden(table)
            return seal(table[:count]), count, get_hidden(table[count:])

        return (
            write_table if issubclass(kind, Rows) else lambda part: (seal(part), *get_shown(part))
        )


def _unpack(packing: arrays.Packing, parts: bytes, pools: Any, seals: Sequence[bytes] = ()) -> Any:
    reader = arrays.Reader(pools, packing, map(Seal, seals))
    return msgpack.unpackb(packing.decompress(parts), ext_hook=reader.take, strict_map_key=False)


def _by_attribute(stored: dict[str, str], values: list[Any] | dict[str, Any]) -> dict[str, Any]:
    if isinstance(values, list):
        return _named(list(stored.values()), values)
    if unknown := values.keys() - stored.keys():
        raise UnknownFormat(f"unknown stored fields {sorted(unknown)}")
    return {stored[name]: value for name, value in values.items()}


def _named(names: list[str], values: Sequence[Any]) -> dict[str, Any]:
    if len(values) > len(names):
        raise UnknownFormat(f"unknown stored fields after {names[-1]}")
    return dict(zip(names, values, strict=False))


def _getter(kind: type, names: list[str]) -> Convert:
    hints = typing.get_type_hints(kind)
    if frames := {name for name in names if hints[name] == list[bytes]}:
        return lambda part: [
            arrays.frames_as_table(getattr(part, name)) if name in frames else getattr(part, name)
            for name in names
        ]
    if len(names) > 1:
        return attrgetter(*names)
    return lambda part: [getattr(part, name) for name in names]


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


def _item(value: object) -> object:
    if not isinstance(value, np.generic):
        raise TypeError(f"{type(value).__name__} is stored, so declare it in store/format.py")
    return value.item()


_CODEC = Codec(PARTS)
encode, decode = _CODEC.encode, _CODEC.decode
