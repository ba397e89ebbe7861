"""A small table held as columns, in order of event time."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from packwatch.telemetry.readings import Floats

Flags = NDArray[np.bool_]
# Per-cell columns hold differences from the pack, for which three digits are plenty.
Halves = NDArray[np.float16]
# Digits below this are noise, and would not compress when stored.
_HALF_STEP = 2.0**-13

HOUR_S = 3600.0
DAY_S = 86_400.0


def no_floats() -> Floats:
    return np.zeros(0)


def no_flags() -> Flags:
    return np.zeros(0, np.bool_)


def halves(values: Floats, fine_enough: float = _HALF_STEP) -> Halves:
    """Rounded to the largest power of two that is fine enough."""
    step = math.ldexp(0.5, math.frexp(fine_enough)[1])
    return (np.rint(values / step) * step + 0.0).astype(np.float16)


def to_bits(values: Floats, bits: int) -> Floats:
    """With only so many significant bits, since those beyond would not compress when stored."""
    fraction, exponent = np.frexp(values)
    rounded: Floats = np.ldexp(np.rint(fraction * 2**bits), exponent - bits)
    return rounded


def changes(values: Floats) -> Floats:
    """From each row to the next. A window needs dozens, and `np.diff` takes thrice as long."""
    return values[1:] - values[:-1]


def running_sum(steps: Floats) -> Floats:
    """Zero, and then the total after each step."""
    return np.concatenate(([0.0], steps)).cumsum()


def no_halves() -> Halves:
    return np.zeros((0, 0), np.float16)


@dataclass(frozen=True, eq=False)
class Rows:
    """Every field of a subclass is a column: an array whose first axis is the row."""

    time_s: Floats = field(default_factory=no_floats)

    @classmethod
    def single(cls, **values: Any) -> Self:
        return cls(**{name: np.array([value]) for name, value in values.items()})

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | Flags | NDArray[np.intp]) -> Self:
        return type(self)(*[column[rows] for column in self._columns()])

    def _columns(self) -> list[Any]:
        return [getattr(self, name) for name in self.__dataclass_fields__]

    def last(self, count: int) -> Self:
        return self[-count:]

    def with_rows(self, new: Self) -> Self:
        """This table and `new`, wherever in time they belong."""
        if not len(self) or not len(new):
            return self if len(self) else new
        both = type(self)(*map(np.concatenate, zip(self._columns(), new._columns(), strict=True)))
        in_order = new.time_s[0] >= self.time_s[-1]
        return both if in_order else both[np.argsort(both.time_s, kind="stable")]


def blanked(per_cell: Halves, time_s: Floats, from_s: Floats, until_s: Floats) -> Halves:
    """A per-cell column in which each cell is unknown between two times of its own."""
    if not len(time_s):
        return per_cell
    unknown = (time_s[:, None] >= from_s) & (time_s[:, None] < until_s)
    return np.where(unknown, np.float16(np.nan), per_cell)
