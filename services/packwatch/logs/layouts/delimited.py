"""CSV and its kin: Arrow parses the long, tidy stretches, and the `csv` module the others."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from statistics import median

import numpy as np

from packwatch.logs.archive import Truncated
from packwatch.logs.header import TOP_ROWS, find_head
from packwatch.logs.layout import Layout
from packwatch.logs.sheet import Batch, Row, Sheet, in_batches
from packwatch.logs.text import OVERLONG, OVERLONG_REASON, Text, count_lines
from packwatch.telemetry.block import Rejection
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.numbers import BLANKS

_DELIMITERS = "\t;,| "
# A quote that is not closed within this many lines is a stray one.
_QUOTED_LINES = 8
_LINES_SNIFFED = 120
# Less text than this is parsed in a fraction of the time that Arrow takes to import.
WORTH_ARROW_CHARS = 1 << 16
_ARROW_BLANKS = [spelt for blank in BLANKS for spelt in (blank, blank.upper(), blank.title())]


class Delimited(Sheet):
    def __init__(self, text: Text, header_line: int | None) -> None:
        self._text = text
        lines: list[str] = []
        try:
            for _, run in text.runs():
                lines += run.split("\n", TOP_ROWS)[:-1]
                if len(lines) >= TOP_ROWS:
                    break
        except Truncated:
            if not lines:
                raise
        if OVERLONG in lines[:1]:
            raise BadInput(f"line 1: {OVERLONG_REASON}")
        self._delimiter = _delimiter([line for line in lines if line.strip()][:_LINES_SNIFFED])
        top = [row for row in self._rows(1, lines[:TOP_ROWS]) if not isinstance(row, Rejection)]
        self.head = find_head(top, header_line)
        data = [fields for line, fields in top if line >= self.head.first_line and any(fields)]
        self._width = Counter(map(len, data)).most_common(1)[0][0]
        self._check_commas(data)

    def assumptions(self) -> list[str]:
        return self._text.assumptions()

    def batches(self, numeric: Sequence[int], textual: Sequence[int]) -> Iterator[Batch]:
        filler = f"{self._delimiter} \t\n"
        for line, run in self._data_runs():
            # A spreadsheet may leave a million empty rows behind its last.
            end = run.find("\n", len(run.rstrip(filler))) + 1
            if not (run := run[:end]).strip(filler):
                continue
            if batch := self._tidy_batch(line, run, numeric, textual):
                yield batch
            else:
                rows = map(self._without_cut_field, self._rows(line, run.split("\n")[:-1]))
                yield from in_batches(rows, self.head, numeric, textual)

    def _check_commas(self, data: list[list[str]]) -> None:
        """Decimal commas between comma-separated fields would shift every column unnoticed."""
        spare = [sum(map(bool, fields[len(self.head.names) :])) for fields in data]
        fractions = any(re.fullmatch(r"-?\d+\.\d+", field) for row in data for field in row)
        if self._delimiter == "," and not fractions and 2 * np.count_nonzero(spare) > len(spare):
            raise BadInput(
                f"its rows have {self._width} fields under {len(self.head.names)} names, as when "
                "decimal commas are not quoted; save it with semicolons or with decimal points"
            )

    def _data_runs(self) -> Iterator[tuple[int, str]]:
        """Runs of lines below the header, none of which ends inside a quoted field."""
        held, start = "", self.head.first_line
        for line, run in self._text.runs():
            if line < start:
                run = "".join(run.split("\n", start - line)[start - line :])
            run, held = held + run, ""
            if '"' in run and run.count('"') % 2:
                last = run.rsplit("\n", _QUOTED_LINES + 1)[1:]
                opened = [i for i, text in enumerate(last) if text.count('"') % 2]
                held = "\n".join(last[opened[-1] :]) if opened else ""
            if run := run.removesuffix(held):
                yield start, run
                start += count_lines(run)
        if held:
            yield start, held

    def _tidy_batch(
        self, line: int, run: str, numeric: Sequence[int], textual: Sequence[int]
    ) -> Batch | None:
        """The run as one batch, if each line is a full row and each number is plainly written."""
        if len(run) < WORTH_ARROW_CHARS or self._delimiter == " " or set(numeric) & set(textual):
            return None
        import pyarrow as pa
        from pyarrow import csv as arrow_csv

        from packwatch.logs.arrow import as_floats

        types = {str(i): pa.float64() for i in numeric} | {str(i): pa.string() for i in textual}
        data = run.encode(errors="replace")
        names = [str(i) for i in range(self._width)]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(
                    use_threads=False, block_size=len(data) + 1, column_names=names
                ),
                arrow_csv.ParseOptions(delimiter=self._delimiter),
                arrow_csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=_ARROW_BLANKS,
                    decimal_point=self.head.decimal,
                ),
            )
        except pa.ArrowException:
            return None
        if len(table) != count_lines(run):
            return None
        numbers = np.empty((len(numeric), len(table)))
        for into, column in zip(numbers, numeric, strict=True):
            into[:] = as_floats(table[str(column)])
        texts = [table[str(column)].to_pylist() for column in textual]
        if np.isinf(numbers).any() or (numeric and np.isnan(numbers).all(axis=0).any()):
            return None
        return Batch(list(range(line, line + len(table))), numbers.T, texts)

    def _rows(self, first_line: int, lines: list[str]) -> Iterator[Row | Rejection]:
        numbered = enumerate(lines)
        for index, text in numbered:
            if not text:
                continue
            if text == OVERLONG:
                yield Rejection(first_line + index, OVERLONG_REASON)
                continue
            if text.count('"') % 2:
                more = self._continuation(text, lines[index + 1 : index + _QUOTED_LINES])
                text = "\n".join([text, *(line for _, line in islice(numbered, more))])
                text = text if more else text.replace('"', "")
            yield first_line + index, _split(text, self._delimiter)

    def _continuation(self, opened: str, following: list[str]) -> int:
        """How many of the following lines belong to a quoted field; 0 if the quote is stray."""
        for count, text in enumerate(following, 1):
            if text.count('"') % 2:
                inside = "".join([opened.rpartition('"')[2], *following[: count - 1]])
                inside += text.partition('"')[0]
                swallows_a_row = inside.count(self._delimiter) >= max(
                    text.count(self._delimiter), 3
                )
                return 0 if swallows_a_row else count
        return 0

    @cached_property
    def _usual_lengths(self) -> list[float]:
        columns = map(self.head.texts, range(len(self.head.names)))
        return [median(map(len, texts or [""])) for texts in columns]

    def _without_cut_field(self, row: Row | Rejection) -> Row | Rejection:
        """A row that ends early may end within a number, and `3.` is not the `3.912` it was."""
        if isinstance(row, Rejection) or len(row[1]) >= min(self._width, len(self.head.names)):
            return row
        line, fields = row
        if len(fields) > 1 and len(fields[-1].strip()) < self._usual_lengths[len(fields) - 1]:
            return line, fields[:-1]
        return row


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        with suppress(csv.Error):
            return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    return line.split(None if delimiter == " " else delimiter)


def _delimiter(lines: list[str]) -> str:
    """The mark that splits most lines alike, the header among them.

    Decimal commas and lists within a field split the data but not the names, so a mark counts
    only if it also splits a line of words into about as many fields.
    """
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        return declared[1]

    def merit(delimiter: str) -> tuple[bool, bool, bool]:
        rows = [_split(line, delimiter) for line in lines]
        width, count = Counter(map(len, reversed(rows))).most_common(1)[0]
        names = any(
            2 * len(row) > width and 2 * sum(map(_is_word, row)) > len(row) > 1 for row in rows
        )
        splits = width > 1 and delimiter != " "
        return splits and names, splits and 2 * count > len(rows), width > 1 and names

    best = max(_DELIMITERS, key=merit) if lines else ","
    return best if lines and any(merit(best)) else ","


def _is_word(field: str) -> bool:
    return field.lstrip(' "')[:1].isalpha()


LAYOUT = Layout(sheets=lambda source: [Delimited(source.text, source.spec.header)])
