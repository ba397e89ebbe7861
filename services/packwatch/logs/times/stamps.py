"""Dates and times as people and loggers spell them, taken apart but not yet interpreted."""

import re
import unicodedata
from contextlib import suppress
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from packwatch.telemetry.input_spec import DateOrder

_TIME = re.compile(
    r"(?<![\d:+])(?P<hour>\d\d?) ?[:时時시h] ?(?P<minute>\d\d?)"
    r"(?: ?[:分분m] ?(?P<second>\d\d?)(?:[.,](?P<fraction>\d+)|:(?P<millis>\d{1,3}))?)?(?!\d)"
)
_OFFSET = re.compile(r"(?<=[\d\sZCT])([+-])(\d\d?):?(\d\d)?(?:\s*[(\[].*|( \d{4}))?$")
_AFTERNOON = re.compile(r"(?<![a-z])p\.?m\b\.?|下午|午後|오후", re.IGNORECASE)
_MORNING = re.compile(r"(?<![a-z])a\.?m\b\.?|上午|午前|오전", re.IGNORECASE)
_ZONE = re.compile(r"(?<![A-Za-z])(Z|UTC?|[A-Z]{1,3}T|MES?Z|MSK)(?![A-Za-z])")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T _-]?(\d{1,6})(?:\.?(\d+))?)?(Z?)")
_MONTH_NAMES = (
    "jan feb|fév mar|mär|mrz apr|avr may|mai jun|juin jul|juil aug|aoû sep oct|okt nov dec|dez|déc"
)
_MONTHS = {name: n for n, names in enumerate(_MONTH_NAMES.split(), 1) for name in names.split("|")}
_MONTH = re.compile(rf"(?<![a-z])({'|'.join(_MONTHS)})")
ZONES_H = {
    **dict.fromkeys(("Z", "UT", "UTC", "GMT", "WET"), 0),
    **dict.fromkeys(("CET", "MEZ", "BST", "WEST"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET", "SAST"), 2),
    "EEST": 3,
    "MSK": 3,
    "IST": 5.5,
    "HKT": 8,
    "SGT": 8,
    "AWST": 8,
    "JST": 9,
    "KST": 9,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "BRT": -3,
    "HST": -10,
    "EST": -5,
    "EDT": -4,
    "CST": -6,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
}
_LONGEST = 80
_PLACES: dict[DateOrder, tuple[int, int, int]] = {
    "dmy": (2, 1, 0),
    "mdy": (2, 0, 1),
    "ymd": (0, 1, 2),
}


class Stamp(NamedTuple):
    """Any of its parts may be absent."""

    dates: dict[DateOrder, date]  # what the date is under each order that fits; may be empty
    seconds: float | None  # since midnight
    zone: str | float | None  # an abbreviation, or seconds east of UTC


def take_apart(text: str) -> Stamp | None:
    """None if the text is neither a date nor a time of day."""
    if len(text) > _LONGEST:
        return None
    text = unicodedata.normalize("NFKC", text).strip().lstrip("'")
    if compact := _COMPACT.fullmatch(text):
        year, month, day, clock, fraction, utc = compact.groups("")
        clock = clock and "{}{}:{}{}:{}{}".format(*clock.zfill(6)) + f".{fraction or 0}"
        text = f"{year}-{month}-{day} {clock} {utc}".strip()
    elif spread := re.fullmatch(r"(\d{4}\D\d\d?\D\d\d?)\D(\d\d?)[-. _](\d\d?)[-. _]([\d.]+)", text):
        text = "{} {}:{}:{}".format(*spread.groups())

    zone: str | float | None = None
    if ":" in text[:-5] and (offset := _OFFSET.search(text, text.index(":") + 3)):
        east_s = 3600.0 * int(offset[2]) + 60 * int(offset[3] or 0)
        zone, text = east_s if offset[1] == "+" else -east_s, text[: offset.start()]
        text += offset[4] or ""  # Java writes the year after the offset
    # A spreadsheet's date comes with a midnight of its own, so the last time is the one meant.
    times = list(_TIME.finditer(text))
    rest = _TIME.sub(" ", text)
    dates, named_zone, half_day_h = _around_the_time(rest)
    if dates is None or not (dates or times):
        return None
    seconds = _seconds(times[-1], half_day_h) if times else None
    if times and seconds is None:
        return None
    return Stamp(dates, seconds, named_zone if zone is None else zone)


def _seconds(time: re.Match[str], half_day_h: int | None) -> float | None:
    hour, minute, second = int(time["hour"]), int(time["minute"]), int(time["second"] or 0)
    if half_day_h is not None and hour <= 12:
        hour = hour % 12 + half_day_h
    if hour > 24 or minute > 59 or second > 60:
        return None
    fraction = float(f"0.{time['fraction'] or 0}") + int(time["millis"] or 0) / 1000
    return 3600 * hour + 60 * minute + second + fraction


@lru_cache(maxsize=1024)
def _around_the_time(text: str) -> tuple[dict[DateOrder, date] | None, str | None, int | None]:
    """The date (None if it is none, empty if absent), the zone, and 0 for AM or 12 for PM."""
    half_day_h = 12 if _AFTERNOON.search(text) else 0 if _MORNING.search(text) else None
    zone = next((name for name in _ZONE.findall(text) if name not in ("SAT", "OCT", "OKT")), None)
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    orders: list[DateOrder] = list(_PLACES)
    if len(numbers) == 2 and (months := _MONTH.findall(text.lower())):
        numbers.insert(1, str(_MONTHS[months[-1]]))
        orders = ["ymd"] if len(numbers[0]) == 4 else ["dmy"]
    if len(numbers) != 3:
        return (None if numbers else {}), zone, half_day_h
    dates = {}
    for order in orders:
        year, month, day = (numbers[place] for place in _PLACES[order])
        if len(year) in (2, 4) and len(month) <= 2 and len(day) <= 2:
            with suppress(ValueError):
                dates[order] = date(int(year) + 2000 * (len(year) == 2), int(month), int(day))
    # Where the spelling leaves no doubt, the date is the same whichever order the file uses.
    if dates and (len(orders) == 1 or len(numbers[0]) == 4):
        dates = dict.fromkeys(_PLACES, dates[next(iter(dates))])
    return dates or None, zone, half_day_h
