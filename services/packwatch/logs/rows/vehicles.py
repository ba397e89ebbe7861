"""Noticing that a log holds several vehicles, whatever its column for them is called."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from packwatch.logs.archive import Truncated
from packwatch.logs.columns.channels import holds_fractions
from packwatch.logs.columns.roles import Roles
from packwatch.logs.names import labels_of, quoted, unsettled
from packwatch.logs.rows.stretch import Rows
from packwatch.logs.sheet import Head, Sheet
from packwatch.logs.times.clock import Clock
from packwatch.logs.times.time_order import Parts
from packwatch.telemetry.numbers import BLANKS, is_number
from packwatch.telemetry.readings import Floats

# One pack is most like itself a moment later. Rows that are this much more like a row further
# back, under the same name, are of several packs.
_MORE_ALIKE = 2.0
_NOISE = 0.0005  # as a share of the voltage
_LEAST_TURNS = 10
_MOST_NAMES = 10_000
_A_READING = re.compile(
    r"volt|temp|curr|power|\b(m?[va]|k?wh?|soc|amps?|pwr|avg|mean|sum|total|max\w*|min\w*)\b"
)

_Spell = tuple[str, str]  # the times of the first and last rows under one name


def vehicle_columns(
    sheet: Sheet, roles: Roles, read_top: Callable[[], Rows | None], clock: Callable[[], Clock]
) -> list[int]:
    """The columns, of those that mean nothing else, that tell one pack's rows from another's.

    Vehicles may take turns, which the top rows show, or follow each other over the same time.
    """
    head, used = sheet.head, set(roles.columns()) - {roles.vehicle_id}
    labels = labels_of(head)[: head.first_signal]
    spare = [i for i, label in enumerate(labels) if i not in used and _may_name(head, i, label)]
    if not spare:
        return []
    top = read_top() if any(len(set(head.texts(column))) > 1 for column in spare) else None
    at_top: dict[int, list[str]] = {}
    wanted = set(top.lines if top else ())
    last_line = max(wanted, default=0)
    # A column drops out when a name comes back, for then its names do not follow each other.
    spells: dict[int, dict[str, _Spell]] = {place: {} for place in range(len(spare))}
    for line, time, names in _rows(sheet, roles, spare):
        if line in wanted:
            at_top[line] = names
        for place, known in list(spells.items()):
            name = names[place]
            if name in known and name != next(reversed(known)):
                del spells[place]
            elif name.lower() not in BLANKS:
                known[name] = known.get(name, (time,))[0], time
            if len(known) > _MOST_NAMES:
                spells.pop(place, None)
        if not spells and line >= last_line:
            break

    def overlaps(known: dict[str, _Spell]) -> bool:
        read = clock().read
        return _overlap(map(read, spell) for spell in known.values())

    found = {place for place, known in spells.items() if overlaps(known)}
    if top:
        seen = [row for row, line in enumerate(top.lines) if line in at_top]
        for place in range(len(spare)):
            if _take_turns(top, {row: at_top[top.lines[row]][place] for row in seen}):
                found.add(place)
    columns = [spare[place] for place in sorted(found)]
    return sorted(columns, key=lambda column: is_number(head.texts(column)[0]))


def _may_name(head: Head, column: int, label: str) -> bool:
    """Not a counter, and not a reading: rows with the same mean voltage are alike too."""
    numbers = head.numbers(column)
    counts = (np.diff(numbers) > 0).sum() > 0.9 * len(numbers)
    measures = np.isfinite(numbers).any() and _A_READING.search(label)
    return bool(head.texts(column)) and not (counts or measures or holds_fractions(head, column))


def _rows(sheet: Sheet, roles: Roles, spare: list[int]) -> Iterator[tuple[int, str, list[str]]]:
    """The line, time and spare fields of each row that holds the pack's first cell."""
    first_cell, times = (roles.cells.present or roles.columns())[0], roles.time.columns
    columns = [first_cell, *roles.cell_number, *times, *spare]
    distinct, numbering = list(dict.fromkeys(columns)), None
    first_time = 1 + len(roles.cell_number)
    with suppress(Truncated):
        for batch in sheet.batches([], distinct):
            texts = [batch.texts[distinct.index(column)] for column in columns]
            for line, *row in zip(batch.lines, *texts, strict=True):
                numbering = numbering or row[1:first_time]
                if row[0] and row[1:first_time] == numbering:
                    time = " ".join(row[first_time : -len(spare)]) or str(line)
                    yield line, time, list(map(str.strip, row[-len(spare) :]))


def _overlap(spans_s: Iterable[Iterable[float]]) -> bool:
    """Whether one of these spans of time, each given by its ends, lies mostly within another."""
    return any(
        2 * (min(first[1], second[1]) - second[0]) > min(np.ptp(first), np.ptp(second)) > 0
        for first, second in pairwise(sorted(map(sorted, spans_s)))
    )


class SheetSpans:
    """The worksheets of one file may be a vehicle's days, but not several vehicles."""

    def __init__(self, pack_id: str) -> None:
        self._pack_id = pack_id
        self._spans_s: dict[bytes, tuple[float, float]] = {}  # by first frame, so a copy is one

    def checked(self, title: str, parts: Parts) -> Parts:
        """The sheet's parts. Raises `BadInput` after them if it covers an earlier sheet's time."""
        first, ends_s = b"", []
        for blocks, rejected in parts:
            for block in (block for block in blocks if block.pack_ids[0] == self._pack_id):
                first = first or block.records[0].tobytes()
                ends_s += (np.percentile(block.records["time_ms"], (5, 95)) / 1000).tolist()
            yield blocks, rejected
        if first:
            self._spans_s[first] = min(ends_s), max(ends_s)
        if _overlap(self._spans_s.values()):
            raise unsettled(
                f"sheet {title!r} has other readings for the same time as an earlier sheet, so "
                "they seem to be of different packs. Which one is to be read",
                f"sheet = {quoted(title)}",
                f"pack_name = {quoted(self._pack_id)}  # all are one pack's",
            )


def _take_turns(top: Rows, names: dict[int, str]) -> bool:
    latest: dict[str, int] = {}
    turns = []  # a row whose name comes back: the last row of that name, the row before, itself
    for before, row in pairwise(names):
        latest[names[before]] = before
        if latest.get(names[row], before) != before:
            turns.append((latest[names[row]], before, row))
    if len(turns) < max(_LEAST_TURNS, len(names) // 20):
        return False
    within, across = np.array(turns)[:, ::2], np.array(turns)[:, 1:]
    # Twins that read alike still give themselves away by each having a row at the same time.
    if not all(map(is_number, latest)):
        at_once = [(np.diff(top.time_s[pairs]) == 0).mean() for pairs in (across, within)]
        if at_once[0] > 0.4 and at_once[1] == 0:
            return True
    return bool(_unlikeness(top, across) > _MORE_ALIKE * _unlikeness(top, within) + _NOISE)


def _unlikeness(top: Rows, pairs: NDArray[np.intp]) -> float:
    """How far the cells typically move within these pairs, beyond what the load explains."""
    volts: Floats = np.nan_to_num(np.where(top.cells_v > 1000, top.cells_v / 1000, top.cells_v))
    steps = (volts[pairs[:, 1]] - volts[pairs[:, 0]]) / max(float(np.median(volts)), 1)
    step_a = np.nan_to_num(np.diff(top.current_a[pairs]))
    if step_a.any():
        steps -= step_a * (step_a.T @ np.median(steps, axis=1)) / (step_a.T @ step_a)
    return float(np.median(np.abs(steps).mean(axis=1)))
