"""The Kafka source: poll, decode, store, checkpoint. It pauses and goes on through any outage."""

import asyncio
import contextlib
import time
from bisect import bisect_left
from collections.abc import Awaitable, Callable, Sequence
from operator import attrgetter
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import NoOffsetForPartitionError, OffsetOutOfRangeError

from packwatch.config import KafkaSettings
from packwatch.store.connection import STORE_ERRORS
from packwatch.stream.batch import Batch, source_id
from packwatch.stream.cursors import Cursors, name_of
from packwatch.stream.dead_letters import DeadLetters
from packwatch.stream.intake import Engine, Intake
from packwatch.stream.kafka_client import KAFKA_ERRORS, client_options, prepare_topics
from packwatch.stream.marks import RolledBack
from packwatch.stream.publisher import Outlet, Publisher
from packwatch.stream.readiness import Readiness
from packwatch.stream.reject_watch import RejectWatch
from packwatch.telemetry.block import Rejection
from packwatch.telemetry.formats.decoder import Decoder

# A broker answers a fetch once it has this much, or has waited this long. So a batch grows with the
# load, a backlog never waits, and a live frame spends under a third of an alert's half second here.
BATCH_BYTES = 1 << 20
BATCH_WAIT_S = 0.15
CHECKPOINT_S = 2.0
RETRY_S = 1.0
PROBE_TIMEOUT_S = 5.0
# How soon added partitions are noticed, and the optional topic.
LOOK_AROUND_S = 10.0

Polled = dict[TopicPartition, Sequence[Any]]


