"""One receiver's queue: a lane of messages for each pack, of which only the first can be claimed.

So a pack's messages leave in order, and one that is stuck holds up no other pack. An urgent
message takes its lane to the front, and within a lane that is not moving it passes those that
yield. Any process may claim; a claim is a lease on Redis's clock, and lapses unless it is renewed.
"""

import math
import secrets
import zlib
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from packwatch.store.connection import Store
from packwatch.store.keys import LAYOUT_VERSION
from packwatch.store.outbox import Entry
from packwatch.store.scripts import Script

# Of waiting messages, and again of failed ones. At about 1 KB each, that bounds a dead receiver.
# Urgent messages may fill as much again.
CAPACITY = 50_000

_SCRIPT = Script.from_file("receiver_queue.lua")
_PARTS = ("messages", "lanes", "ready", "waiting", "claims", "notes", "failed", "state")


class Message(NamedTuple):
    pack_id: str
    urgent: bool
    body: bytes
    subject: str = ""  # messages about one subject always keep their order
    yields: bool = False

    @property
    def mark(self) -> str:
        """What follows the message's id in its lane."""
        kind = "!" if self.urgent else "~" if self.yields else "="
        return f"{kind}{zlib.crc32(self.subject.encode()):x}"


class Quota(NamedTuple):
    """The most messages in any span of time, over all processes."""

    messages: int
    span_s: float
    kept_for_urgent: int


NO_QUOTA = Quota(0, 0.0, 0)


@dataclass(frozen=True, slots=True)
class Claim:
    pack_id: str
    token: str
    body: bytes
    queued_s: float
    note: bytes  # left by the last attempt; empty before the first
    delivered: int  # how many messages the receiver has taken so far
    gone: bool


@dataclass(frozen=True, slots=True)
class Failure:
    id: bytes
    failed_s: float
    body: bytes
    reason: str


@dataclass(frozen=True, slots=True)
class Backlog:
    waiting: int
    oldest_s: float
    failed: int
    gone: bool


class ReceiverQueue:
    """`address` stands for the receiver's URL, so that a new URL does not count as gone."""

    def __init__(self, store: Store, name: str, address: str, capacity: int = CAPACITY) -> None:
        stem = f"{store.keys.prefix}:v{LAYOUT_VERSION}:{{receiver:{name}}}"
        self._keys = {part: f"{stem}:{part}" for part in _PARTS}
        self._redis = store.redis
        self._address = address
        self._capacity = capacity

    async def add(self, arrivals: Sequence[tuple[Entry, Message]]) -> None:
        """Queue messages, skipping those whose outbox entry was brought before."""
        words: list[int | str | bytes] = []
        for entry, message in arrivals:
            words += [entry.shard, entry.id, message.pack_id, message.mark, message.body]
        await self._run("add", *words)

    async def claim(
        self, lease_s: float, interval_s: float, quota: Quota = NO_QUOTA
    ) -> Claim | float:
        """The next message, or else the seconds until one is due (infinite with none queued).

        No other claim succeeds, in any process, for `interval_s`.
        """
        token = secrets.token_hex(8)
        pace = _ms(interval_s), quota.messages, _ms(quota.span_s), quota.kept_for_urgent
        reply = await self._run("claim", token, _ms(lease_s), self._address, *pace)
        if not isinstance(reply, list):
            return math.inf if reply is None else reply / 1000
        pack, message_id, body, note, delivered, gone = reply
        return Claim(pack.decode(), token, body, _time_s(message_id), note, delivered, bool(gone))

    async def renew(self, claim: Claim, lease_s: float) -> bool:
        return bool(await self._run("renew", claim.pack_id, claim.token, _ms(lease_s)))

    async def postpone(self, claim: Claim, pause_s: float, delay_s: float, note: bytes) -> None:
        """Hold back this message for `delay_s`, and all others for `pause_s`."""
        await self._run("postpone", claim.pack_id, claim.token, _ms(pause_s), _ms(delay_s), note)

    async def finish(self, claim: Claim, pause_s: float, failure: str = "") -> None:
        """Drop the message as delivered or, given a reason, move it to the failures."""
        await self._run("finish", claim.pack_id, claim.token, _ms(pause_s), failure)

    async def set_gone(self, gone: bool) -> None:
        await self._run("mark_gone", self._address if gone else "")

    async def take_turn(self, interval_s: float) -> bool:
        """True for one caller in each interval, among all processes."""
        return bool(await self._run("take_turn", _ms(interval_s)))

    async def backlog(self) -> Backlog:
        waiting, oldest_ms, failed, gone = await self._run("measure")
        return Backlog(waiting, max(oldest_ms, 0) / 1000, failed, gone.decode() == self._address)

    async def failures(self) -> AsyncIterator[Failure]:
        """Oldest first, up to the last one at the time of the call."""
        key, start = self._keys["failed"], b"-"
        for last, _ in await self._redis.xrevrange(key, count=1):
            while page := await self._redis.xrange(key, start, last, count=500):
                for entry_id, fields in page:
                    reason = fields[b"reason"].decode()
                    yield Failure(entry_id, _time_s(entry_id), fields[b"event"], reason)
                start = b"(" + page[-1][0]

    async def requeue(self, message: Message, failure: Failure | None = None) -> bool:
        """Queue a message, in place of a failure if one is given. False when the queue is full."""
        replaces = failure.id if failure else b""
        words = (replaces, message.pack_id, message.mark, message.body)
        return bool(await self._run("requeue", *words))

    async def discard(self, failure: Failure) -> None:
        await self._redis.xdel(self._keys["failed"], failure.id)

    async def _run(self, step: str, *words: int | str | bytes) -> Any:
        return await _SCRIPT(self._redis, list(self._keys.values()), step, self._capacity, *words)


def _ms(seconds: float) -> int:
    return math.ceil(seconds * 1000)


def _time_s(stream_id: bytes) -> float:
    return int(stream_id.partition(b"-")[0]) / 1000
