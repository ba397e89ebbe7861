"""The layouts that are read. At each step, the first that knows the content takes it."""

from packwatch.logs.layout import Messages, Source
from packwatch.logs.layouts import (
    delimited,
    frames,
    json_columns,
    json_records,
    labelled,
    packets,
    parquet,
    signals,
    workbook,
)
from packwatch.logs.sheet import Sheet
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.input_spec import InputSpec

LAYOUTS = (
    parquet.LAYOUT,
    workbook.LAYOUT,
    json_columns.LAYOUT,
    json_records.LAYOUT,
    frames.LAYOUT,
    packets.LAYOUT,
    labelled.LAYOUT,
    signals.LAYOUT,
    delimited.LAYOUT,  # last, for it takes any text
)


def sheets_in(source: Source) -> list[Sheet | BadInput]:
    """Each table, or why one among several is none. Raises `BadInput` otherwise."""
    return next(filter(None, (list(layout.sheets(source)) for layout in LAYOUTS)))


def messages_in(sheet: Sheet, spec: InputSpec, now_s: float) -> Messages | None:
    return next(filter(None, (layout.messages(sheet, spec, now_s) for layout in LAYOUTS)), None)


def reshaped(sheet: Sheet, spec: InputSpec) -> Sheet:
    return next(filter(None, (layout.reshaped(sheet, spec) for layout in LAYOUTS)), sheet)