class KafkaSource:
    def __init__(
        self,
        settings: KafkaSettings,
        decoders: dict[str, Decoder],
        batch_records: int,
        engine: Engine,
        publisher: Publisher,
        readiness: Readiness,
        before_rebuild: Callable[[], Awaitable[None]],
    ) -> None:
        self._before_rebuild = before_rebuild
        self._settings, self._decoders, self._batch_records = settings, decoders, batch_records
        self._engine, self._readiness = engine, readiness
        outlet = Outlet(publisher, settings.dead_letter_topic, engine.meters, rests=True)
        self._dead_letters = DeadLetters(engine, outlet)
        self._intake = Intake(engine, self._wait_for_redis)
        self._watches = {t: RejectWatch(t, engine.meters, engine.clock) for t in decoders}
        self._cursors: Cursors | None = None
        self.stopping = asyncio.Event()
        readiness.starting("kafka")

    def caught_up(self) -> set[int]:
        """The `source_id` of each of this worker's partitions that has nothing waiting."""
        known = self._cursors.known if self._cursors else {}
        return {source_id(name_of(p)) for p, cursor in known.items() if cursor.next >= cursor.end}

    async def run(self) -> None:
        """Until `stopping` is set; then the batch in hand is stored and checkpointed."""
        while not self.stopping.is_set():
            try:
                await self._consume(await prepare_topics(self._settings))
            except KAFKA_ERRORS as error:
                self._readiness.failed("kafka", error)
                await asyncio.sleep(RETRY_S)

    async def _consume(self, topics: list[str]) -> None:
        session_ms = round(self._settings.session_timeout_s * 1000)
        consumer = AIOKafkaConsumer(
            **client_options(self._settings),
            group_id=self._settings.group_id,
            enable_auto_commit=False,
            auto_offset_reset="none",  # the cursors say where to start, and notice what has expired
            isolation_level="read_committed",
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=session_ms // 5,
            request_timeout_ms=session_ms + 10_000,
            metadata_max_age_ms=round(1000 * LOOK_AROUND_S),
            fetch_min_bytes=BATCH_BYTES,
            fetch_max_wait_ms=round(1000 * BATCH_WAIT_S),
            fetch_max_bytes=16 << 20,
        )
        cursors = self._cursors = Cursors(
            consumer, self._intake.marks, self._engine, self._settings, self._before_rebuild
        )
        consumer.subscribe(topics, listener=cursors)
        probe = look_out = None
        try:
            await consumer.start()
            probe = asyncio.create_task(self._probe(cursors, topics))
            look_out = asyncio.create_task(self._await_further_topic(consumer, topics))
            checkpointed_s = time.monotonic()
            while True:
                stopping = self.stopping.is_set() or look_out.done()
                try:
                    if stopping or time.monotonic() - checkpointed_s > CHECKPOINT_S:
                        await cursors.checkpoint()
                        checkpointed_s = time.monotonic()
                        self._readiness.working("ingest")
                    if stopping:
                        return
                    await cursors.resume()
                    await self._poll(consumer, cursors)
                except RolledBack:
                    cursors.forget()
                except STORE_ERRORS as error:
                    cursors.forget()
                    await self._wait_for_redis(error)
        finally:
            for task in filter(None, (probe, look_out)):
                task.cancel()
            cursors.forget()
            with contextlib.suppress(*KAFKA_ERRORS):
                await asyncio.wait_for(consumer.stop(), PROBE_TIMEOUT_S)

    async def _poll(self, consumer: AIOKafkaConsumer, cursors: Cursors) -> None:
        """Store what has arrived."""
        try:
            fetched = await consumer.getmany(timeout_ms=500, max_records=self._batch_records)
        except NoOffsetForPartitionError:
            return  # newly assigned, and not yet sought
        except OffsetOutOfRangeError:
            await cursors.checkpoint()
            cursors.forget()
            return
        known = cursors.known
        # Beyond the last record: markers and aborted transactions take offsets too.
        positions = {partition: await consumer.position(partition) for partition in list(known)}
        old: Polled = {}
        new: Polled = {}
        for partition, records in fetched.items():
            cursor = known.get(partition)
            if cursor is None or records[0].offset < cursor.next:
                known.pop(partition, None)  # fetched across a rebalance or a reset: seek again
                continue
            live = [record for record in records if record.value is not None]
            self._engine.meters.tombstones.labels(partition.topic).inc(len(records) - len(live))
            cut = bisect_left(live, cursor.committed, key=attrgetter("offset"))
            if live[:cut]:
                old[partition] = live[:cut]
            if live[cut:]:
                new[partition] = live[cut:]
        history = {topic for topic, each in self._settings.topics.items() if each.backfill}
        for backfill in (False, True):
            for polled in (old, new):
                if some := {p: r for p, r in polled.items() if (p.topic in history) == backfill}:
                    await self._store(some, Batch(rebuilding=polled is old, backfill=backfill))
        for partition, cursor in known.items():
            cursor.next = positions[partition]

    async def _store(self, polled: Polled, batch: Batch) -> None:
        sources: list[Any] = []
        for partition, records in polled.items():
            decoder, values = self._decoders[partition.topic], [r.value for r in records]
            await self._prepare(decoder, values)
            batch.decode(decoder, values, [r.key for r in records], self._engine.clock())
            batch.cover(name_of(partition), [r.offset for r in records])
            sources += records
        reasons: dict[str, list[str]] = {partition.topic: [] for partition in polled}

        async def set_aside(rejections: list[Rejection]) -> None:
            if not batch.rebuilding:
                await self._dead_letters.send([(sources[r.position], r.reason) for r in rejections])
            for rejection in rejections:
                reasons[sources[rejection.position].topic].append(rejection.reason)

        await self._intake.store(batch, set_aside)
        self._readiness.working("ingest")
        for topic, rejected in reasons.items():
            count = sum(len(records) for p, records in polled.items() if p.topic == topic)
            self._watches[topic].count(count, rejected)

    async def _prepare(self, decoder: Decoder, values: list[bytes]) -> None:
        while True:
            try:
                await decoder.prepare(values)
            except ConnectionError as error:
                self._readiness.failed("schema registry", error)
                await asyncio.sleep(RETRY_S)
            else:
                self._readiness.working("schema registry")
                return

    async def _await_further_topic(self, consumer: AIOKafkaConsumer, topics: list[str]) -> None:
        """Return once the optional topic can be read too, if it could not at the start."""
        while True:
            await asyncio.sleep(LOOK_AROUND_S)
            if len(topics) < len(self._decoders):
                with contextlib.suppress(*KAFKA_ERRORS):
                    seen = self._settings.optional_topic in await consumer.topics()
                    if seen and await prepare_topics(self._settings) != topics:
                        return

    async def _probe(self, cursors: Cursors, topics: list[str]) -> None:
        """A consumer whose brokers are away just gets no records, so they have to be asked."""
        while True:
            try:
                await asyncio.wait_for(cursors.measure(), PROBE_TIMEOUT_S)
            except KAFKA_ERRORS as error:
                self._readiness.failed("kafka", error)
            else:
                self._readiness.working("kafka")
            for topic in topics:
                self._engine.meters.lost.labels(topic)
                self._engine.meters.lag.labels(topic).set(cursors.lag(topic))
            await asyncio.sleep(RETRY_S)

    async def _wait_for_redis(self, error: Exception) -> None:
        self._readiness.failed("ingest", error)
        await asyncio.sleep(RETRY_S)
