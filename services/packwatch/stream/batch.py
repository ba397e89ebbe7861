"""A batch: decoded records in their order of arrival, with where each came from."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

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
    of each partition from `starts` up to `ends`. For HTTP those lists are empty.
    """

    items: list[Item] = field(default_factory=list)
    records: list[int] = field(default_factory=list)
    size: int = 0
    partitions: list[str] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)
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
        plain: list[Any] = [None] * len(values)
        if decoder.of_frames:
            plain = [read_plain(value, EARLIEST_TIME_S, now_s + MAX_AHEAD_S) for value in values]
        records = range(self.size, self.size + len(values))
        self.size += len(values)
        if all(plain):
            self.items += plain
            self.records += records
            return
        for record, flat, value, key in zip(records, plain, values, keys, strict=True):
            items = [flat] if flat else _items(decoder, record, value, key, now_s)
            self.items += items
            self.records += [record] * len(items)

    def cover(self, partition: str, offsets: Sequence[int]) -> None:
        """Say where the records just added came from."""
        self.origins += [len(self.partitions)] * len(offsets)
        self.offsets += offsets
        self.partitions.append(partition)
        self.starts.append(offsets[0])
        self.ends.append(offsets[-1] + 1)


def _items(
    decoder: Decoder, record: int, value: bytes, key: bytes | None, now_s: float
) -> list[Item]:
    try:
        decoded = decoder.decode(value, key)
    except Unreadable as error:
        pack_id = key.decode(errors="replace") if key else pack_named_in(value)
        return [Rejection(record, str(error), pack_id)]
    items: list[Item] = []
    for item in decoded:
        if EARLIEST_TIME_S <= item.timestamp <= now_s + MAX_AHEAD_S:
            items.append(item if isinstance(item, Part) else flatten(item))
            continue
        if not isinstance(item, Part):  # the safety watch reads it all the same
            items.append(flatten(item, untimed=True))
        reason = time_problem(item.timestamp, now_s) or "timestamp: not a number"
        items.append(Rejection(record, reason, item.pack_id))
    return items
