"""The sheet: a table of any file kind, as named columns and batches of rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from packwatch.logs.archive import Truncated
from packwatch.telemetry.block import Rejection
from packwatch.telemetry.numbers import read_number
from packwatch.telemetry.readings import Floats

SAMPLE_ROWS = 200
# In a log of changes, the reading that ends the one before it and puts none in its place.
CEASED = 1e30
_BATCH_CHARS = 1 << 20

Item = TypeVar("Item")
Row = tuple[int, list[str]]  # its line, and its fields


@dataclass(frozen=True, slots=True)
class Head:
    """What the top of a table shows."""

    names: list[str]
    units: list[str]  # from a row of units or typed beside the numbers; in lower case, maybe empty
    sample: list[list[str]]  # the first rows of data, each as long as `names`
    first_line: int = 1  # where the data begins
    decimal: str = "."
    named: bool = True  # False when there is no header, and the names are "column 1" and so on
    first_signal: int | None = None  # where a row holds one signal, the first of their columns
    by_signal: bool = False  # all rows of one signal come before those of the next
    on_change: bool = False  # a signal has a row only when it changes
    _known: dict[str, float | None] = field(default_factory=dict)  # each spelling is read once

    def batch_rows(self) -> int:
        """How many rows to hold at once, given that a field may hold a whole list."""
        row_chars = max(sum(map(len, row)) for row in self.sample) + 2 * len(self.names)
        return max(_BATCH_CHARS // row_chars, 1)

    def texts(self, column: int) -> list[str]:
        """The column's sample, without its empty fields."""
        return [text for row in self.sample if (text := row[column].strip())]

    def numbers(self, column: int, rows: int = SAMPLE_ROWS) -> Floats:
        """The column's sample, NaN where it holds no number."""
        texts = [row[column] for row in self.sample[:rows]]
        for text in set(texts).difference(self._known):
            self._known[text] = read_number(text, self.decimal)
        return np.array(list(map(self._known.__getitem__, texts)), np.float64)


@dataclass(frozen=True, slots=True)
class Batch:
    """The columns that were asked for, of some rows."""

    lines: list[int]
    numbers: Floats  # (rows, numeric columns), NaN where there is no number
    texts: list[list[str]]  # one list for each text column
    broken: list[Rejection] = field(default_factory=list)  # lines that are no row at all
    garbled: list[tuple[int, int, str]] = field(default_factory=list)  # line, column, text


class Sheet(ABC):
    head: Head
    title: str | None = None  # where a file may hold several

    @abstractmethod
    def batches(self, numeric: Sequence[int], textual: Sequence[int]) -> Iterator[Batch]:
        """Read these columns from the top, in bounded memory. One reading at a time."""

    def assumptions(self) -> list[str]:
        return []


def is_filler(fields: list[str], names: list[str]) -> bool:
    """Whether a row is empty, a Markdown fence, or the header again as in logs joined together."""
    if fields and fields[0].strip() == names[0]:
        return [name.strip() for name in fields[:3]] == names[:3]
    return not any(map(str.strip, fields)) or fields[0].startswith("```")


def to_batch(
    rows: Sequence[Row], numeric: Sequence[int], textual: Sequence[int], decimal: str = "."
) -> Batch:
    """Pick columns out of rows of text. Rows that are too short are padded in place."""
    width = max([*numeric, *textual]) + 1
    for _, fields in rows:
        fields.extend([""] * (width - len(fields)))
    lines = [line for line, _ in rows]
    texts = [[fields[column] for _, fields in rows] for column in textual]
    written = [fields[column] for _, fields in rows for column in numeric]
    # Readings repeat, so each spelling is read once.
    known = {text: read_number(text, decimal) for text in set(written)}
    garbled = []
    if None in known.values():
        garbled = [
            (line, column, fields[column])
            for line, fields in rows
            for column in numeric
            if known[fields[column]] is None
        ]
    values = {text: math.nan if number is None else number for text, number in known.items()}
    numbers = np.fromiter(map(values.__getitem__, written), np.float64, len(written))
    return Batch(lines, numbers.reshape(len(rows), len(numeric)), texts, [], garbled)


def in_runs(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    """Lists of up to `size` items. Those before a damaged spot come before `Truncated` does."""
    run: list[Item] = []
    try:
        for item in items:
            run.append(item)
            if len(run) == size:
                yield run
                run = []
    except Truncated:
        yield run
        raise
    if run:
        yield run


def in_batches(
    rows: Iterable[Row | Rejection], head: Head, numeric: Sequence[int], textual: Sequence[int]
) -> Iterator[Batch]:
    """Turn a stream of rows of text into batches."""
    for some in in_runs(rows, head.batch_rows()):
        good = [
            row
            for row in some
            if not isinstance(row, Rejection)
            and row[0] >= head.first_line
            and not is_filler(row[1], head.names)
        ]
        batch = to_batch(good, numeric, textual, head.decimal)
        batch.broken.extend(row for row in some if isinstance(row, Rejection))
        yield batch
