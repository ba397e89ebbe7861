"""A batch: decoded records in their order of arrival, with where each came from."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field

from packwatch.telemetry.block import FlatFrame, Rejection, flatten, time_problem
from packwatch.telemetry.errors import Unreadable
from packwatch.telemetry.formats.assembly import Part
from packwatch.telemetry.formats.decoder import Decoder
from packwatch.telemetry.formats.plain import read_plain
from packwatch.telemetry.frame import pack_named_in
from packwatch.telemetry.limits import EARLIEST_TIME_S, MAX_AHEAD_S

Item = FlatFrame | Part | Rejection
HTTP_SOURCE = 0


def source_id(partition: str) -> int:
    """What a pulse records of the partition that last fed its pack."""
    return zlib.crc32(partition.encode()) or 1


@dataclass(slots=True)
class Batch:
    """`items[i]` came from record `records[i]`; one record may give several items, or none.

    For Kafka, record `r` is at `offsets[r]` of `partitions[origins[r]]`, and the batch holds all
    of each partition from its start up to `ends`. For HTTP those lists are empty.
    """

    items: list[Item] = field(default_factory=list)
    records: list[int] = field(default_factory=list)
    size: int = 0
    partitions: list[str] = field(default_factory=list)
    ends: list[int] = field(default_factory=list)
    origins: list[int] = field(default_factory=list)
    offsets: list[int] = field(default_factory=list)
    # These records were handled before Redis lost them, so nobody is told anything again.
    rebuilding: bool = False
    backfill: bool = False  # these records are history

    def decode(
        self,
        decoder: Decoder,
        values: Sequence[bytes],
        keys: Sequence[bytes | None],
        now_s: float,
    ) -> None:
        """Add records. One that cannot be read becomes a `Rejection`."""
        items, records, latest_s = self.items, self.records, now_s + MAX_AHEAD_S
        for record, (value, key) in enumerate(zip(values, keys, strict=True), self.size):
            if decoder.of_frames and (flat := read_plain(value, EARLIEST_TIME_S, latest_s)):
                items.append(flat)
                records.append(record)
                continue
            try:
                decoded = decoder.decode(value, key)
            except Unreadable as error:
                pack_id = key.decode(errors="replace") if key else pack_named_in(value)
                items.append(Rejection(record, str(error), pack_id))
                records.append(record)
                continue
            for item in decoded:
                if EARLIEST_TIME_S <= item.timestamp <= latest_s:
                    items.append(item if isinstance(item, Part) else flatten(item))
                else:
                    if not isinstance(item, Part):  # the safety watch reads it all the same
                        items.append(flatten(item, untimed=True))
                        records.append(record)
                    reason = time_problem(item.timestamp, now_s) or "timestamp: not a number"
                    items.append(Rejection(record, reason, item.pack_id))
                records.append(record)
        self.size += len(values)

    def cover(self, partition: str, offsets: Sequence[int]) -> None:
        """Say where the records just added came from."""
        self.origins += [len(self.partitions)] * len(offsets)
        self.offsets += offsets
        self.partitions.append(partition)
        self.ends.append(offsets[-1] + 1)
