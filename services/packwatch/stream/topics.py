"""Looking at topics from outside the consumer group."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition

from packwatch.config import KafkaSettings
from packwatch.stream.kafka_client import client_options, open_admin

_SAMPLED_PARTITIONS = 8
_RECORDS_PER_PARTITION = 10
_FETCH_MS = 3000
_STALLED_S = 15.0


async def list_partitions(settings: KafkaSettings) -> dict[str, list[TopicPartition]]:
    """Of every topic that this client may see. Asking for all, not by name, creates none."""
    async with open_admin(settings) as admin:
        topics = await admin.describe_topics()
    return {
        topic["topic"]: [
            TopicPartition(topic["topic"], p["partition"]) for p in topic["partitions"]
        ]
        for topic in topics
    }


@contextlib.asynccontextmanager
async def _looking_at(
    settings: KafkaSettings, partitions: list[TopicPartition], isolation: str
) -> AsyncIterator[AIOKafkaConsumer]:
    consumer = AIOKafkaConsumer(
        **client_options(settings), isolation_level=isolation, fetch_max_wait_ms=50
    )
    try:
        await consumer.start()
        consumer.assign(partitions)
        yield consumer
    finally:
        await consumer.stop()


async def extents(
    settings: KafkaSettings, partitions: list[TopicPartition]
) -> dict[TopicPartition, range]:
    """The offsets that each partition holds, those of open transactions included."""
    async with _looking_at(settings, partitions, "read_uncommitted") as consumer:
        starts = await consumer.beginning_offsets(partitions)
        ends = await consumer.end_offsets(partitions)
    return {partition: range(starts[partition], ends[partition]) for partition in partitions}


async def newest_records(
    settings: KafkaSettings, partitions: list[TopicPartition]
) -> list[ConsumerRecord]:
    """The last few records of some of these partitions, as the service would be given them."""
    records: list[ConsumerRecord] = []
    async with _looking_at(settings, partitions, "read_committed") as consumer:
        starts = await consumer.beginning_offsets(partitions)
        ends = await consumer.end_offsets(partitions)
        filled = [partition for partition in partitions if ends[partition] > starts[partition]]
        for partition in filled[:_SAMPLED_PARTITIONS]:
            start = max(starts[partition], ends[partition] - _RECORDS_PER_PARTITION)
            consumer.seek(partition, start)
            fetched = await consumer.getmany(partition, timeout_ms=_FETCH_MS)
            records += fetched.get(partition, [])[:_RECORDS_PER_PARTITION]
    return [record for record in records if record.value is not None]


async def latest_values(
    settings: KafkaSettings, partitions: list[TopicPartition], marks: dict[int, int]
) -> tuple[dict[bytes, bytes], dict[int, int]]:
    """Each key's last value from the offsets `marks` on, empty for a tombstone; and the ends."""
    values: dict[bytes, bytes] = {}
    async with _looking_at(settings, partitions, "read_committed") as consumer:
        starts = await consumer.beginning_offsets(partitions)
        ends = await consumer.end_offsets(partitions)
        for partition in partitions:
            start, end = starts[partition], ends[partition]
            mark = marks.get(partition.partition, 0)
            consumer.seek(partition, mark if start <= mark <= end else start)
        for partition in partitions:
            async with asyncio.timeout(_STALLED_S) as patience:
                while await consumer.position(partition) < ends[partition]:
                    fetched = await consumer.getmany(partition, timeout_ms=_FETCH_MS)
                    if records := fetched.get(partition):
                        values |= {r.key: r.value or b"" for r in records if r.key}
                        patience.reschedule(asyncio.get_running_loop().time() + _STALLED_S)
    return values, {partition.partition: end for partition, end in ends.items()}
