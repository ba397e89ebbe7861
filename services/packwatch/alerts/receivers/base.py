"""What delivery needs from a receiver of any kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal

from packwatch.health.alert import AlertEvent
from packwatch.store.receiver_queue import NO_QUOTA, Quota

Clock = Callable[[], float]
Result = Literal[
    "delivered",
    "unavailable",  # the receiver is down or busy, whatever the message
    "error",  # the receiver or the message may be at fault
    "refused",  # the receiver objects to this message
    "gone",  # the receiver wants nothing more
]


@dataclass(frozen=True, slots=True)
class Outcome:
    result: Result
    reason: str = ""  # is logged and listed, so it never quotes a URL or a reply
    retry_after_s: float = 0.0


class Receiver(ABC):
    # The least time between two messages, over all processes.
    interval_s: ClassVar[float] = 0.0
    quota: ClassVar[Quota] = NO_QUOTA
    # The most messages that one process has under way, each of a different pack.
    in_flight: ClassVar[int] = 1
    # So many packs going silent together are one alert to it. With 0, each is its own.
    outage_packs = 0

    def __init__(self, name: str, address: str) -> None:
        self.name = name
        self.address = address  # changes when the URL does, without giving it away

    @abstractmethod
    def wants(self, event: AlertEvent) -> bool: ...

    @abstractmethod
    async def send(self, event: AlertEvent) -> Outcome:
        """Make one attempt, within a bounded time."""
