"""Turning a log's times, however they are written, into epoch seconds."""

import math
import re
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from packwatch.logs.columns.times import Style, TimeColumns, time_number
from packwatch.logs.names import quoted, unsettled
from packwatch.logs.times.stamps import ZONES_H, Stamp, take_apart
from packwatch.telemetry.input_spec import DateOrder, InputSpec
from packwatch.telemetry.limits import EARLIEST_TIME_S
from packwatch.telemetry.units import LATEST_EPOCH_S, epoch_number_s

_DAY_S = 86_400
_EPOCH = datetime.fromisoformat("1970-01-01")
_SERIAL_ZERO = datetime.fromisoformat("1899-12-30")
# For a log that has no date anywhere. It is said to be a placeholder wherever it is used.
_PLACEHOLDER = datetime.fromisoformat("2010-01-01")
_DATE_IN_NAME = re.compile(
    r"(?<!\d)(?P<date>20\d\d([-_.]?)\d\d\2\d\d)"
    r"(?:[-_ T](?P<hour>[01]\d|2[0-3])([-_.:]?)(?P<minute>[0-5]\d)\4(?P<second>[0-5]\d))?(?!\d)"
)


class Clock:
    """Reads one pass over a log, in order: a time may depend on the one before it."""

    def __init__(
        self, written: TimeColumns, spec: InputSpec, order: DateOrder, decimal: str, name: str
    ) -> None:
        self._written, self._order, self._decimal = written, order, decimal
        self._zone_is_given = spec.timezone is not None
        self._zone: tzinfo = ZoneInfo(spec.timezone) if spec.timezone else UTC
        if written.zone:
            self._zone = timezone(timedelta(seconds=written.zone[1]))
        self._start, self._start_source = _start(spec, name)
        # A name's time is that of the first row, whether the count began then or at power-on.
        is_timed = not spec.start and self._start.time() != time()
        self._origin = written.origin or is_timed * written.first
        self._previous_s = math.nan

    def described(self, example: str) -> str:
        """How the times are read. Raises `BadInput` if the example has an unknown zone."""
        style, stamp = self._written.style, take_apart(example)
        if style == Style.EPOCH:
            return "as time since 1970 in UTC"
        if stamp and isinstance(stamp.zone, str) and not self._is_local(stamp):
            if stamp.zone not in ZONES_H:
                problem = f"the time zone in {example!r} is not known. Which is it"
                raise unsettled(problem, 'timezone = "Europe/Berlin"')
            if hours := ZONES_H[stamp.zone]:
                return f"with {stamp.zone} taken as UTC{hours:+g} (set timezone if not)"
        if stamp and not self._is_local(stamp):
            return "each with its own offset from UTC"
        zone = f"in {self._zone}" if self._zone_is_given else "taken as UTC (set timezone if not)"
        if beside := self._written.zone:
            zone = f"taken as {self._zone}, like {quoted(beside[0])} (set timezone if not)"
        if style == Style.ELAPSED:
            counted = f"in units of {self._written.unit_s:g} s from {self._start:%F %T}"
            return f"counted {counted} ({self._start_source}), {zone}"
        if style == Style.TIME_OF_DAY:
            return f"from {self._start:%F} on ({self._start_source}), {zone}"
        return f"as a spreadsheet's days, {zone}" if style == Style.SERIAL else zone

    def read(self, text: str) -> float:
        """NaN if it is no time."""
        try:
            time_s = self._read(text.strip())
        except (ValueError, OverflowError):
            return math.nan
        if not abs(time_s) < LATEST_EPOCH_S:
            return math.nan
        self._previous_s = time_s
        return time_s

    def _read(self, text: str) -> float:
        if text[4:5] == "-" and text[13:14] == ":":
            try:
                return self._instant(datetime.fromisoformat(text))
            except ValueError:
                pass
        style = self._written.style
        is_counted = style in (Style.EPOCH, Style.SERIAL, Style.ELAPSED)
        if is_counted and (number := time_number(text, self._decimal)) is not None:
            if style == Style.SERIAL:
                return self._instant(_SERIAL_ZERO + timedelta(seconds=round(number * _DAY_S, 3)))
            if style == Style.ELAPSED and number * self._written.unit_s < EARLIEST_TIME_S:
                elapsed_s = (number - self._origin) * self._written.unit_s
                return self._instant(self._start) + elapsed_s
            return epoch_number_s(number)
        if stamp := take_apart(text):
            return self._from_stamp(stamp)
        return epoch_number_s(float(text))

    def _from_stamp(self, stamp: Stamp) -> float:
        if self._written.style == Style.TIME_OF_DAY and not stamp.dates:
            day = self._start.date()
        elif self._order in stamp.dates:
            day = stamp.dates[self._order]
        else:
            return math.nan
        local = datetime.combine(day, time()) + timedelta(seconds=stamp.seconds or 0)
        if self._is_local(stamp):
            time_s = self._instant(local)
        elif isinstance(stamp.zone, str):
            time_s = local.replace(tzinfo=UTC).timestamp() - 3600 * ZONES_H.get(
                stamp.zone, math.nan
            )
        else:
            time_s = local.replace(tzinfo=UTC).timestamp() - (stamp.zone or 0)
        if not stamp.dates and self._previous_s - time_s > _DAY_S / 2:
            self._start += timedelta(days=1)
            return self._from_stamp(stamp)
        return time_s

    def _is_local(self, stamp: Stamp) -> bool:
        """Abbreviations such as CST mean several zones, so a zone that is given overrules them."""
        is_abbreviated = isinstance(stamp.zone, str) and ZONES_H.get(stamp.zone) != 0
        return stamp.zone is None or (is_abbreviated and self._zone_is_given)

    def _instant(self, moment: datetime) -> float:
        if moment.tzinfo:
            return moment.timestamp()
        if self._zone is UTC:
            return (moment - _EPOCH).total_seconds()
        time_s = moment.replace(tzinfo=self._zone).timestamp()
        if time_s < self._previous_s:
            # When summer time ends an hour comes twice, and the log seems to step back.
            again_s = moment.replace(tzinfo=self._zone, fold=1).timestamp()
            if abs(again_s - self._previous_s) < self._previous_s - time_s:
                return again_s
        return time_s


def _start(spec: InputSpec, name: str) -> tuple[datetime, str]:
    if spec.start:
        return spec.start, "as given"
    found = _DATE_IN_NAME.search(name)
    if found and (stamp := take_apart(found["date"])) and stamp.dates:
        hour, minute, second = (int(found[part] or 0) for part in ("hour", "minute", "second"))
        start = datetime.combine(stamp.dates["ymd"], time(hour, minute, second))
        return start, f"the {'time' if found['hour'] else 'date'} in the file's name"
    return _PLACEHOLDER, "a placeholder, as the log has no date; set start to give one"
