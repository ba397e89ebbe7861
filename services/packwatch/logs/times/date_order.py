"""Telling day from month, from the whole of a log where need be."""

from collections import Counter
from collections.abc import Iterable

from packwatch.logs.names import unsettled
from packwatch.logs.times.stamps import Stamp, take_apart
from packwatch.telemetry.frame import as_datetime
from packwatch.telemetry.input_spec import DateOrder

ORDER_NAMES: dict[DateOrder, str] = {
    "dmy": "day, month, year",
    "mdy": "month, day, year",
    "ymd": "year, month, day",
}
# More rows than a stray damaged one must speak for an order before the rest go unread.
_DECISIVE_ROWS = 10
# A log that runs through midnight shows which number is the day.
_UNBROKEN_S = 3600


def is_in_doubt(text: str) -> bool:
    """Whether dates spelt like this one depend on the order of day and month."""
    stamp = take_apart(text)
    return (
        stamp is not None
        and len(stamp.dates) > 0
        and (len(stamp.dates) < len(ORDER_NAMES) or len(set(stamp.dates.values())) > 1)
    )


def find_date_order(times: Iterable[tuple[int, str]], now_s: float) -> tuple[DateOrder, str]:
    """The order of a log's dates, given each line's time, and the reason. Raises `BadInput`."""
    fits, midnights = Counter[DateOrder](), Counter[DateOrder]()
    doubtful: list[tuple[int, str, Stamp]] = []
    previous = None
    next_year = as_datetime(now_s).year + 1
    for line, text in times:
        if not (stamp := take_apart(text)) or not stamp.dates:
            continue
        fits.update(order for order, day in stamp.dates.items() if day.year <= next_year)
        if not previous or stamp.dates != previous.dates:
            midnights.update(_through_midnight(previous, stamp) if previous else ())
            if len(doubtful) < len(ORDER_NAMES) and len(set(stamp.dates.values())) > 1:
                doubtful.append((line, text, stamp))
            lead = [count for _, count in fits.most_common(2)] + [0, 0]
            if lead[0] >= lead[1] + _DECISIVE_ROWS:
                break
        previous = stamp

    orders = [order for order in ORDER_NAMES if fits[order] == max(fits.values(), default=0)]
    if len(orders) == 1:
        return orders[0], "the only order that fits them"
    doubtful = [row for row in doubtful if len({row[2].dates.get(order) for order in orders}) > 1]
    if not doubtful:
        return orders[0], "and no other order would change them"
    if len(unbroken := [order for order in orders if midnights[order]]) == 1:
        return unbroken[0], "by which the log runs on through midnight"
    line, text, _ = doubtful[0]
    if "dmy" in orders and text.split()[0].count(".") == 2:
        return "dmy", "as is usual with dots (set date_order if not)"
    if "/" in text and len(orders) == 2 and "ymd" in orders:
        return orders[0], "as is usual with slashes (set date_order if the year is first)"
    raise unsettled(
        f"line {line}: day and month are ambiguous in {text!r}, and no other date tells. "
        "In which order are they",
        *(f'date_order = "{order}"  # {ORDER_NAMES[order]}' for order in orders),
    )


def _through_midnight(before: Stamp, after: Stamp) -> list[DateOrder]:
    if before.seconds is None or after.seconds is None:
        return []
    return [
        order
        for order in before.dates.keys() & after.dates.keys()
        if (days := (after.dates[order] - before.dates[order]).days)
        and abs(86_400 * days + after.seconds - before.seconds) <= _UNBROKEN_S
    ]
