"""Looking at topics from outside the consumer group."""

import contextlib
from collections.abc import AsyncIterator

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition

from packwatch.config import KafkaSettings
from packwatch.stream.kafka_client import client_options, open_admin

_SAMPLED_PARTITIONS = 8
_RECORDS_PER_PARTITION = 10
_FETCH_MS = 3000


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
    consumer = AIOKafkaConsumer(**client_options(settings), isolation_level=isolation)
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
