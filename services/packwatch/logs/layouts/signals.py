"""Logs with one row per signal (`time,signal,value`), seen as a sheet with a column for each."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from packwatch.logs import names
from packwatch.logs.archive import Truncated
from packwatch.logs.layout import Layout
from packwatch.logs.sheet import CEASED, SAMPLE_ROWS, Batch, Row, Sheet, in_runs, to_batch
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.input_spec import InputSpec
from packwatch.telemetry.limits import MAX_COLUMNS
from packwatch.telemetry.numbers import is_number

_NAME = re.compile(
    r"(pid|signal|variable|parameter|channel|metric|sensor|field|tag|topic|entity)( name| id)?|"
    r"name|key"
)
_VALUE = re.compile(r"((signal|physical|phys) )?(value|val|reading|state)")
_CELL_TAG = re.compile(r"cell( ?(id|no|nr|num|number|index|idx))?")
_UNIT = re.compile(r"units?")
# Home Assistant's names for the time, and for a value that has ceased to hold.
_OF_A_CHANGE = {"last changed", "last updated"}
_CEASED = ("unavailable", "unknown")
_FIELDS_PER_BATCH = 1 << 18


@dataclass(slots=True)
class _Signal:
    name: str  # as it was first spelt
    unit: str
    count: int = 0
    values: list[str] = field(default_factory=list)  # its first ones


def _with_signals_as_columns(sheet: Sheet, spec: InputSpec) -> Sheet | None:
    """None unless the rows hold several kinds of signal. Raises `BadInput`."""
    if spec.cell_number:
        return None
    labels = list(map(names.words, sheet.head.names))
    # `state` is the value only where no column is plainly that.
    order = sorted(range(len(labels)), key=lambda column: labels[column] == "state")
    name, value, unit = (
        next((i for i in order if pattern.fullmatch(labels[i])), None)
        for pattern in (_NAME, _VALUE, _UNIT)
    )
    if name is None or value is None or all(map(is_number, sheet.head.texts(name))):
        return None
    # A time-series database keeps the cell's number in a tag beside the signal's name.
    tags = [column for column, label in enumerate(labels) if _CELL_TAG.fullmatch(label)]
    naming = [*tags[:1], name]
    signals, changes = _signals(sheet, naming, value, unit)
    kinds = Counter[str]()
    for own, signal in signals.items():
        kinds[re.sub(r"[0-9]+", "", own)] += signal.count
    if len(names.common_kinds(kinds)) < 2:
        return None
    shared = [column for column in range(len(labels)) if column not in (*naming, value, unit)]
    widened = _Signals(sheet, naming, value, shared, signals)
    by_signal, on_change = changes < kinds.total() / 2, not _OF_A_CHANGE.isdisjoint(labels)
    widened.head = replace(widened.head, by_signal=by_signal, on_change=on_change)
    return widened


def _signals(
    sheet: Sheet, naming: list[int], value: int, unit: int | None
) -> tuple[dict[str, _Signal], int]:
    """The signals that have numbers, by their words, and how often the rows change signal."""
    signals: dict[str, _Signal] = {}
    changes, last = 0, None
    with suppress(Truncated):
        for batch in sheet.batches([], [*naming, value] + ([] if unit is None else [unit])):
            for written, text, *units in _named(batch, len(naming)):
                if (own := names.words(written)) not in signals:
                    if not (own and is_number(text)):
                        continue
                    if len(signals) == MAX_COLUMNS:
                        raise BadInput(f"it has more signals than the limit of {MAX_COLUMNS}")
                    signals[own] = _Signal(written.strip(), "".join(units).strip().lower())
                signal = signals[own]
                signal.count += 1
                if len(signal.values) < SAMPLE_ROWS and text not in _CEASED:
                    signal.values.append(text)
                changes, last = changes + (own != last), own
    return signals, changes


def _named(batch: Batch, naming: int) -> Iterator[tuple[str, ...]]:
    """Each row's fields, with the first few joined into its signal's name."""
    joined = map(" ".join, zip(*batch.texts[:naming], strict=True))
    return zip(joined, *batch.texts[naming:], strict=True)


class _Signals(Sheet):
    """Each row fills the columns that all signals share, such as the time, and its own signal's.

    The sample holds each signal's first values side by side, however far down they come.
    """

    def __init__(
        self,
        sheet: Sheet,
        naming: list[int],
        value: int,
        shared: list[int],
        signals: dict[str, _Signal],
    ) -> None:
        self._sheet, self._naming, self._value, self._shared = sheet, naming, value, shared
        head, self.title = sheet.head, sheet.title
        sample = [
            [row[column] for column in shared]
            + ["".join(signal.values[n : n + 1]) for signal in signals.values()]
            for n, row in enumerate(head.sample)
        ]
        self.head = replace(
            head,
            names=[head.names[column] for column in shared] + [s.name for s in signals.values()],
            units=[head.units[column] for column in shared] + [s.unit for s in signals.values()],
            sample=sample,
            first_signal=len(shared),
        )

    def assumptions(self) -> list[str]:
        name, value = (
            names.quoted(self._sheet.head.names[i]) for i in (self._naming[-1], self._value)
        )
        said = f"Each row holds the {value} of one signal, and each {name} was read as a column."
        return [said, *self._sheet.assumptions()]

    def batches(self, numeric: Sequence[int], textual: Sequence[int]) -> Iterator[Batch]:
        wanted = sorted({*numeric, *textual})
        places = {column: place for place, column in enumerate(wanted)}
        shared = [self._shared[column] for column in wanted if column < len(self._shared)]
        signals = {names.words(self.head.names[i]): places[i] for i in wanted[len(shared) :]}
        picks = [places[column] for column in numeric], [places[column] for column in textual]

        def rows(batch: Batch) -> Iterator[Row]:
            named = _named(batch, len(self._naming))
            for line, (name, value, *fields) in zip(batch.lines, named, strict=True):
                place = signals.get(names.words(name))
                if place is not None:
                    value = str(CEASED) if self.head.on_change and value in _CEASED else value
                    yield line, [*fields, *[""] * (place - len(fields)), value]
                elif not signals:
                    yield line, fields

        for batch in self._sheet.batches([], [*self._naming, self._value, *shared]):
            for some in in_runs(rows(batch), _FIELDS_PER_BATCH // len(wanted) + 1):
                read = to_batch(some, *picks, self.head.decimal)
                garbled = [(line, wanted[place], text) for line, place, text in read.garbled]
                yield replace(read, garbled=garbled)
            if batch.broken:
                yield replace(to_batch([], *picks), broken=batch.broken)


LAYOUT = Layout(reshaped=_with_signals_as_columns)
