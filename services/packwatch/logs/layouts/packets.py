"""A file of GB/T 32960 packets in hexadecimal, read exactly as they are over Kafka."""

import re
from collections.abc import Iterator

from packwatch.logs.keyed import Keyed, KeyedRow
from packwatch.logs.layout import Layout, Messages, Sheets, Source
from packwatch.logs.layouts.frames import as_blocks
from packwatch.logs.sheet import Sheet
from packwatch.logs.text import Text
from packwatch.logs.times.time_order import Parts
from packwatch.telemetry.block import Rejection
from packwatch.telemetry.errors import Unreadable
from packwatch.telemetry.formats.assembly import assemble, flush
from packwatch.telemetry.formats.gbt32960 import decode_gbt32960
from packwatch.telemetry.frame import Frame
from packwatch.telemetry.input_spec import InputSpec

_ASSUMPTION = "The rows are GB/T 32960 packets, which name their packs and times (in UTC+8)."
# The start mark, and at least the rest of a header.
_PACKET = re.compile(
    r"(?<![0-9a-f])(?:(?:2323|2424)(?:[0-9a-f]{2}){23,}|(?:23 23|24 24)(?: [0-9a-f]{2}\b){23,})",
    re.IGNORECASE,
)


def _are_packets(texts: list[str]) -> bool:
    return 3 * sum(bool(_PACKET.search(text)) for text in texts) > len(texts)


def _rows(text: Text) -> Iterator[KeyedRow]:
    """Whatever stands around a packet is passed over, and so are the lines above the first."""
    has_begun = False
    for line, written in text.lines():
        if found := _PACKET.findall(written):
            has_begun = True
            yield line, {"packet": " ".join(found)}
        elif has_begun and any(map(str.isdigit, written)):
            yield Rejection(line, "no GB/T 32960 packet")


def _parts(sheet: Sheet, column: int, now_s: float) -> Parts:
    """Raises `Truncated` at a damaged spot, after all that lies before it."""
    pending: dict[str, bytes] = {}
    line = 0
    for batch in sheet.batches([], [column]):
        found: list[tuple[int, Frame | Rejection]] = [(r.position, r) for r in batch.broken]
        for line, text in zip(batch.lines, batch.texts[0], strict=True):
            try:
                parts = decode_gbt32960(text.strip().removeprefix("0x").encode())
            except Unreadable as error:
                found.append((line, Rejection(line, str(error))))
                continue
            for part in parts:
                pending[part.pack_id], frames = assemble(pending.get(part.pack_id, b""), [part])
                found += [(line, frame) for frame in frames]
        yield as_blocks(found, now_s)
    yield as_blocks([(line, frame) for held in pending.values() for frame in flush(held)], now_s)


def _sheets(source: Source) -> Sheets:
    if source.spec.header is None and not source.spec.cells and _are_packets(source.top):
        yield Keyed(source.text, _rows)


def _messages(sheet: Sheet, spec: InputSpec, now_s: float) -> Messages | None:
    if spec.cells:
        return None
    for column in range(len(sheet.head.names)):
        if _are_packets(sheet.head.texts(column)[:20]):
            return Messages(_parts(sheet, column, now_s), _ASSUMPTION)
    return None


LAYOUT = Layout(sheets=_sheets, messages=_messages)
