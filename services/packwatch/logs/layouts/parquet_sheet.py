"""Parquet files as sheets."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from packwatch.logs.archive import Member
from packwatch.logs.arrow import as_floats
from packwatch.logs.sheet import SAMPLE_ROWS, Batch, Head, Sheet
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.limits import MAX_COLUMNS
from packwatch.telemetry.numbers import read_number
from packwatch.telemetry.readings import Floats

_BUFFER_BYTES = 1 << 16


class Parquet(Sheet):
    """Its lines are its rows, counted from 1. Members of a struct are named `outer.inner`."""

    def __init__(self, member: Member) -> None:
        with _arrow_errors():
            self._file = parquet.ParquetFile(
                member.stream, buffer_size=_BUFFER_BYTES, pre_buffer=False
            )
            if self._file.metadata.num_columns > MAX_COLUMNS:
                raise BadInput(f"it has more columns than the limit of {MAX_COLUMNS}")
            top = next(self._tables(SAMPLE_ROWS), None)
            if not top:
                raise BadInput("it has no rows of data")
            sample = [list(row) for row in zip(*map(_texts, top.columns), strict=True)]
        self.head = Head(top.column_names, [""] * top.num_columns, sample)

    def batches(self, numeric: Sequence[int], textual: Sequence[int]) -> Iterator[Batch]:
        line = 1
        with _arrow_errors():
            for table in self._tables(self.head.batch_rows()):
                numbers = np.array([_numbers(table.column(i)) for i in numeric], np.float64)
                yield Batch(
                    list(range(line, line + len(table))),
                    numbers.reshape(len(numeric), len(table)).T,
                    [_texts(table.column(i)) for i in textual],
                )
                line += len(table)

    def _tables(self, rows: int) -> Iterator[pa.Table]:
        for batch in self._file.iter_batches(rows, use_threads=False):
            table = pa.Table.from_batches([batch])
            while any(map(pa.types.is_struct, table.schema.types)):
                table = table.flatten()
            yield table


@contextmanager
def _arrow_errors() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, UnicodeDecodeError, OverflowError) as error:
        raise BadInput(f"it is not a readable Parquet file ({error})") from None


def _numbers(column: pa.ChunkedArray) -> Floats:
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return as_floats(column.cast(pa.float64(), safe=False))
    return np.array([read_number(text) for text in _texts(column)], np.float64)


def _texts(column: pa.ChunkedArray) -> list[str]:
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp("us", column.type.tz), safe=False)
    values = column.to_pylist()
    if pa.types.is_binary(column.type):
        values = [value and value.decode(errors="replace") for value in values]
    return ["" if value is None else str(value) for value in values]
