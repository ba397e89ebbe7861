"""The interface that every layout of a log is behind."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from packwatch.logs.archive import Member
from packwatch.logs.sheet import Sheet
from packwatch.logs.text import Text
from packwatch.logs.times.time_order import Parts
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.input_spec import InputSpec

SNIFFED_CHARS, _SNIFFED_LINES = 1 << 16, 50


@dataclass(frozen=True)
class Source:
    """One unpacked file, with what the profile's `[input]` table says of it."""

    member: Member
    spec: InputSpec
    words: Iterable[str] = ()  # may occur among the column names, and help to tell the code page

    @cached_property
    def text(self) -> Text:
        named = re.findall(r"[^\x00-\x7f]+", self.spec.model_dump_json())
        return Text(self.member, self.spec.encoding, [*named, *self.words])

    @cached_property
    def start(self) -> str:
        """Enough of the text to tell its layout by."""
        return next(self.text.pieces(), "")[:SNIFFED_CHARS]

    @cached_property
    def top(self) -> list[str]:
        """The first lines that are not blank."""
        return [line for line in self.start.split("\n") if line.strip()][:_SNIFFED_LINES]


class Messages(NamedTuple):
    """The frames of a sheet whose rows are whole messages, and a sentence that says so."""

    parts: Parts
    assumption: str


Sheets = Iterable[Sheet | BadInput]  # an error stands for one of several tables that is unusable


@dataclass(frozen=True, slots=True)
class Layout:
    """One way of writing a log. It gives only the steps in which it is special.

    Each step gives nothing for content of another layout, and raises `BadInput` for content of its
    own that is unusable. Columns, units, times and signs are then recognised alike for all layouts.
    """

    # The tables in a file.
    sheets: Callable[[Source], Sheets] = lambda source: ()
    # For rows that need no recognising. The last argument is the present time, in epoch seconds.
    messages: Callable[[Sheet, InputSpec, float], Messages | None] = lambda sheet, spec, now_s: None
    # The table with a column for each signal, where it was written otherwise.
    reshaped: Callable[[Sheet, InputSpec], Sheet | None] = lambda sheet, spec: None
