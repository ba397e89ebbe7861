"""The Kafka alerts topic, which takes every event."""

import asyncio
from collections.abc import Awaitable, Callable

from aiokafka.errors import KafkaError, MessageSizeTooLargeError

from packwatch.alerts.receivers.base import Outcome, Receiver
from packwatch.alerts.receivers.wording import clip
from packwatch.alerts.settings import TOPIC_RECEIVER
from packwatch.health.alert import AlertEvent

Publish = Callable[[bytes, bytes], Awaitable[None]]

TIMEOUT_S = 30.0
SHORT_TEXT_CHARACTERS = 200


class Topic(Receiver):
    in_flight = 16

    def __init__(self, publish: Publish) -> None:
        super().__init__(TOPIC_RECEIVER, TOPIC_RECEIVER)
        self._publish = publish

    def wants(self, event: AlertEvent) -> bool:
        return True

    async def send(self, event: AlertEvent) -> Outcome:
        """An event that is too large goes without its evidence, and with its texts clipped."""
        if (outcome := await self._send(event)).result != "refused":
            return outcome
        alert = event.data
        texts = {
            key: clip(getattr(alert, key), SHORT_TEXT_CHARACTERS) for key in ("summary", "action")
        }
        short = alert.model_copy(update={**texts, "evidence": {"shortened": True}})
        return await self._send(event.model_copy(update={"data": short}))

    async def _send(self, event: AlertEvent) -> Outcome:
        try:
            async with asyncio.timeout(TIMEOUT_S):
                await self._publish(event.data.pack_id.encode(), event.model_dump_json().encode())
        except MessageSizeTooLargeError:
            return Outcome("refused", "too large for the topic; raise its max.message.bytes")
        except (KafkaError, OSError) as error:
            return Outcome("unavailable", f"Kafka did not take it ({type(error).__name__})")
        return Outcome("delivered")
