"""Where a table holds one quantity, and how its numbers become the frame's."""

import re
from dataclasses import dataclass

import numpy as np

from packwatch.logs.names import quoted
from packwatch.logs.sheet import Head
from packwatch.telemetry.numbers import read_list
from packwatch.telemetry.readings import Floats

_DATE_OR_TIME = re.compile(
    r"\d{4}/\d\d?/\d\d?\b|\d\d?/\d\d?/\d{4}|(^| )\d\d?:\d\d(:\d\d)?($|[ .,+Z])"
)


@dataclass(frozen=True, slots=True)
class Channels:
    """A reading is `raw × scale + offset`. With no columns, the table lacks the quantity."""

    columns: tuple[int | None, ...] = ()  # None for a number that the names skip
    listed: bool = False  # each field holds a whole list
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool = False  # the sign is a flag, and no part of the reading
    unused: int = 0  # how many more columns of the same name were left out

    @property
    def present(self) -> list[int]:
        return [column for column in self.columns if column is not None]

    def sample(self, head: Head) -> Floats:
        """The raw numbers at the top of the table, flat and without the missing ones."""
        if self.listed:
            lists = [read_list(text) for column in self.present for text in head.texts(column)]
            values = np.array([number for numbers in lists for number in numbers], np.float64)
        else:
            values = np.concatenate([np.empty(0), *map(head.numbers, self.present)])
        return values[np.isfinite(values)]

    def scaled(self, raw: Floats) -> Floats:
        raw = np.abs(raw) if self.unsigned else raw
        if (self.scale, self.offset) == (1, 0):
            return raw
        with np.errstate(over="ignore"):
            return raw * self.scale + self.offset

    def described(self, head: Head) -> str:
        names = [quoted(head.names[column]) for column in self.present]
        if len(names) <= 2:
            return ("the list in " if self.listed else "") + " and ".join(names)
        return f"{len(names)} columns, {names[0]} to {names[-1]}"

    def in_unit(self, unit: str) -> str:
        steps = [f"times {self.scale:.4g}"] * (self.scale != 1)
        if self.offset:
            steps.append(f"{'plus' if self.offset > 0 else 'less'} {abs(self.offset):.5g}")
        return f"{' '.join(steps)} to give {unit}" if steps else f"in {unit}"


def is_sparse(head: Head, cells: Channels) -> bool:
    """Whether most rows at the top hold no more than half of the cells that report there."""
    if cells.listed:
        return False
    if head.first_signal is not None:
        return True
    filled = np.isfinite([head.numbers(column) for column in cells.present])
    reporting = filled.any(axis=1).sum()
    if filled.any(axis=0).sum() < 2 and 2 * reporting <= len(filled):
        # A busy bus has barely begun on the cells, so the other columns must tell.
        written = np.array([[bool(text.strip()) for text in row] for row in head.sample])
        shared, used = written.all(axis=0).sum(), written.any(axis=0).sum()
        return bool(0 < 2 * (np.median(written.sum(axis=1)) - shared) <= used - shared)
    # Empty rows before the first reading are a BMS waking, and no habit of the logger's.
    counts = np.trim_zeros(filled.sum(axis=0))
    return bool((2 * counts <= reporting).mean() >= 0.4)


def holds_fractions(head: Head, column: int) -> bool:
    """Whether a column has numbers that are not whole, and so holds readings and no names."""
    return bool((head.numbers(column) % 1 > 0).any())


def holds_lists(head: Head, column: int) -> bool:
    """Whether most of a column's fields hold several numbers, and not one number or a date."""
    texts = head.texts(column)[:20]
    if not np.isnan(head.numbers(column, 20)).all():
        return False
    lists = (read_list(text) for text in texts if not _DATE_OR_TIME.search(text))
    return 2 * sum(np.isfinite(numbers).sum() > 1 for numbers in lists) > len(texts)
