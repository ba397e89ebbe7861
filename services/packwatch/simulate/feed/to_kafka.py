"""Frames to a Kafka topic, one record each, keyed by pack."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError

from packwatch.simulate.feed.pacing import Send, Undelivered
from packwatch.simulate.feed.rows import Row

BATCH_BYTES = 256 << 10
# An idempotent producer retries for ever, so the wait needs an end of our own.
GIVE_UP_AFTER_S = 120.0
CLOSE_WITHIN_S = 5.0


@asynccontextmanager
async def to_kafka(client_options: dict[str, Any], topic: str) -> AsyncIterator[Send]:
    """Idempotent unless the options say otherwise, so that a retry repeats no frame."""
    producer = AIOKafkaProducer(
        **{"enable_idempotence": True, "compression_type": "lz4"} | client_options,
        max_batch_size=BATCH_BYTES,
    )

    async def send(rows: list[Row]) -> None:
        async with asyncio.timeout(GIVE_UP_AFTER_S):
            receipts = [await producer.send(topic, r.as_json(), r.pack_id.encode()) for r in rows]
            await asyncio.gather(*receipts)

    try:
        await producer.start()
        yield send
    except (KafkaError, TimeoutError) as error:
        problem = str(error) or "no answer"
        raise Undelivered(f"Kafka did not take frames for topic {topic}: {problem}") from None
    finally:
        await asyncio.wait([asyncio.create_task(producer.stop())], timeout=CLOSE_WITHIN_S)
