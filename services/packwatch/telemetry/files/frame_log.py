"""A file of our own JSON frames, read exactly as they are over Kafka or HTTP."""

from collections.abc import Iterator

from packwatch.telemetry.block import Block, Rejection, time_problem, to_blocks
from packwatch.telemetry.errors import Unreadable
from packwatch.telemetry.files.cell_columns import find_cells
from packwatch.telemetry.files.json_records import JsonRecords
from packwatch.telemetry.files.names import labels_of
from packwatch.telemetry.files.sheet import in_runs
from packwatch.telemetry.files.text import OVERLONG, OVERLONG_REASON
from packwatch.telemetry.frame import EXTREME_KEYS, Frame, frame_from_json, pack_named_in
from packwatch.telemetry.input_spec import InputSpec

FRAMES_ASSUMPTION = (
    "The records are Packwatch frames: volts, °C, and amperes positive on discharge."
)


def holds_frames(records: JsonRecords, spec: InputSpec) -> bool:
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


def frame_blocks(
    records: JsonRecords, now_s: float
) -> Iterator[tuple[list[Block], list[Rejection]]]:
    """Raises `Truncated` at a damaged spot, after all that lies before it."""
    for some in in_runs(records.records(), records.head.batch_rows()):
        frames, lines, rejected = [], [], []
        for line, record in some:
            if isinstance(found := _frame(line, record, now_s), Rejection):
                rejected.append(found)
            else:
                frames.append(found)
                lines.append(line)
        yield to_blocks(frames, lines), rejected


def _frame(line: int, record: str, now_s: float) -> Frame | Rejection:
    if record == OVERLONG:
        return Rejection(line, OVERLONG_REASON)
    data = record.encode(errors="replace")
    try:
        frame = frame_from_json(data)
    except Unreadable as error:
        return Rejection(line, str(error), pack_named_in(data))
    problem = time_problem(frame.timestamp, now_s)
    return Rejection(line, problem, frame.pack_id) if problem else frame
