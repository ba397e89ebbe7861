"""Writing to Kafka. A topic may refuse a record for ever, so no wait here is without an end."""

import asyncio
import logging
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

from aiokafka import AIOKafkaProducer
from aiokafka.errors import MessageSizeTooLargeError, TopicAuthorizationFailedError

from packwatch.kafka_settings import KafkaSettings
from packwatch.meters import Meters
from packwatch.stream.kafka_client import KAFKA_ERRORS, OWN_RECORD_BYTES, client_options
from packwatch.stream.kafka_rights import grant

log = logging.getLogger(__name__)

Headers = Sequence[tuple[str, bytes | None]]

FIND_TOPIC_S = 5.0
SEND_S = 15.0
_CLOSE_S = 2.0
# After a failure a topic is left alone for this many times as long as the failure took.
_REST_RATIO = 10
_LOG_EVERY_S = 60.0


class Record(NamedTuple):
    key: bytes | None
    value: bytes | None
    headers: Headers = ()


class Publisher:
    """A producer that connects on first use, so that the service starts while Kafka is away."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._options = client_options(settings) | settings.producer_options("gzip", False)
        self._producer: AIOKafkaProducer | None = None
        self._connecting = asyncio.Lock()

    async def connected(self) -> AIOKafkaProducer:
        """Raises `KafkaError` while no broker answers."""
        async with self._connecting:
            if self._producer is None:
                producer = AIOKafkaProducer(
                    **self._options,
                    acks="all",
                    max_request_size=OWN_RECORD_BYTES,
                    request_timeout_ms=round(1000 * SEND_S),
                )
                try:
                    await producer.start()
                except BaseException:
                    await producer.stop()
                    raise
                self._producer = producer
            return self._producer

    async def send(self, topic: str, key: bytes, value: bytes) -> None:
        """Return once the brokers have the record. Raises one of `KAFKA_ERRORS`."""
        (error,) = await self.send_all(topic, [Record(key, value)])
        if error:
            raise error

    async def send_all(self, topic: str, records: Sequence[Record]) -> list[Exception | None]:
        """For each record, what kept the brokers from taking it, if anything."""
        results: list[Exception | None] = [TimeoutError()] * len(records)
        producer, receipts = None, {}
        try:
            async with asyncio.timeout(SEND_S):
                producer = await self.connected()
                async with asyncio.timeout(FIND_TOPIC_S):
                    await producer.partitions_for(topic)
                for index, (key, value, headers) in enumerate(records):
                    try:
                        receipts[index] = await producer.send(topic, value, key, headers=[*headers])
                    except MessageSizeTooLargeError as error:
                        results[index] = error
                if receipts:
                    await asyncio.wait(receipts.values())
        except KAFKA_ERRORS as error:
            results = [error] * len(records)
        for index, receipt in receipts.items():
            if not receipt.cancel():
                results[index] = receipt.exception()
        # A batch that failed leaves a gap in the sequence numbers, and all later ones would fail.
        if self._options["enable_idempotence"] and any(results) and producer is self._producer:
            await self.close()
        return results

    async def close(self) -> None:
        producer, self._producer = self._producer, None
        if producer is not None:
            try:
                await asyncio.wait_for(producer.stop(), _CLOSE_S)
            except KAFKA_ERRORS:
                await producer.client.close()


class Outlet:
    """One topic that the service writes. Whatever it does not take is counted, and told."""

    def __init__(self, publisher: Publisher, topic: str, meters: Meters, rests: bool) -> None:
        """With `rests`, a topic that fails slowly takes only a small share of the caller's time."""
        self._publisher, self._topic, self._rest_ratio = publisher, topic, _REST_RATIO * rests
        self._cures = {
            "too_large": "raise its max.message.bytes",
            "not_allowed": grant("Write", f"topic {topic}"),
            "failed": "`packwatch check` says more",
        }
        self._counts = {reason: meters.unwritten.labels(topic, reason) for reason in self._cures}
        self._logged_s = dict.fromkeys(self._cures, -math.inf)
        self._resting_until_s = -math.inf

    async def send(self, key: bytes, value: bytes) -> None:
        """Return once the brokers have the record. Raises one of `KAFKA_ERRORS`."""
        (error,) = await self.send_all([Record(key, value)])
        if error:
            raise error

    async def send_all(self, records: Sequence[Record]) -> list[Exception | None]:
        """For each record, what kept the brokers from taking it, if anything."""
        if (started_s := time.monotonic()) < self._resting_until_s:
            self._counts["failed"].inc(len(records))
            return [TimeoutError()] * len(records)
        results = await self._publisher.send_all(self._topic, records)
        now_s = time.monotonic()
        for error in filter(None, results):
            reason = _reason(error)
            self._counts[reason].inc()
            if reason == "failed":
                self._resting_until_s = now_s + self._rest_ratio * (now_s - started_s)
            if now_s - self._logged_s[reason] >= _LOG_EVERY_S:
                self._logged_s[reason] = now_s
                facts = self._topic, type(error).__name__, self._cures[reason]
                log.warning("topic %s did not take a record (%s); %s", *facts)
        return results


def _reason(error: Exception) -> str:
    if isinstance(error, MessageSizeTooLargeError):
        return "too_large"
    return "not_allowed" if isinstance(error, TopicAuthorizationFailedError) else "failed"
