"""Lines of text in which each value follows its name, as `Cell1: 3.91V` or `cell1=3.91`."""

import re
from collections.abc import Iterator

from packwatch.logs.keyed import Keyed, KeyedRow
from packwatch.logs.layout import Layout, Sheets, Source
from packwatch.logs.text import OVERLONG, OVERLONG_REASON, Text
from packwatch.telemetry.block import Rejection
from packwatch.telemetry.numbers import is_number

_STAMP = (
    r"\d[\d./-]{5,9}[T ]+\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AP]M)?(?:Z| ?[+-]\d\d:?\d\d| UTC)?"
)
_LEADING_TIME = re.compile(rf"[\s\[]*({_STAMP}|\d\d?:\d\d:\d\d(?:[.,]\d+)?|\d+(?:\.\d+)?\b)")
# InfluxDB's line protocol ends in the time, and marks a whole number with an `i`.
_TRAILING_TIME = re.compile(r" (\d{10,19})\s*$")
_NUMBER = r"[-+]?\d++(?:\.\d++|,\d++(?=[ ;|\t°%A-Za-z]|$))?+(?:e[-+]?\d++)?+"
_UNIT = r" ?(?:m?[VA]h?|°?[CF]|%)(?![\w]|\s*\d*\s*[:=])"
_PAIR = re.compile(
    r"(?<![\w.])(?P<name>[^\W\d][\w .#°%/()\[\]-]{0,40}?) *[:=] *"
    rf"(?:\"(?P<quoted>[^\"]*)\"|(?P<value>{_STAMP}|\d\d?:\d\d:\d\d(?:\.\d+)?|\[[^\]]*\]"
    rf"|{_NUMBER}(?:{_UNIT})?(?=i?(?:[\s,;|]|$))|[^\s,;|:=]++(?! *[:=])))"
)
_HEADER = re.compile(r"[^:=,;\t]*+(?:[,;\t][^:=,;\t]*+){3,}")
_LEAST_READINGS = 3


def _is_labelled(top: list[str]) -> bool:
    """Whether many of these lines hold several named numbers. Others may be a logger's remarks."""
    rich = sum(sum(map(is_number, _fields(line).values())) >= _LEAST_READINGS for line in top)
    # Below a row of names, they are a table with a column of notes.
    has_header = bool(top) and bool(_HEADER.fullmatch(top[0]))
    return 3 * rich > len(top) and not has_header


def _rows(text: Text) -> Iterator[KeyedRow]:
    for line, written in text.lines():
        if written == OVERLONG:
            yield Rejection(line, OVERLONG_REASON)
            continue
        fields = _fields(written)
        if any(is_number(value) for name, value in fields.items() if name != "time"):
            yield line, fields


def _fields(line: str) -> dict[str, str]:
    fields, start = {}, 0
    if time := _LEADING_TIME.match(line):
        fields["time"], start = time[1], time.end()
    elif time := _TRAILING_TIME.search(line):
        fields["time"] = time[1]
    for pair in _PAIR.finditer(line, start):
        fields.setdefault(pair["name"].strip(), pair["quoted"] or pair["value"] or "")
    return fields


def _sheets(source: Source) -> Sheets:
    if source.spec.header is None and _is_labelled(source.top):
        yield Keyed(source.text, _rows)


LAYOUT = Layout(sheets=_sheets)
