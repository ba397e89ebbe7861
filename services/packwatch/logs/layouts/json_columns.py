"""One JSON object with a list for each column, as pandas and many APIs write a table."""

import re
from collections.abc import Iterator
from typing import Any

from pydantic_core import from_json

from packwatch.logs.keyed import Keyed, KeyedRow
from packwatch.logs.layout import Layout, Sheets, Source
from packwatch.logs.layouts.json_records import as_text, is_json
from packwatch.logs.names import words
from packwatch.logs.text import Text
from packwatch.telemetry.limits import MAX_JSON_TABLE_BYTES, MAX_NESTING, MAX_REQUEST_CONTAINERS

_REMARK = re.compile(r"^(?://|#|```).*", re.MULTILINE)
_TIME = re.compile(r"\b(time\w*|date\w*|epoch|ts|t|index)\b(?! [0-9])")
# A list of times, pandas's own layouts, or a list longer than any frame's.
_OPENING = re.compile(
    r'"(?:[^"]{0,30}(?:time|date|epoch)[^"]{0,30}|ts?|时间)"\s*:\s*(?:\[\s*["0-9]|\{\s*"0")|'
    r'"columns"\s*:\s*\[\s*"|"\s*:\s*(?:\{\s*"0"|\[(?:[^][{},]*+,){4096})',
    re.IGNORECASE,
)


def _table(text: Text) -> Keyed | None:
    """The table, if the text is one. It must be held whole, so its size is limited."""
    if not _OPENING.search(next(text.pieces())):
        return None
    whole = ""
    for piece in text.pieces():
        if len(whole := whole + piece) > MAX_JSON_TABLE_BYTES:
            return None
    if whole.count("[") + whole.count("{") > MAX_REQUEST_CONTAINERS:
        return None
    try:
        fields = dict(_leaves(from_json(_REMARK.sub("", whole)), "", 0))
    except ValueError:
        return None
    lists = {name: values for name, values in fields.items() if isinstance(values, list)}
    count = max((len(lists[name]) for name in lists if _TIME.search(words(name))), default=0)
    if not count:
        return None
    for name, values in lists.items():
        if len(values) != count and all(isinstance(v, list) and len(v) == count for v in values):
            del fields[name]  # a list for each cell
            fields |= {f"{name}.{number}": own for number, own in enumerate(values, 1)}

    def rows(_: Text) -> Iterator[KeyedRow]:
        for row in range(count):
            yield row + 1, {name: _field(value, row) for name, value in fields.items()}

    return Keyed(text, rows)


def _field(value: Any, row: int) -> str:
    """What is no list holds for every row."""
    return as_text(_at(value, row) if isinstance(value, list) else value)


def _leaves(value: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    match value:
        case {"columns": [*names], "data": [[*_], *_] as rows}:
            if "index" in value:
                yield "index", value["index"]
            for column, own in enumerate(names):
                yield str(own), [_at(row, column) for row in rows]
        case {"0": _} if name:
            yield name, list(value.values())
        case dict() if depth < MAX_NESTING:
            for key, item in value.items():
                # A wrapper such as `data` is no part of a column's name.
                inner = key if name in ("", "data", "result", "values") else f"{name}.{key}"
                yield from _leaves(item, inner, depth + 1)
        case _:
            yield name, value


def _at(row: Any, column: int) -> Any:
    return row[column] if isinstance(row, list) and column < len(row) else None


def _sheets(source: Source) -> Sheets:
    if is_json(source.start) and (table := _table(source.text)):
        yield table


LAYOUT = Layout(sheets=_sheets)
