"""Small tables of bench measurements, read whole."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from packwatch.logs.archive import open_archive
from packwatch.logs.header import spelling
from packwatch.logs.known_layouts import sheets_in
from packwatch.logs.layout import Source
from packwatch.logs.sheet import Batch, Head, Sheet
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.input_spec import InputSpec
from packwatch.telemetry.limits import MAX_HELD_BYTES

# Far beyond any reading or count; what is larger is damage, and would overflow the fits.
_LARGEST_NUMBER = 1e13
_NAMES_SHOWN = 12
_TOTALS = {"total", "totals", "grandtotal", "sum", "summe", "average", "mean", "合计", "总计"}


def read_columns(
    path: Path, required: Sequence[str], optional: Sequence[str] = (), *, text: Collection[str] = ()
) -> dict[str, NDArray[Any]]:
    """Read named columns as floats, or as strings for those also listed in `text`.

    Names match whatever their case, spacing and brackets. A required column has a value in every
    row. An optional one is NaN where it is blank, and left out if the file lacks it or it is all
    blank. A spreadsheet's rows of totals at the end are left out. Raises `BadInput`, naming the
    line and the column.
    """
    with open_archive(path) as archive:
        problems = []
        for name in archive.names:
            with archive.open(name) as member:
                for sheet in sheets_in(Source(member, InputSpec())):
                    if isinstance(sheet, BadInput):
                        problems.append(str(sheet))
                        continue
                    found = _find(sheet.head, [*required, *optional])
                    if missing := [name for name in required if name not in found]:
                        shown = ", ".join(map(repr, sheet.head.names[:_NAMES_SHOWN]))
                        problems.insert(0, f"it has no column {', '.join(missing)}; it has {shown}")
                    else:
                        return _read(sheet, found, required, text)
        raise BadInput(problems[0])


def _find(head: Head, wanted: Sequence[str]) -> dict[str, int]:
    found = {}
    for name in wanted:
        matches = [
            column
            for column, (own, unit) in enumerate(zip(head.names, head.units, strict=True))
            if spelling(name) in (spelling(own), spelling(own + unit))
        ]
        if len(matches) > 1:
            raise BadInput(f"it has {len(matches)} columns named {name}; keep one")
        if matches:
            found[name] = matches[0]
            unit = spelling(head.units[matches[0]]).removeprefix("deg")
            if unit and "_" in name and unit not in name.split("_"):
                raise BadInput(f"column {name} is written in {unit}; convert it to the name's unit")
    return found


def _batches(sheet: Sheet, numeric: list[int], textual: list[int]) -> tuple[list[Batch], list[int]]:
    """The whole table, and its lines without the rows of totals at its end."""
    # Such a row is labelled in its first column.
    label = [0] * (0 not in numeric)
    batches, totals, held_bytes = [], set(), 0
    for batch in sheet.batches(numeric, textual + label):
        for broken in batch.broken:
            raise BadInput(f"line {broken.position}: {broken.reason}")
        for line, column, value in batch.garbled:
            if column != 0 or spelling(value) not in _TOTALS:
                name = sheet.head.names[column]
                raise BadInput(f"line {line}: {value[:40]!r} in column {name} is not a number")
            totals.add(line)
        if label:
            ending = zip(
                batch.lines[-len(_TOTALS) :], batch.texts[-1][-len(_TOTALS) :], strict=True
            )
            totals |= {line for line, text in ending if spelling(text) in _TOTALS}
        held_bytes += batch.numbers.nbytes + sum(4 * len("".join(texts)) for texts in batch.texts)
        if held_bytes > MAX_HELD_BYTES:
            raise BadInput(f"it is over the limit of {MAX_HELD_BYTES >> 20} MiB for a bench table")
        batches.append(batch)
    lines = [line for batch in batches for line in batch.lines]
    while len(lines) > 1 and lines[-1] in totals:
        lines.pop()
    return batches, lines


def _read(
    sheet: Sheet, found: dict[str, int], required: Sequence[str], text: Collection[str]
) -> dict[str, NDArray[Any]]:
    numeric = [name for name in found if name not in text]
    textual = [name for name in found if name in text]
    batches, lines = _batches(sheet, [found[n] for n in numeric], [found[n] for n in textual])
    columns: dict[str, NDArray[Any]] = {}
    for index, name in enumerate(numeric):
        columns[name] = np.concatenate([batch.numbers[:, index] for batch in batches])
        if (np.abs(columns[name][: len(lines)]) > _LARGEST_NUMBER).any():
            raise BadInput(f"column {name} has a number too large to be a reading")
    for index, name in enumerate(textual):
        columns[name] = np.array([item.strip() for b in batches for item in b.texts[index]], str)
    columns = {name: values[: len(lines)] for name, values in columns.items()}
    for name, values in list(columns.items()):
        blank = values == "" if name in text else np.isnan(values)
        if name in required and blank.any():
            raise BadInput(f"line {lines[blank.argmax()]}: column {name} has no value")
        if blank.all():
            del columns[name]
    return columns
