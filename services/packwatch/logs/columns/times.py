"""Recognising the columns that say when a row was measured."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import compress

import numpy as np

from packwatch.logs import names
from packwatch.logs.sheet import Head
from packwatch.logs.times.stamps import ZONES_H, take_apart
from packwatch.telemetry.input_spec import InputSpec
from packwatch.telemetry.numbers import read_number

# Spreadsheets count days from 1899-12-30; these are the years 2005 to 2099.
_SERIAL_DAYS = (38_353, 73_050)
# Ten years of seconds. No log counts that far from its start, but an unset clock may show it.
_LONGEST_ELAPSED = 3e8
_TIME = re.compile(
    r"time|date|stamp|epoch|unix|\b(ts|utc|elapsed|seconds|secs?|millis\w*)\b"
    r"|^(t( m?s)?|minutes|hours)$"
)
_NOT_OF_THE_READING = re.compile(
    r"rece?i?v|upload|insert|server|creat|updat|ingest|gps|start|\bend|remain|last|until|\bto\b"
)
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
_UNITS_S = {"us": 1e-6, "ms": 1e-3, "millis": 1e-3, "milliseconds": 1e-3}
_UNITS_S |= dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0)
_UNITS_S |= {"min": 60, "minutes": 60, "h": 3600, "hr": 3600, "hours": 3600}
_ROWS_JUDGED = 40
# A count that rises this much a row is as likely to be milliseconds as seconds. One that could be
# a date is in doubt only if its rows would be days apart.
_DOUBTFUL_STEP, _DOUBTFUL_EPOCH_STEP = 100, 100_000
_EPOCH_MS_FROM = 1e11
_SAME_CLOCK_S = 300
_USUAL_STEP_S, _USUAL_MESSAGE_STEP_S = 3, 0.03


class Style(IntEnum):
    """How a time is written, the most telling first."""

    EPOCH = 0
    ZONED = 1
    LOCAL = 2
    SERIAL = 3
    TIME_OF_DAY = 4
    ELAPSED = 5
    DATE = 6


@dataclass(frozen=True, slots=True)
class TimeColumns:
    columns: tuple[int, ...]  # their fields are joined with spaces; with none, lines are counted
    style: Style
    unit_s: float = 1.0  # of elapsed time
    origin: int = 0  # the count at which no time has elapsed
    first: float = 0.0  # the least count at the top of the log
    zone: tuple[str, float] | None = None  # another column, and its seconds east of UTC


def find_time(head: Head, labels: list[str], spec: InputSpec, sparse: bool) -> TimeColumns:
    """`sparse` says that a row is one message of a bus. Raises `BadInput`."""
    if spec.interval_s:
        return TimeColumns((), Style.ELAPSED, spec.interval_s, head.first_line)
    if spec.timestamp:
        given = [spec.timestamp] if isinstance(spec.timestamp, str) else spec.timestamp
        found = _judged(head, *(names.named(head, "timestamp", name) for name in given))
        options = [found] if found else []
    else:
        given = [name for name in head.names if _TIME.search(names.words(name))][:1]
        options = _options(head, labels)
    if not options:
        seen = [head.sample[0][names.named(head, "timestamp", name)] for name in given]
        problem = (
            f"line {head.first_line}: {' '.join(seen)[:60]!r} in {names.listing(given)} is no time"
            if given
            else f"no time was recognised among {names.listing(head.names)}"
        )
        raise names.unsettled(
            f"{problem}. Which column holds the date and time, or the seconds since the start",
            *(f"timestamp = {names.quoted(name)}" for name in _rising(head, labels)),
            'timestamp = "Name of the column"',
            'timestamp = ["Date", "Time"]',
            "interval_s = 10  # between rows, if they have no time",
        )

    def doubt(option: TimeColumns) -> tuple[bool, bool, bool, Style]:
        label = labels[option.columns[-1]]
        constant = len(set(head.texts(option.columns[-1]))) == 1
        secondary = bool(_NOT_OF_THE_READING.search(label))
        return constant, option.style > Style.SERIAL, secondary, option.style

    best = min(options, key=doubt)
    if best.style == Style.LOCAL and not spec.timezone:
        zones = (_zone(head, best, other) for other in options if other.style == Style.ZONED)
        return next(filter(None, zones), best)
    return _with_unit(head, best, spec, sparse)


def _zone(head: Head, local: TimeColumns, zoned: TimeColumns) -> TimeColumns | None:
    """The local times with the zone of another column, if that one shows the same clock."""
    zones = Counter[str | float | None]()
    for row in head.sample:
        own, other = (take_apart(" ".join(row[i] for i in t.columns)) for t in (local, zoned))
        if own and other and abs((own.seconds or 0) - (other.seconds or 0)) <= _SAME_CLOCK_S:
            zones[other.zone] += 1
    for zone, count in zones.most_common(1):
        east_s = 3600 * ZONES_H.get(zone, 0) if isinstance(zone, str) else zone
        if east_s and abs(east_s) < 86_400 and 4 * count > len(head.sample):
            return replace(local, zone=(head.names[zoned.columns[0]], east_s))
    return None


def _rising(head: Head, labels: list[str]) -> list[str]:
    """The first columns that rise in every row, other than by counting the rows."""
    steps = (np.diff(head.numbers(column)) for column in range(len(labels)))
    rises = (len(step) > 1 and (step > 0).all() and (step != 1).any() for step in steps)
    return list(compress(head.names, rises))[:3]


def _with_unit(head: Head, time: TimeColumns, spec: InputSpec, sparse: bool) -> TimeColumns:
    """Settle what a count from the start counts. Raises `BadInput` where that is in doubt."""
    counts = head.numbers(time.columns[0])
    counts = counts[np.isfinite(counts)]
    if len(time.columns) > 1 or not len(counts):
        return time
    time = replace(time, first=float(counts.min()))
    label = names.labels_of(head)[time.columns[0]]
    if unit_s := _UNITS_S.get(spec.time_unit or label.split(" ")[-1]):
        is_short = counts.max() * unit_s < _LONGEST_ELAPSED
        is_count = time.style in (Style.EPOCH, Style.SERIAL)
        is_elapsed = time.style == Style.ELAPSED or (is_count and is_short)
        if is_elapsed or (spec.time_unit and is_short):
            return replace(time, style=Style.ELAPSED, unit_s=unit_s)
        return time
    steps = np.diff(np.unique(counts))
    step = float(np.median(steps)) if len(steps) else 0.0
    # A bus sends many messages a second, so whole seconds would mostly repeat.
    is_fine = sparse and (counts % 1 == 0).all() and 4 * len(steps) > len(counts)
    if (time.style == Style.ELAPSED and (step >= _DOUBTFUL_STEP or is_fine)) or (
        time.style == Style.EPOCH and step >= _DOUBTFUL_EPOCH_STEP and counts.max() < _EPOCH_MS_FROM
    ):
        usual_s = _USUAL_MESSAGE_STEP_S if sparse else _USUAL_STEP_S
        apart_s = {unit: step * _UNITS_S[unit] for unit in ("s", "ms", "us")}
        units = sorted(apart_s, key=lambda unit: abs(np.log(apart_s[unit] / usual_s)))
        raise names.unsettled(
            f"{names.quoted(head.names[time.columns[0]])} rises by {step:,.0f} a row, and its name "
            "gives no unit. What does it count",
            *(f'time_unit = "{unit}"  # rows {apart_s[unit]:g} s apart' for unit in units),
        )
    return time


def _options(head: Head, labels: list[str]) -> list[TimeColumns]:
    options = []
    if set(_DATE_PARTS) <= set(labels):
        found = _judged(head, *map(labels.index, _DATE_PARTS))
        options += [found] if found else []
    for column, label in enumerate(labels):
        named_so = bool(_TIME.search(label))
        if not named_so and head.named and np.isfinite(head.numbers(column, 3)).any():
            continue
        found = _judged(head, column)
        first_of_unnamed = column == 0 and not head.named
        if found and (
            named_so or first_of_unnamed or found.style not in (Style.ELAPSED, Style.SERIAL)
        ):
            options.append(found)
    days = [option.columns[0] for option in options if _is_day(head, option)]
    clocks = [
        option.columns[0]
        for option in options
        if option.style == Style.TIME_OF_DAY
        or (option.style == Style.ELAPSED and labels[option.columns[0]] == "time")
    ]
    joined = _judged(head, days[0], clocks[0]) if days and clocks else None
    if joined and joined.style <= Style.SERIAL:
        return [joined, *(option for option in options if option.columns[0] != days[0])]
    return options


def _is_day(head: Head, option: TimeColumns) -> bool:
    texts = head.texts(option.columns[0])
    if option.style == Style.SERIAL:
        return all(text.isdigit() for text in texts)
    return option.style == Style.DATE or all(text.endswith("00:00:00") for text in texts)


def _judged(head: Head, *columns: int) -> TimeColumns | None:
    rows = head.sample[:: max(len(head.sample) // _ROWS_JUDGED, 1)]
    texts = [text for row in rows if (text := " ".join(row[i] for i in columns).strip())]
    styles = Counter(_style(text, head.decimal) for text in texts)
    style = max(styles, key=lambda style: styles[style] * (1 if style is None else 4), default=None)
    if style is None:
        return None
    if style == Style.ELAPSED and styles[Style.EPOCH]:
        style = Style.EPOCH
    name = names.words(head.names[columns[0]])
    if style == Style.SERIAL and len(columns) == 1 and "date" not in name:
        # Seconds since the start pass through the same numbers, but in far larger steps.
        steps = np.abs(np.diff(head.numbers(columns[0])))
        style = Style.ELAPSED if 2 * (steps >= 0.05).sum() > (steps > 0).sum() else style
    return TimeColumns(columns, style)


def _style(text: str, decimal: str) -> Style | None:
    stamp = take_apart(text)
    number = time_number(text, decimal)
    if stamp and (number is None or (stamp.dates and len(text) in (8, 14, 17)) or " " in text):
        if stamp.seconds is None:
            return Style.DATE
        if not stamp.dates:
            return Style.TIME_OF_DAY
        return Style.LOCAL if stamp.zone is None else Style.ZONED
    if number is None or not number >= 0:
        return None
    if _SERIAL_DAYS[0] <= number <= _SERIAL_DAYS[1]:
        return Style.SERIAL
    return Style.EPOCH if number >= _LONGEST_ELAPSED else Style.ELAPSED


def time_number(text: str, decimal: str) -> float | None:
    """A time written as a number, or as a spreadsheet's day and its fraction in two columns."""
    if (number := read_number(text, decimal)) is not None:
        return number
    day, _, fraction = (read_number(part, decimal) for part in text.partition(" "))
    return day + fraction if day and fraction is not None and 0 <= fraction < 1 else None
