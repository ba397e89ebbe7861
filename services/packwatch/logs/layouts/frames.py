"""A file of our own JSON frames, read exactly as they are over Kafka or HTTP."""

from packwatch.logs.columns.cells import find_cells
from packwatch.logs.layout import Layout, Messages
from packwatch.logs.layouts.json_records import JsonRecords
from packwatch.logs.names import labels_of
from packwatch.logs.sheet import Sheet, in_runs
from packwatch.logs.text import OVERLONG, OVERLONG_REASON
from packwatch.logs.times.time_order import Parts
from packwatch.telemetry.block import Block, Rejection, mark_untimed, time_problem, to_blocks
from packwatch.telemetry.errors import Unreadable
from packwatch.telemetry.frame import EXTREME_KEYS, Frame, frame_from_json, pack_named_in
from packwatch.telemetry.input_spec import InputSpec

_ASSUMPTION = "The records are Packwatch frames: volts, °C, and amperes positive on discharge."


def _holds_frames(records: JsonRecords, spec: InputSpec) -> bool:
    """Whether the records are frames as they stand, with nothing for `[input]` to change."""
    if spec.model_fields_set - {"encoding"}:
        return False
    head = records.head
    keys = set(head.names)
    if not {"pack_id", "timestamp"} <= keys:
        return False
    if "cell_voltages_v" in keys or keys.isdisjoint(EXTREME_KEYS):
        return "cell_voltages_v" in keys
    return not find_cells(head, labels_of(head), spec)[0].columns


def _parts(records: JsonRecords, now_s: float) -> Parts:
    """Raises `Truncated` at a damaged spot, after all that lies before it."""
    for some in in_runs(records.records(), records.head.batch_rows()):
        yield as_blocks([(line, _frame(line, record)) for line, record in some], now_s)


def as_blocks(
    found: list[tuple[int, Frame | Rejection]], now_s: float
) -> tuple[list[Block], list[Rejection]]:
    """From what became of each line. A frame of an impossible time is rejected too."""
    frames, lines, rejected = [], [], []
    for line, item in found:
        if isinstance(item, Rejection):
            rejected.append(item)
        elif problem := time_problem(item.timestamp, now_s):
            (block,) = to_blocks([item], [line])
            mark_untimed(block.records)
            rejected.append(Rejection(line, problem, item.pack_id, block))
        else:
            frames.append(item)
            lines.append(line)
    return to_blocks(frames, lines), rejected


def _frame(line: int, record: str) -> Frame | Rejection:
    if record == OVERLONG:
        return Rejection(line, OVERLONG_REASON)
    data = record.encode(errors="replace")
    try:
        return frame_from_json(data)
    except Unreadable as error:
        return Rejection(line, str(error), pack_named_in(data))


def _messages(sheet: Sheet, spec: InputSpec, now_s: float) -> Messages | None:
    if isinstance(sheet, JsonRecords) and _holds_frames(sheet, spec):
        return Messages(_parts(sheet, now_s), _ASSUMPTION)
    return None


LAYOUT = Layout(messages=_messages)
