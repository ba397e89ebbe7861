"""What people typed: records and outcomes beside their pack, and silences in one shared hash.

An item's name is also its key in the workshop topic. Each change is noted, in the same step, as
owed to that topic.
"""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import ValidationError

from packwatch.health.records import Outcome, Silence
from packwatch.health.workshop.logbook import Entry, Logbook
from packwatch.store.connection import Store
from packwatch.store.keys import SHARDS, shard_of
from packwatch.store.scripts import Script

log = logging.getLogger(__name__)

Item = Entry | Outcome | Silence
_KINDS: dict[str, type[Item]] = {"record": Entry, "outcome": Outcome, "silence": Silence}

_PUT = Script.from_file("typed.lua")
_SENT = Script("""
if redis.call('HGET', KEYS[1], ARGV[1]) == ARGV[2] then redis.call('HDEL', KEYS[1], ARGV[1]) end
""")


def name_of(item: Item) -> str:
    if isinstance(item, Entry):
        return f"record/{item.record.id}/{item.record.pack_id}"
    if isinstance(item, Outcome):
        return f"outcome/{item.alert_id}/{item.pack_id}"
    return f"silence/{item.id}"


def pack_of(name: str) -> str:
    """Empty for an item that belongs to no pack."""
    return "".join(name.split("/", 2)[2:])


def read_item(name: bytes, value: bytes) -> Item | None:
    """None for what this version cannot read."""
    try:
        item = _KINDS[name.decode().partition("/")[0]].model_validate_json(value)
    except (KeyError, UnicodeDecodeError, ValidationError):
        return None
    return item if name_of(item).encode() == name else None


def fill(logbook: Logbook, typed: Iterable[tuple[bytes, bytes]]) -> Logbook:
    for name, value in typed:
        if isinstance(item := read_item(name, value), Entry):
            logbook.entries.append(item)
        elif isinstance(item, Outcome):
            logbook.outcomes[item.alert_id] = item
    return logbook


class Typed:
    """Every method raises the store's errors while Redis is away."""

    def __init__(self, store: Store, has_topic: bool = False) -> None:
        self._redis, self._keys = store.redis, store.keys
        self._mode = "copy" if has_topic else "local"

    async def put(self, item: Item) -> None:
        name = name_of(item)
        await self._put(self._mode, pack_of(name), {name: item.model_dump_json().encode()})

    async def remove(self, item: Item) -> None:
        name = name_of(item)
        await self._put(self._mode, pack_of(name), {name: b""})

    async def erase(self, pack_id: str) -> bool:
        """Remove a pack's records and outcomes. Returns whether it had any."""
        names = map(bytes.decode, await self._redis.hkeys(self._keys.typed(pack_id)))
        return bool(pack_id) and await self._put(self._mode, pack_id, dict.fromkeys(names, b""))

    async def restore(self, name: bytes, value: bytes) -> str:
        """Take an item, or with no value its removal, from the topic.

        Returns the id of the pack that this has changed, if any.
        """
        if value and read_item(name, value) is None:
            log.warning("the workshop topic's record %r cannot be read, and is skipped", name)
            return ""
        text = name.decode(errors="replace")
        return pack_of(text) if await self._put("restore", pack_of(text), {text: value}) else ""

    async def silences(self) -> list[Silence]:
        stored = await self._redis.hgetall(self._keys.shared("silences"))
        items = (read_item(name, value) for name, value in stored.items())
        return sorted((i for i in items if isinstance(i, Silence)), key=lambda i: (i.until, i.id))

    async def tallies(self) -> Counter[tuple[str, str]]:
        """The fleet's outcomes, by alert type and outcome."""
        counts: Counter[tuple[str, str]] = Counter()
        for tallies in await self._each("outcomes"):
            for name, count in tallies.items():
                kind, _, outcome = name.decode().partition(" ")
                counts[kind, outcome] += int(count)
        return counts

    async def unsent(self) -> dict[bytes, bytes]:
        return {name: value for some in await self._each("unsent") for name, value in some.items()}

    async def note_sent(self, name: bytes, value: bytes) -> None:
        await _SENT(self._redis, [self._beside(pack_of(name.decode()), "unsent")], name, value)

    async def marks(self) -> dict[int, int]:
        """For each partition of the topic, the next offset that some part of Redis lacks."""
        marks = await self._each("restored")
        partitions = {partition for some in marks for partition in some}
        return {int(p): min(int(some.get(p, 0)) for some in marks) for p in partitions}

    async def set_marks(self, marks: Mapping[int, int]) -> None:
        pipeline = self._redis.pipeline(transaction=False)
        for key in self._everywhere("restored"):
            pipeline.hset(key, mapping=marks)
        await pipeline.execute()

    async def _put(self, mode: str, pack_id: str, items: Mapping[str, bytes]) -> bool:
        home = self._keys.typed(pack_id) if pack_id else self._keys.shared("silences")
        keys = home, self._beside(pack_id, "unsent"), self._beside(pack_id, "outcomes")
        words = [word for item in items.items() for word in item]
        return bool(await _PUT(self._redis, keys, mode, *words))

    def _beside(self, pack_id: str, name: str) -> str:
        return self._keys.shard(shard_of(pack_id), name) if pack_id else self._keys.shared(name)

    def _everywhere(self, name: str) -> list[str]:
        return [self._keys.shared(name), *(self._keys.shard(n, name) for n in range(SHARDS))]

    async def _each(self, name: str) -> list[dict[bytes, Any]]:
        pipeline = self._redis.pipeline(transaction=False)
        for key in self._everywhere(name):
            pipeline.hgetall(key)
        found: list[dict[bytes, Any]] = await pipeline.execute()
        return found
