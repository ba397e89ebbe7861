"""Finding the column names among the titles, notes and units at the top of a table."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from packwatch.logs.sheet import SAMPLE_ROWS, Head, Row, is_filler
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.limits import MAX_COLUMNS
from packwatch.telemetry.numbers import BLANKS, decimal_mark, is_number, unit_beside

# How many rows to hand to `find_head`: the sample, and room for titles above it.
TOP_ROWS = SAMPLE_ROWS + 100

_DATE_OR_TIME = re.compile(r"\d:\d\d|\d{1,4}[-/.年]\d{1,2}[-/.月]\d")
_LIST = re.compile(r"[^a-zA-Z]*?\d[,;|_ ~#] ?\d[\d.]*[,;|_ ~#]")
_UNIT = re.compile(
    r"[(\[]?([mk]?(?:v|ah?|wh?|ohms?|ω|s)|°?[cfk]|deg ?[cf]|%|h|min|sec|volts?|amps?|-)[)\]]?"
)
_ROWS_JUDGED = 20


def spelling(name: str) -> str:
    """A name without case, spaces and punctuation, so that `Cell 1 (V)` equals `cell_1_v`."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]+", "", name.replace("%", "percent").replace("ω", "ohm"))


def find_head(top: Sequence[Row], header_line: int | None = None) -> Head:
    """Split the first rows of a table into names, units and a sample of the data."""
    rows = [(line, fields) for line, fields in top if any(map(str.strip, fields))]
    if not rows:
        raise BadInput("it is empty")
    if max(len(fields) for _, fields in rows) > MAX_COLUMNS:
        raise BadInput(f"it has more columns than the limit of {MAX_COLUMNS}")
    filled = sorted(_filled(fields) for _, fields in rows[-SAMPLE_ROWS:])
    # Not quite the fullest, which may be two rows that have run together.
    usual = filled[-1 - len(filled) // 15]
    if header_line is None:
        start = _data_start(rows, usual)
        header = _header_among(rows[:start], _filled(rows[start][1]) if start < len(rows) else 0)
    else:
        header = next((row for row in rows if row[0] == header_line), None)
        if header_line and header is None:
            raise BadInput(f"[input] header = {header_line}, but that line holds no names")
        start = sum(line <= header_line for line, _ in rows)
        start += start < len(rows) and _is_units(rows[start][1])

    data = rows[start:]
    names = [name.strip() for name in header[1]] if header else []
    if names:
        names[0] = names[0].lstrip("#% ") or names[0]
    width = len(names) or Counter(len(fields) for _, fields in data).most_common(1)[0][0]
    names = [name or f"column {n}" for n, name in enumerate(_fit(names, width), 1)]
    sample = [_fit(fields, width) for _, fields in data if not is_filler(fields, names)]
    if not sample:
        raise BadInput("it has no rows of data")
    units = [unit_beside(field) for field in sample[0]]
    for line, fields in rows[:start]:
        if header and line > header[0] and _is_units(fields):
            stated = (_unit(field).strip("()[]-") for field in _fit(fields, width))
            units = [own or unit for own, unit in zip(units, stated, strict=True)]
    decimal = decimal_mark({field for fields in sample for field in fields})
    first_line = (rows[start - 1][0] + 1) if start else 1
    return Head(names, units, sample[:SAMPLE_ROWS], first_line, decimal, header is not None)


def _fit(fields: list[str], width: int) -> list[str]:
    return fields[:width] + [""] * (width - len(fields))


def _filled(fields: list[str]) -> int:
    return len(fields) - list(map(str.strip, fields)).count("")


def _is_value(field: str) -> bool:
    return is_number(field) or bool(_DATE_OR_TIME.search(field) or _LIST.match(field))


def _value_share(fields: list[str]) -> float:
    given = [field for field in fields if field.strip().lower() not in BLANKS]
    return sum(map(_is_value, given)) / max(len(given), 1)


def _data_start(rows: Sequence[Row], usual_filled: int) -> int:
    """The index of the first row of data, or `len(rows)`.

    Notes above a table may hold numbers too, but they are narrower than the table. A row of data
    may be just as narrow, so the search goes back from the first full one to the row of names.
    """
    wide = [i for i, (_, fields) in enumerate(rows) if 2 * _filled(fields) > usual_filled]
    shares = sorted(_value_share(rows[i][1]) for i in wide[-_ROWS_JUDGED:])
    enough = shares[-1] / 2
    names = next((i for i in wide[:_ROWS_JUDGED] if _is_names(rows[i][1], enough)), None)
    if names is None:
        return wide[0]
    later = range(names + 1, len(rows))
    return next((i for i in later if _value_share(rows[i][1]) > enough / 2), len(rows))


def _is_names(fields: list[str], enough: float) -> bool:
    numbers = [field.strip() for field in fields if is_number(field)]
    if len(numbers) > 2 and numbers == [str(n) for n in range(1, len(numbers) + 1)]:
        return not any(_DATE_OR_TIME.search(field) for field in fields)
    return not numbers and _value_share(fields) <= enough / 2


def _header_among(above: Sequence[Row], data_filled: int) -> Row | None:
    """The fullest row of different names; of equals, the one nearest to the data."""
    candidates = [row for row in above if not _is_units(row[1]) or row is above[0]]
    best = max(reversed(candidates), key=lambda row: len(set(row[1]) - {""}), default=None)
    return best if best and 3 * _filled(best[1]) > data_filled else None


def _unit(field: str) -> str:
    return unicodedata.normalize("NFKC", field).strip().lower()


def _is_units(fields: list[str]) -> bool:
    return 2 * sum(bool(_UNIT.fullmatch(_unit(field))) for field in fields) > _filled(fields)
