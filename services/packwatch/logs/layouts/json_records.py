"""JSON Lines and JSON arrays: record by record, or as a sheet with a column for each key."""

import json
import re
from collections.abc import Iterator
from itertools import islice, starmap
from typing import Any

from packwatch.logs.archive import Truncated
from packwatch.logs.keyed import Keyed, KeyedRow
from packwatch.logs.layout import SNIFFED_CHARS, Layout, Sheets, Source
from packwatch.logs.text import OVERLONG, OVERLONG_REASON, Text
from packwatch.telemetry.block import Rejection
from packwatch.telemetry.errors import Unreadable
from packwatch.telemetry.limits import MAX_RECORD_BYTES
from packwatch.telemetry.nested import flatten, parse_json
from packwatch.telemetry.numbers import is_number

_OPENING = re.compile(r'(?:\s|(?://|#|```).*\n)*+(\[\s*)?\{\s*["}]')
_LINE_OF_JSON = re.compile(r'^\{\s*".*\}\s*$', re.MULTILINE)
# An API's reply, whose records are a list within one object.
_ENVELOPE = re.compile(
    r'\s*\{[^\[\]]*?"(?:data|frames|items|records|results?|rows|samples)"\s*:\s*\[(?=\s*\{)'
)
_BETWEEN = re.compile(r"(?:[\s,\[\]]|(?://|```).*\n)*+")


def is_json(start: str) -> bool:
    return bool(_OPENING.match(start) or _LINE_OF_JSON.search(start))


class JsonRecords(Keyed):
    def __init__(self, text: Text) -> None:
        self._text = text
        start = next(text.pieces())
        opening = _OPENING.match(start)
        lines_of_json = len(list(islice(_LINE_OF_JSON.finditer(start), 2)))
        envelope = _ENVELOPE.match(start[:SNIFFED_CHARS])
        if envelope and "\n" not in envelope[0] and lines_of_json > 1:
            envelope = None
        self._envelope = envelope[0] if envelope else ""
        self._by_line = bool(lines_of_json) and not envelope and not (opening and opening[1])
        super().__init__(text, lambda _: starmap(_fields, self.records()))

    def records(self) -> Iterator[tuple[int, str]]:
        """Each record's text, with the line on which it begins."""
        return self._lines() if self._by_line else self._values()

    def _lines(self) -> Iterator[tuple[int, str]]:
        for line, record in self._text.lines():
            if not record.startswith(("//", "#", "```")):
                yield line, record.removesuffix(",")

    def _values(self) -> Iterator[tuple[int, str]]:
        """The objects of an array, or of a file of indented objects."""
        decode = json.JSONDecoder().raw_decode
        line, held, problem = 1 + self._envelope.count("\n"), "", ""
        pieces = self._text.pieces()
        for number, piece in enumerate(pieces):
            held, at = held + piece, 0 if number else len(self._envelope)
            while True:
                start = gap.end() if (gap := _BETWEEN.match(held, at)) else at
                if self._envelope and "]" in held[at:start]:
                    rest = held[start:] + next(pieces, "")
                    if len(rest) > SNIFFED_CHARS or _ENVELOPE.search(rest):
                        raise Truncated("only the first list of records in a file is read")
                    return
                line, at = line + held.count("\n", at, start), start
                try:
                    _, at = decode(held, start)
                except (ValueError, RecursionError) as error:
                    problem = getattr(error, "msg", "nested too deeply")
                    break
                yield line, held[start:at]
                line += held.count("\n", start, at)
            held = held[at:]
            if len(held) > MAX_RECORD_BYTES:
                break
        if held.strip():
            raise Truncated(
                f"the JSON that begins on line {line} is broken ({problem}) or over the limit of "
                f"{MAX_RECORD_BYTES} bytes for a record"
            )


def _fields(line: int, record: str) -> KeyedRow:
    if record == OVERLONG:
        return Rejection(line, OVERLONG_REASON)
    try:
        value = parse_json(record.encode(errors="replace"))
        if not isinstance(value, dict):
            raise Unreadable("expected a JSON object")
        return line, {name: as_text(item) for name, item in flatten(value).items()}
    except Unreadable as error:
        return Rejection(line, str(error))


def as_text(value: Any) -> str:
    match value:
        case [int() | float() as number, str(unit)] if not is_number(unit):
            return f"{number} {unit}" if is_number(f"{number} {unit}") else str(number)
    return "" if value is None else str(value)


def _sheets(source: Source) -> Sheets:
    if is_json(source.start):
        yield JsonRecords(source.text)


LAYOUT = Layout(sheets=_sheets)
