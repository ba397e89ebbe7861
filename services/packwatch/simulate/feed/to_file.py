"""Frames to a CSV or JSON Lines file, or to standard output."""

import csv
import gzip
import math
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractContextManager, asynccontextmanager, nullcontext
from pathlib import Path
from typing import TextIO

from packwatch.simulate.feed.pacing import Send
from packwatch.simulate.feed.rows import Row
from packwatch.telemetry.errors import BadInput

STANDARD_OUTPUT = Path("-")


@asynccontextmanager
async def to_file(path: Path) -> AsyncIterator[Send]:
    """The name gives the format: `.csv`, `.jsonl` or `.ndjson`, with or without `.gz`."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if path != STANDARD_OUTPUT and suffix not in (".csv", ".jsonl", ".ndjson"):
        raise BadInput(f"cannot tell the format of {path}: end its name in .csv or .jsonl")
    with _open(path) as stream:
        write = _CsvWriter(stream).write if suffix == ".csv" else _json_writer(stream)

        async def send(rows: list[Row]) -> None:
            for row in rows:
                write(row)
            stream.flush()

        yield send


def _open(path: Path) -> AbstractContextManager[TextIO]:
    if path == STANDARD_OUTPUT:
        return nullcontext(sys.stdout)
    try:
        if path.suffix.lower() == ".gz":
            return gzip.open(path, "wt", compresslevel=3, encoding="utf-8", newline="")
        return path.open("w", encoding="utf-8", newline="")
    except OSError as error:
        raise BadInput(f"cannot write {path}: {error.strerror}") from None


def _json_writer(stream: TextIO) -> Callable[[Row], object]:
    return lambda row: stream.write(row.as_json().decode() + "\n")


class _CsvWriter:
    """The first frame sets the columns."""

    def __init__(self, stream: TextIO) -> None:
        self._writer = csv.writer(stream, lineterminator="\n")
        self._shape: tuple[int, int, bool, bool] | None = None

    def write(self, row: Row) -> None:
        shape = len(row.cells_v), len(row.temps_c), any(row.labels), row.pack_v is None
        if self._shape is None:
            self._shape = shape
            self._writer.writerow(_header(row))
        if shape != self._shape:
            raise BadInput(
                f"pack {row.pack_id} at {row.timestamp} does not fit the columns of the first "
                "frame; write .jsonl, which takes frames of any shape"
            )
        voltages = row.extremes.values() or row.cells_v
        readings = (row.current_a, row.soc_percent, *voltages, *row.temps_c)
        labels = row.labels if any(row.labels) else ()
        values = ("" if math.isnan(value) else value for value in readings)
        self._writer.writerow([row.pack_id, row.timestamp, *values, *labels])


def _header(row: Row) -> list[str]:
    return [
        *("pack_id", "timestamp", "current_a", "soc_percent"),
        *(row.extremes or (f"cell_{number}_v" for number in range(1, len(row.cells_v) + 1))),
        *(f"temp_{number}_c" for number in range(1, len(row.temps_c) + 1)),
        *(row.labels._fields if any(row.labels) else ()),
    ]
