"""Where this worker stands in each of its Kafka partitions."""

import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import CommitFailedError, IllegalStateError

from packwatch.kafka_settings import KafkaSettings
from packwatch.store.replicas import NotReplicated, replicated
from packwatch.stream.intake import Engine
from packwatch.stream.marks import UNREAD, Marks
from packwatch.stream.topics import extents

log = logging.getLogger(__name__)


def name_of(partition: TopicPartition) -> str:
    return f"{partition.topic}:{partition.partition}"


@dataclass(slots=True)
class Cursor:
    next: int  # every record before this offset is stored
    committed: int  # Kafka's offset; records before it have been acted on, whatever Redis holds
    end: int


class Cursors(ConsumerRebalanceListener):  # type: ignore[misc]
    """A rebalance only makes the cursors be read again. It need not wait for the batch in hand,
    because Redis refuses whatever a partition's new owner has already applied."""

    def __init__(
        self,
        consumer: AIOKafkaConsumer,
        marks: Marks,
        engine: Engine,
        settings: KafkaSettings,
        before_rebuild: Callable[[], Awaitable[None]],
    ) -> None:
        self._before_rebuild = before_rebuild
        self._consumer, self._marks, self._settings = consumer, marks, settings
        self._store, self._meters = engine.store, engine.meters
        self.known: dict[TopicPartition, Cursor] = {}

    def forget(self) -> None:
        self.known = {}

    def on_partitions_revoked(self, revoked: object) -> None:
        self.forget()

    def on_partitions_assigned(self, assigned: object) -> None:
        self.forget()

    async def resume(self) -> None:
        """Seek each partition without a cursor to the first record that some shard lacks."""
        consumer, known = self._consumer, self.known
        partitions = sorted(consumer.assignment() - known.keys())
        if not partitions:
            return
        # Offsets are committed after marks, and ends come before them: read in the same order.
        committed = {partition: await consumer.committed(partition) for partition in partitions}
        marks = await self._marks.adopt([name_of(partition) for partition in partitions])
        beginnings = await consumer.beginning_offsets(partitions)
        ends = await consumer.end_offsets(partitions)
        if any(min(marks[name_of(p)]) < (committed[p] or UNREAD) for p in partitions):
            await self._before_rebuild()
        for partition in partitions:
            name, acted_on = name_of(partition), committed[partition] or 0
            start = max(min(marks[name]), beginnings[partition])
            if await self._is_shorter(partition, ends[partition], max(*marks[name], acted_on)):
                log.warning("%s is shorter than it was, so it is read from its start", name)
                await self._marks.erase(name)
                start, acted_on = beginnings[partition], 0
            elif start < acted_on:
                log.warning("Redis lacks %s from offset %d: rebuilding from Kafka", name, start)
                self._meters.rebuilds.inc()
            elif (read := set(marks[name]) - {UNREAD}) or committed[partition] is not None:
                await self._note_loss(partition, max(min(read, default=0), acted_on), start)
            if known is not self.known or partition not in consumer.assignment():
                return
            consumer.seek(partition, start)
            known[partition] = Cursor(start, acted_on, ends[partition])

    async def _is_shorter(self, partition: TopicPartition, end: int, reached: int) -> bool:
        """`end` stops at the first open transaction, which an earlier release read past."""
        if reached <= end:
            return False
        return reached > (await extents(self._settings, [partition]))[partition].stop

    async def _note_loss(self, partition: TopicPartition, unread: int, start: int) -> None:
        if start > unread:
            await self._marks.advance({name_of(partition): start})  # so that it is told once
            self._meters.lost.labels(partition.topic).inc(start - unread)
            log.error(
                "%s lost offsets %d to %d to retention before they were read; "
                "raise the topic's retention, or add workers",
                *(name_of(partition), unread, start - 1),
            )

    async def checkpoint(self) -> None:
        """Bring every shard's marks up to the cursors, and only then commit them to Kafka."""
        reached = {partition: (cursor, cursor.next) for partition, cursor in self.known.items()}
        if not reached:
            return
        ends = {name_of(p): offset for p, (_, offset) in reached.items()}
        moved = {p: offset for p, (cursor, offset) in reached.items() if offset > cursor.committed}
        if not moved:
            await self._marks.advance(ends)
            return
        try:
            # Records below Kafka's offset are rebuilt without alerts, so those must be safe first.
            async with replicated(self._store):
                await self._marks.advance(ends)
            await self._consumer.commit(moved)
        except (NotReplicated, CommitFailedError, IllegalStateError):
            return  # the next checkpoint tries again, and a new owner resumes from the marks
        for partition, offset in moved.items():
            reached[partition][0].committed = offset

    async def measure(self) -> None:
        """Ask the brokers for the partitions' ends, which also shows that they answer."""
        known = dict(self.known)
        if not known:
            await self._consumer.topics()
            return
        for partition, end in (await self._consumer.end_offsets(list(known))).items():
            known[partition].end = end

    def lag(self, topic: str) -> int:
        return sum(max(c.end - c.next, 0) for p, c in self.known.items() if p.topic == topic)
