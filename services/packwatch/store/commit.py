"""The one way in which packs change: read what is there, then commit if it still is.

State, the record of what was applied and new outbox entries change in one step per shard. No
writer holds a lock: one whose reading has gone out of date, such as a pack's former owner, is
refused and reads again.
"""

import asyncio
import secrets
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import msgpack

from packwatch.store.connection import STORE_ERRORS, Store
from packwatch.store.scripts import Script

Item = TypeVar("Item")
TOKEN_BYTES = 8

_READ, _COMMIT = Script.from_file("read.lua"), Script.from_file("commit.lua")


class Ask(NamedTuple):
    shard: int
    partitions: list[str]
    pack_ids: list[str]
    part_ids: list[str]


class Seen(NamedTuple):
    """The answer to an `Ask`, item for item; empty bytes for what is not there."""

    marks: list[bytes]
    pulses: list[bytes]
    parts: list[bytes]


@dataclass(slots=True)
class PackWrite:
    """A pack's new state, which takes in its window, and all that is derived from it."""

    pack_id: str
    state: bytes
    digest: str
    alerts: str  # empty when it has none
    events: list[str]
    due: bool


@dataclass(slots=True)
class Change:
    """All that happens to one shard. The `old_*` lists are conditions, as `Seen` gave them."""

    shard: int
    partitions: list[str] = field(default_factory=list)
    old_marks: list[bytes] = field(default_factory=list)
    new_marks: list[bytes] = field(default_factory=list)
    pack_ids: list[str] = field(default_factory=list)
    old_tokens: list[bytes] = field(default_factory=list)
    pulses: list[bytes] = field(default_factory=list)
    part_ids: list[str] = field(default_factory=list)
    old_parts: list[bytes] = field(default_factory=list)
    new_parts: list[bytes] = field(default_factory=list)
    row_ids: list[str] = field(default_factory=list)
    rows: list[bytes] = field(default_factory=list)
    packs: list[PackWrite] = field(default_factory=list)


_of_change = attrgetter(*Change.__slots__)


def new_token() -> int:
    return secrets.randbits(8 * TOKEN_BYTES)


class Shards:
    """One writer's access to the shards."""

    def __init__(self, store: Store, on_error: Callable[[Exception], Awaitable[None]]) -> None:
        """`on_error` is awaited before a failed commit is sent again; it may raise to give up."""
        self._store, self._on_error = store, on_error
        self._writer = secrets.token_hex(8)
        self._one_at_a_time = asyncio.Lock()  # Redis keeps only this writer's last receipt

    async def read(self, asks: Sequence[Ask]) -> list[Seen]:
        async def call(group: Sequence[Ask]) -> list[Seen]:
            payload = _pack([(self._prefix(ask.shard), *ask[1:]) for ask in group])
            reply = await _READ(
                self._store.redis, [self._store.keys.marks(group[0].shard)], payload
            )
            return [Seen(*shard) for shard in msgpack.unpackb(reply, raw=True)]

        return await self._per_slot(call, asks)

    async def commit(self, changes: Sequence[Change]) -> list[bool]:
        """Whether each shard took its change. Sending a commit again never applies it twice."""
        commit_id = secrets.token_hex(8)

        async def call(group: Sequence[Change]) -> list[bool]:
            states: list[bytes] = []
            payload = _pack([self._plain(change, states) for change in group])
            key = self._store.keys.marks(group[0].shard)
            arguments = [commit_id, self._writer, payload, *states]
            return list(map(bool, await _COMMIT(self._store.redis, [key], *arguments)))

        async with self._one_at_a_time:
            while True:
                try:
                    return await self._per_slot(call, changes)
                except STORE_ERRORS as error:
                    await self._on_error(error)

    async def _per_slot(
        self, call: Callable[[Sequence[Item]], Awaitable[list[Any]]], items: Sequence[Item]
    ) -> list[Any]:
        """One script call for all shards, or on a cluster one for each."""
        if not (self._store.is_cluster and len(items) > 1):
            return await call(items) if items else []
        results = []
        for reply in await asyncio.gather(*(call([i]) for i in items), return_exceptions=True):
            if isinstance(reply, BaseException):
                raise reply
            results += reply
        return results

    def _prefix(self, shard: int) -> str:
        return self._store.keys.shard(shard, "")

    def _plain(self, change: Change, states: list[bytes]) -> dict[str, Any]:
        """States travel as arguments of their own, which Lua need not copy while unpacking."""
        plain = dict(zip(Change.__slots__, _of_change(change), strict=True))
        plain["prefix"], plain["packs"] = self._prefix(change.shard), []
        for pack in change.packs:
            states.append(pack.state)
            fields = {name: getattr(pack, name) for name in PackWrite.__slots__}
            plain["packs"].append(fields | {"state": 3 + len(states)})
        return plain


def _pack(value: object) -> bytes:
    # Redis's MessagePack predates the binary type.
    packed: bytes = msgpack.packb(value, use_bin_type=False)
    return packed
