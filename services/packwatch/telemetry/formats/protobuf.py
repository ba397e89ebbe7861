"""Protobuf messages, bare or in the Confluent wire format."""

import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError, Message

from packwatch.telemetry.errors import BadInput, Unreadable
from packwatch.telemetry.formats.registry import Schema
from packwatch.telemetry.limits import MAX_NESTING
from packwatch.telemetry.nested import TOO_DEEP

_COMPILE_TIMEOUT_S = 60
_MAIN_FILE = "packwatch_registry_schema.proto"
_NUMBERS: dict[str, Callable[[dict[str, Any]], float]] = {
    "google.protobuf.Timestamp": lambda time: time["seconds"] + time["nanos"] / 1e9,
    "google.type.Decimal": lambda number: float(number["value"]),
    "confluent.type.Decimal": lambda number: (
        int.from_bytes(number["value"], signed=True) * 10.0 ** -number["scale"]
    ),
}


@dataclass(frozen=True, slots=True)
class Messages:
    """The message types of one .proto file, with those that it imports."""

    pool: descriptor_pool.DescriptorPool
    file: descriptor_pb2.FileDescriptorProto

    def named(self, name: str | None) -> type[Message]:
        """By its name, with or without the package; the first by default. Raises `BadInput`."""
        wanted = name or self.file.message_type[0].name
        for full_name in (f"{self.file.package}.{wanted}".lstrip("."), wanted):
            try:
                return message_factory.GetMessageClass(self.pool.FindMessageTypeByName(full_name))
            except KeyError:
                continue
        names = ", ".join(message.name for message in self.file.message_type)
        raise BadInput(f"it has no message {name}, only {names}")

    def at(self, indexes: Sequence[int]) -> type[Message]:
        """By its place in the file, and in the messages around it. Raises `Unreadable`."""
        level, names = self.file.message_type, []
        for index in indexes:
            if not 0 <= index < len(level):
                raise Unreadable(f"the schema has no message at index {list(indexes)}")
            names.append(level[index].name)
            level = level[index].nested_type
        return self.named(".".join(names))


def load_protobuf(path: Path) -> Messages:
    """A .proto file, whose imports lie beside it, or a descriptor set. Raises `BadInput`."""
    if path.suffix.lower() == ".proto":
        return _messages(_protoc(path.parent, path.name))
    return _messages(path.read_bytes())


def compile_protobuf(schema: Schema) -> Messages:
    """Raises `BadInput`."""
    with TemporaryDirectory() as name:
        folder = Path(name).resolve()
        for file, text in {**schema.imports, _MAIN_FILE: schema.text}.items():
            try:
                path = (folder / file).resolve()
                path.relative_to(folder)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(text, encoding="utf-8")
            except (OSError, ValueError):
                raise BadInput(f"it imports {file!r}, which is not a relative file name") from None
        return _messages(_protoc(folder, _MAIN_FILE))


def split_indexes(data: bytes) -> tuple[list[int], bytes]:
    """The message indexes that follow the Confluent header, and the rest. Raises `Unreadable`.

    They are zigzag varints with their count in front. A count of 0 stands for the first message.
    """
    numbers: list[int] = []
    value = shift = 0
    for at, byte in enumerate(data[: 2 * MAX_NESTING], 1):
        value, shift = value | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            numbers.append((value >> 1) ^ -(value & 1))
            value = shift = 0
            if len(numbers) == numbers[0] + 1:
                return numbers[1:] or [0], data[at:]
    raise Unreadable("no message indexes after the Confluent header")


def read_protobuf(kind: type[Message], data: bytes) -> Any:
    """The message as plain values. Raises `Unreadable`."""
    try:
        return _plain(kind.FromString(data), 1)
    except DecodeError:
        raise Unreadable(f"not a Protobuf message of type {kind.DESCRIPTOR.full_name}") from None


def _plain(value: Any, depth: int) -> Any:
    """Unlike `MessageToDict` it is quick, and keeps a zero that proto3 left off the wire."""
    if not isinstance(value, Message):
        return value
    if depth > MAX_NESTING:
        raise Unreadable(TOO_DEEP)
    fields: dict[str, Any] = {}
    for field in value.DESCRIPTOR.fields:
        item = getattr(value, field.name)
        if isinstance(item, Message | str | bytes | int | float):
            is_set = not field.has_presence or value.HasField(field.name)
            fields[field.name] = _plain(item, depth + 1) if is_set else None
        elif field.message_type is None:
            fields[field.name] = list(item)
        elif field.message_type.GetOptions().map_entry:
            fields[field.name] = {str(key): _plain(item[key], depth + 1) for key in item}
        else:
            fields[field.name] = [_plain(element, depth + 1) for element in item]
    if as_number := _NUMBERS.get(value.DESCRIPTOR.full_name):
        try:
            return as_number(fields)
        except (KeyError, TypeError, ValueError, OverflowError):
            return None
    is_wrapper = value.DESCRIPTOR.file.name == "google/protobuf/wrappers.proto"
    return fields["value"] if is_wrapper else fields


def _well_known() -> list[str]:
    """Where the imports are that no registry stores. protoc itself has `google/protobuf`."""
    google_types = Path(str(files("google.type") / "date.proto")).parent
    return [f"-I{Path(__file__).with_name('protos')}", f"-Igoogle/type={google_types}"]


def _protoc(folder: Path, name: str) -> bytes:
    # In a process of its own, because protoc writes its errors straight to standard error.
    with TemporaryDirectory() as scratch:
        output = Path(scratch, "set.pb")
        command = [sys.executable, "-P", "-m", "grpc_tools.protoc", "-I.", "--include_imports"]
        try:
            done = subprocess.run(
                [*command, *_well_known(), f"--descriptor_set_out={output}", f"./{name}"],
                cwd=folder,
                capture_output=True,
                timeout=_COMPILE_TIMEOUT_S,
            )
        except subprocess.TimeoutExpired:
            raise BadInput(f"it does not compile within {_COMPILE_TIMEOUT_S} s") from None
        if done.returncode:
            raise BadInput(f"it does not compile: {done.stderr.decode(errors='replace').strip()}")
        return output.read_bytes()


def _messages(descriptor_set: bytes) -> Messages:
    pool = descriptor_pool.DescriptorPool()
    try:
        found = descriptor_pb2.FileDescriptorSet.FromString(descriptor_set).file
        for file in found:
            pool.Add(file)
    except (DecodeError, TypeError) as error:
        raise BadInput(f"not a descriptor set made with --include_imports ({error})") from None
    if not found or not found[-1].message_type:
        raise BadInput("it defines no message")
    return Messages(pool, found[-1])
