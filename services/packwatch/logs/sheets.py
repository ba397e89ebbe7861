"""The tables in a file, whatever its kind."""

import re
from collections.abc import Iterable, Iterator
from functools import partial

from packwatch.logs.archive import Member
from packwatch.logs.delimited import Delimited
from packwatch.logs.json_columns import columns_of
from packwatch.logs.json_records import JsonRecords, is_json
from packwatch.logs.keyed import Keyed
from packwatch.logs.labelled import is_labelled, labelled_rows
from packwatch.logs.packet_log import are_packets, packet_rows
from packwatch.logs.sheet import Sheet
from packwatch.logs.text import Text
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.input_spec import InputSpec

_SNIFFED_CHARS, _SNIFFED_LINES = 1 << 16, 50


def sheets_in(
    member: Member, spec: InputSpec, words: Iterable[str] = ()
) -> Iterator[Sheet | BadInput]:
    """Each table, or why one worksheet among several is none. Raises `BadInput` otherwise.

    `words` may occur among the column names, and help to tell the code page.
    """
    # The two libraries are slow to import, and most logs need neither.
    if member.kind == "parquet":
        from packwatch.logs.parquet import Parquet

        yield Parquet(member)
    elif member.kind == "workbook":
        from packwatch.logs.workbook import Worksheet, worksheets

        found = worksheets(member, spec.sheet)
        for cells in found:
            try:
                yield Worksheet(cells, spec.header, among_others=len(found) > 1)
            except BadInput as error:
                yield BadInput(f"sheet {cells.title!r}: {error}")
    else:
        named = re.findall(r"[^\x00-\x7f]+", spec.model_dump_json())
        text = Text(member, spec.encoding, [*named, *words])
        yield _from_text(text, spec)


def _from_text(text: Text, spec: InputSpec) -> Sheet:
    if is_json(text):
        return columns_of(text) or JsonRecords(text)
    start = next(text.pieces())[:_SNIFFED_CHARS]
    top = [line for line in start.split("\n") if line.strip()][:_SNIFFED_LINES]
    if spec.header is None and not spec.cells and are_packets(top):
        return Keyed(text, partial(packet_rows, text))
    if spec.header is None and is_labelled(top):
        return Keyed(text, partial(labelled_rows, text))
    return Delimited(text, spec.header)
