"""The HTTP source. Requests that arrive together are stored in one batch."""

import asyncio
from dataclasses import dataclass, field
from pathlib import Path

from packwatch.store.replicas import replicated
from packwatch.stream.batch import Batch
from packwatch.stream.intake import Engine, Intake
from packwatch.stream.reject_watch import RejectWatch
from packwatch.telemetry.block import Rejection
from packwatch.telemetry.formats.decoder import make_decoder
from packwatch.telemetry.formats.settings import FormatSettings

# Enough to ride out a dropped connection. A longer outage is the sender's to wait for.
TRIES = 3
RETRY_S = 0.1
REPLICAS_S = 5.0


@dataclass(slots=True)
class _Gathering:
    values: list[bytes] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    started: bool = False
    task: asyncio.Task[None] | None = None


class HttpSource:
    def __init__(self, engine: Engine, batch_records: int, backfill: bool = False) -> None:
        self._backfill = backfill
        self._engine, self._batch_records = engine, batch_records
        self._intake = Intake(engine, self._retry_briefly)
        self._decoder = make_decoder(FormatSettings(), Path())
        self._watch = RejectWatch(
            "http-backfill" if backfill else "http", engine.meters, engine.clock
        )
        self._one_at_a_time = asyncio.Lock()
        self._next = _Gathering(started=True)
        self._failures = 0

    async def store(self, values: list[bytes]) -> list[Rejection]:
        """Return, once the rest is stored, the records that were not, by their index in `values`.

        Raises the store's errors while Redis is away. Sending the same records again is safe.
        """
        rejections = []
        for first in range(0, len(values), self._batch_records):
            some = values[first : first + self._batch_records]
            group = self._next
            if group.started or len(group.values) + len(some) > self._batch_records:
                group = self._next = _Gathering()
                group.task = asyncio.create_task(self._store(group))
            start = len(group.values)
            group.values += some
            assert group.task is not None
            await asyncio.shield(group.task)  # one sender going away must not fail the others
            rejections += [
                Rejection(first + r.position - start, r.reason, r.pack_id)
                for r in group.rejections
                if start <= r.position < start + len(some)
            ]
        return sorted(rejections, key=lambda rejection: rejection.position)

    def count_unread(self, records: int) -> None:
        """Count records that were turned away before they were parsed."""
        self._watch.count(records, ["no frame"] * records)

    async def _store(self, group: _Gathering) -> None:
        async def set_aside(rejections: list[Rejection]) -> None:
            group.rejections += rejections

        async with self._one_at_a_time:
            group.started, self._failures = True, 0
            batch = Batch(backfill=self._backfill)
            keys = [None] * len(group.values)
            batch.decode(self._decoder, group.values, keys, self._engine.clock())
            async with replicated(self._engine.store, REPLICAS_S):
                await self._intake.store(batch, set_aside)
            self._watch.count(batch.size, [rejection.reason for rejection in group.rejections])

    async def _retry_briefly(self, error: Exception) -> None:
        self._failures += 1
        if self._failures >= TRIES:
            raise error
        await asyncio.sleep(RETRY_S)
