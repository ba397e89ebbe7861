"""Logs whose every row names its own fields, seen as a sheet with a column for each name."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from packwatch.logs.archive import Truncated
from packwatch.logs.sheet import SAMPLE_ROWS, Batch, Head, Sheet, in_batches
from packwatch.logs.text import Text
from packwatch.telemetry.block import Rejection
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.limits import MAX_COLUMNS
from packwatch.telemetry.numbers import decimal_mark, unit_beside

KeyedRow = tuple[int, dict[str, str]] | Rejection  # its line, and its fields


class Keyed(Sheet):
    """`rows` reads the text from its top. The names are those of the first rows."""

    def __init__(self, text: Text, rows: Callable[[Text], Iterator[KeyedRow]]) -> None:
        self._text, self._rows = text, rows
        top: list[KeyedRow] = []
        try:
            top.extend(islice(rows(text), SAMPLE_ROWS))
        except Truncated:
            if not top:
                raise
        good = [row[1] for row in top if not isinstance(row, Rejection)]
        names = list(dict.fromkeys(name for fields in good for name in fields))
        if not names:
            problems = (f"line {r.position}: {r.reason}" for r in top if isinstance(r, Rejection))
            raise BadInput(next(problems, "it has no rows of data"))
        if len(names) > MAX_COLUMNS:
            raise BadInput(f"it has more keys than the limit of {MAX_COLUMNS}")
        sample = [[fields.get(name, "") for name in names] for fields in good]
        decimal = decimal_mark({field for fields in sample for field in fields})
        self.head = Head(names, list(map(unit_beside, sample[0])), sample, decimal=decimal)

    def assumptions(self) -> list[str]:
        return self._text.assumptions()

    def batches(self, numeric: Sequence[int], textual: Sequence[int]) -> Iterator[Batch]:
        names = self.head.names
        rows = (
            row if isinstance(row, Rejection) else (row[0], [row[1].get(n, "") for n in names])
            for row in self._rows(self._text)
        )
        return in_batches(rows, self.head, numeric, textual)
