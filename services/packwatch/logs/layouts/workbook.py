"""The worksheets of an xlsx file, streamed."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from functools import partial
from itertools import islice
from typing import Any

from packwatch.logs.archive import Member
from packwatch.logs.header import TOP_ROWS, find_head
from packwatch.logs.layout import Layout, Sheets, Source
from packwatch.logs.sheet import Batch, Row, Sheet, in_batches
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.limits import MAX_HELD_BYTES, MAX_SHEET_ROWS, MAX_STYLE_TAGS

_PARSED_WHOLE = (
    "xl/styles.xml",
    "xl/workbook.xml",
    "xl/_rels/workbook.xml.rels",
    "[Content_Types].xml",
)


class Worksheet(Sheet):
    def __init__(self, cells: Any, header_line: int | None, among_others: bool) -> None:
        # Many writers state the sheet's size wrongly.
        cells.reset_dimensions()
        self._cells = cells
        self.title = cells.title if among_others else None
        self.head = find_head(list(islice(self._rows(), TOP_ROWS)), header_line)

    def batches(self, numeric: Sequence[int], textual: Sequence[int]) -> Iterator[Batch]:
        return in_batches(self._rows(len(self.head.names)), self.head, numeric, textual)

    def _rows(self, width: int | None = None) -> Iterator[Row]:
        """Those that hold anything. openpyxl makes up an empty row for each one that is skipped."""
        with _workbook_errors():
            for line, values in enumerate(self._cells.iter_rows(values_only=True), 1):
                if line > MAX_SHEET_ROWS:
                    raise BadInput(f"it has a cell beyond row {MAX_SHEET_ROWS}, a sheet's last")
                if values:
                    yield line, list(map(_text, values[:width]))


def _worksheets(member: Member, wanted: str | None) -> list[Any]:
    """The workbook's sheets of cells, or the one named."""
    import openpyxl  # slow to import, and most logs are text

    with zipfile.ZipFile(member.stream) as archive:
        held = (part for part in archive.infolist() if "worksheets/" not in part.filename)
        if sum(part.file_size for part in held) > MAX_HELD_BYTES:
            raise BadInput(
                f"its text and styles are over the limit of {MAX_HELD_BYTES >> 20} MiB; "
                "save it as CSV"
            )
        for part in archive.infolist():
            _check_tags(archive, part)
    with _workbook_errors(), warnings.catch_warnings(action="ignore"):
        sheets = openpyxl.load_workbook(
            member.stream, read_only=True, data_only=True, keep_links=False
        ).worksheets
    chosen = [sheet for sheet in sheets if wanted is None or sheet.title.lower() == wanted.lower()]
    if not chosen:
        titles = ", ".join(repr(sheet.title) for sheet in sheets)
        raise BadInput(f"it has no sheet {wanted!r}, only {titles}")
    return chosen


def _check_tags(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> None:
    """openpyxl makes an object of each tag in these parts, before it reads any cell."""
    most = MAX_STYLE_TAGS
    if "sharedstrings" in part.filename.lower():
        most += 4 * part.compress_size  # texts that differ do not pack to less
    elif part.filename not in _PARSED_WHOLE:
        return
    with archive.open(part) as content:
        tags = sum(piece.count(b"<") for piece in iter(partial(content.read, 1 << 20), b""))
    if tags > most:
        raise BadInput(f"its {part.filename} is over the limit of {most} XML tags; save it as CSV")


@contextmanager
def _workbook_errors() -> Iterator[None]:
    try:
        yield
    except BadInput:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise BadInput(f"it is not a readable xlsx file ({error})") from None


def _text(value: object) -> str:
    if isinstance(value, float):
        # An exponent keeps 1.234 from being taken for a thousand beside text with decimal commas.
        return f"{value!r}e0" if round(value, 3) == value != round(value, 2) else repr(value)
    if isinstance(value, datetime | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return repr(value.total_seconds())
    return "" if value is None else str(value)


def _sheets(source: Source) -> Sheets:
    if source.member.kind != "workbook":
        return
    found = _worksheets(source.member, source.spec.sheet)
    for cells in found:
        try:
            yield Worksheet(cells, source.spec.header, among_others=len(found) > 1)
        except BadInput as error:
            yield BadInput(f"sheet {cells.title!r}: {error}")


LAYOUT = Layout(sheets=_sheets)
