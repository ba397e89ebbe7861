"""Reading dead letters, and sending them back to the topic that they came from.

How far each topic's dead letters have been replayed is kept as the offsets of a consumer group
of its own. So one topic can be mended and replayed while another's letters wait.
"""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, AsyncIterator

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition

from packwatch.config import KafkaSettings
from packwatch.store.connection import Store
from packwatch.store.kept_letters import KeptLetters
from packwatch.stream.dead_letters import DeadLetter as DeadLetter
from packwatch.stream.kafka_client import client_options
from packwatch.stream.publisher import Publisher, Record
from packwatch.stream.topics import list_partitions

_SILENCE_S = 30.0


async def kept_letters(store: Store, topic: str) -> AsyncGenerator[tuple[bytes, DeadLetter], None]:
    """The dead letters of `topic` that are in Redis, with their ids. Raises the store's errors."""
    async for letter_id, kept in KeptLetters(store).all():
        if (letter := DeadLetter.from_kept(kept)).topic == topic:
            yield letter_id, letter


async def replay_kept(settings: KafkaSettings, store: Store, topic: str) -> int:
    """As `replay_letters`, for those in Redis. Also raises the store's errors."""
    count, publisher = 0, Publisher(settings)
    try:
        async for letter_id, letter in kept_letters(store, topic):
            await _send_back(publisher, [letter])
            await KeptLetters(store).discard(letter_id)
            count += 1
    finally:
        await publisher.close()
    return count


async def pending_letters(settings: KafkaSettings, topic: str) -> AsyncGenerator[DeadLetter, None]:
    """The dead letters of `topic` that have not been replayed. Raises one of `KAFKA_ERRORS`."""
    async with _reader(settings, topic) as consumer:
        async for letters, _ in _batches(consumer, topic):
            for letter in letters:
                yield letter


async def replay_letters(settings: KafkaSettings, topic: str) -> int:
    """Send the pending letters back, and return how many. Raises one of `KAFKA_ERRORS`.

    Progress is committed after sending, so an interrupted run repeats at most one batch.
    """
    count = 0
    async with _reader(settings, topic) as consumer, contextlib.AsyncExitStack() as stack:
        publisher = Publisher(settings)
        stack.push_async_callback(publisher.close)
        async for letters, reached in _batches(consumer, topic):
            await _send_back(publisher, letters)
            await consumer.commit(reached)
            count += len(letters)
    return count


async def _send_back(publisher: Publisher, letters: list[DeadLetter]) -> None:
    async with asyncio.timeout(_SILENCE_S):
        producer, receipts = await publisher.connected(), []
        for each in letters:
            # The pack's own partition, which our producer's hash of the key may not give.
            known = each.partition in await producer.partitions_for(each.topic)
            place = {"partition": each.partition if known else None, "headers": each.headers}
            receipts.append(await producer.send(each.topic, each.value, each.key, **place))
        await asyncio.gather(*receipts)


@contextlib.asynccontextmanager
async def _reader(settings: KafkaSettings, topic: str) -> AsyncIterator[AIOKafkaConsumer]:
    consumer = AIOKafkaConsumer(
        **client_options(settings),
        group_id=f"{settings.group_id}.replayed.{topic}",
        enable_auto_commit=False,
        auto_offset_reset="earliest",
    )
    try:
        await consumer.start()
        consumer.assign((await list_partitions(settings)).get(settings.dead_letter_topic, []))
        yield consumer
    finally:
        await consumer.stop()


async def _batches(
    consumer: AIOKafkaConsumer, topic: str
) -> AsyncIterator[tuple[list[DeadLetter], dict[TopicPartition, int]]]:
    """Stops at the end as it is now, or letters that are rejected again would go round for ever."""
    partitions = list(consumer.assignment())
    ends = await consumer.end_offsets(partitions) if partitions else {}
    for partition, end in ends.items():
        while True:
            async with asyncio.timeout(_SILENCE_S):
                start = position = await consumer.position(partition)
                if start >= end:
                    break
                while position == start:
                    fetched = await consumer.getmany(partition, timeout_ms=500, max_records=500)
                    position = await consumer.position(partition)
            letters = [_letter(each) for each in fetched.get(partition, ()) if each.offset < end]
            yield [each for each in letters if each.topic == topic], {partition: min(position, end)}


def _letter(record: ConsumerRecord) -> DeadLetter:
    letter = Record(record.key, record.value or b"", record.headers)
    return DeadLetter.of(letter, record.timestamp / 1000)
