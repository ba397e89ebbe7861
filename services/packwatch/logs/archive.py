"""Opening a file: unpacking it within limits, and telling its kind from its first bytes."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from tempfile import TemporaryFile
from typing import IO, Any, Literal

from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.limits import (
    MAX_ARCHIVE_MEMBERS,
    MAX_UNPACKED_BYTES,
    MAX_UNPACKED_RATIO,
)

_ZIP = b"PK\x03\x04"
_PIECE_BYTES = 1 << 20
# Small files are exempt from the ratio: a short log of constant readings packs to almost nothing.
_ALWAYS_UNPACKED_BYTES = 32 << 20
_MAX_LAYERS = 2
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as plain xlsx or CSV",
    b"7z\xbc\xaf": "a 7z archive; unpack it first",
    b"Rar!": "a RAR archive; unpack it first",
    b"\x28\xb5\x2f\xfd": "packed with Zstandard; unpack it first",
    b"%PDF": "a PDF, not a table",
}
_EXTENSIONS = re.compile(r"(\.([a-z][a-z0-9]{1,6}))+$", re.IGNORECASE)
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)


class Truncated(BadInput):
    """The packed data ends early or is damaged. What came before it is good."""


@dataclass(frozen=True, slots=True)
class Member:
    """One file's content, which can be read any number of times."""

    name: str
    kind: Literal["text", "workbook", "parquet"]
    stream: IO[bytes]
    most_bytes: int

    def pieces(self) -> Iterator[bytes]:
        """The unpacked bytes from the start. Raises `Truncated`, or `BadInput` over the limit."""
        self.stream.seek(0)
        yield from _pieces(self.stream, self.most_bytes)


def stem(name: str) -> str:
    """A file's name without its extensions: `log_4.10.csv.gz` gives `log_4.10`."""
    base = PurePosixPath(name).name
    return _EXTENSIONS.sub("", base) or base


class Archive:
    """A file on disk: one member, or those of a zip."""

    def __init__(self, file: IO[bytes], name: str, stack: ExitStack) -> None:
        self._file, self._name = file, name
        self._size = file.seek(0, io.SEEK_END)
        allowed = max(self._size * MAX_UNPACKED_RATIO, _ALWAYS_UNPACKED_BYTES)
        self._most_bytes = min(allowed, MAX_UNPACKED_BYTES)
        self._zip: zipfile.ZipFile | None = None
        self.names = [name]
        if _magic(file).startswith(_ZIP) and not _is_workbook(file, self._most_bytes):
            self._zip = stack.enter_context(zipfile.ZipFile(file))
            self.names = sorted(filter(_is_content, self._zip.namelist()), key=_counting_order)
            if not self.names:
                raise BadInput("the zip archive holds no files")

    def fraction(self) -> float:
        """How far reading has come, from 0 to 1."""
        return min(self._file.tell() / max(self._size, 1), 1.0)

    @contextmanager
    def open(self, name: str) -> Iterator[Member]:
        with ExitStack() as stack:
            stream = self._file
            if self._zip:
                if self._zip.getinfo(name).flag_bits & 1:
                    raise BadInput("the zip archive has a password; unpack it first")
                stream = stack.enter_context(self._zip.open(name))
            for _ in range(_MAX_LAYERS):
                magic = _magic(stream)
                for mark, unpack in _UNPACKERS.items():
                    if magic.startswith(mark):
                        stream = stack.enter_context(unpack(stream))
            yield self._member(name, stream, stack)

    def _member(self, name: str, stream: IO[bytes], stack: ExitStack) -> Member:
        magic = _magic(stream)
        for mark, what in _NOT_READ.items():
            if magic.startswith(mark):
                raise BadInput(f"it is {what}")
        if magic[257:262] == b"ustar":
            raise BadInput("it is a tar archive; unpack it first")
        if not magic.startswith((_ZIP, b"PAR1", *_UNPACKERS)):
            return Member(name, "text", stream, self._most_bytes)
        if stream is not self._file:
            # These kinds are read from their end, which a packed stream cannot do quickly.
            stream = stack.enter_context(_on_disk(_pieces(stream, self._most_bytes)))
        if magic.startswith(b"PAR1"):
            return Member(name, "parquet", stream, self._most_bytes)
        if magic.startswith(_ZIP) and _is_workbook(stream, self._most_bytes):
            return Member(name, "workbook", stream, self._most_bytes)
        raise BadInput("it holds archives within archives; unpack the outer one first")


@contextmanager
def open_archive(path: Path) -> Iterator[Archive]:
    """Open a file or a pipe. Whatever is wrong with it is raised as `BadInput` with its path."""
    try:
        with ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(path.open("rb"))
            if not file.seekable():
                file = stack.enter_context(_on_disk(_pieces(file, MAX_UNPACKED_BYTES)))
            yield Archive(file, path.name, stack)
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None
    except DAMAGE as error:
        reason = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise BadInput(f"cannot read {path}: {reason}") from None


@contextmanager
def _on_disk(pieces: Iterator[bytes]) -> Iterator[IO[bytes]]:
    with TemporaryFile() as copy:
        copy.writelines(pieces)
        yield copy


def _magic(stream: IO[bytes]) -> bytes:
    stream.seek(0)
    magic = stream.read(512)
    stream.seek(0)
    return magic


def _counting_order(name: str) -> str:
    """So that `day2` comes before `day10`."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name)


def _is_content(name: str) -> bool:
    hidden = any(part.startswith((".", "__MACOSX", "~$")) for part in PurePosixPath(name).parts)
    return not hidden and not name.endswith("/")


def _is_workbook(stream: IO[bytes], most_bytes: int) -> bool:
    """Whether a zip is an xlsx file. Raises `BadInput` if it is over a limit, whichever it is."""
    with zipfile.ZipFile(stream) as archive:
        entries = archive.infolist()
    if len(entries) > MAX_ARCHIVE_MEMBERS:
        raise BadInput(f"it holds {len(entries)} files, over the limit of {MAX_ARCHIVE_MEMBERS}")
    if sum(entry.file_size for entry in entries) > most_bytes:
        raise _too_large(most_bytes)
    return any(entry.filename == "xl/workbook.xml" for entry in entries)


def _pieces(stream: IO[bytes], most_bytes: int) -> Iterator[bytes]:
    # `read1` hands over all that lies before a damaged spot, which `read` would drop.
    read = getattr(stream, "read1", stream.read)
    total, piece = 0, bytearray()
    try:
        while more := read(_PIECE_BYTES - len(piece)):
            piece += more
            total += len(more)
            if total > most_bytes:
                raise _too_large(most_bytes)
            if len(piece) >= _PIECE_BYTES:
                yield bytes(piece)
                piece.clear()
    except DAMAGE as error:
        yield bytes(piece)
        raise Truncated(f"the file is damaged or cut short ({error})") from None
    yield bytes(piece)


def _too_large(most_bytes: int) -> BadInput:
    return BadInput(
        f"it unpacks to more than {most_bytes >> 20} MiB, the limit for a file of its size; "
        "if it is a real log, unpack it first"
    )
