"""The record of what was applied: for each shard and Kafka partition, the next offset.

Marks change together with the state, so they, not Kafka's committed offsets, say which records
are new. A mark that has moved backwards means that Redis has lost data.
"""

from collections.abc import Iterable, Sequence

from packwatch.store.commit import Ask, Change, Seen, Shards
from packwatch.store.connection import Store
from packwatch.store.keys import SHARDS

UNREAD = -1


class RolledBack(Exception):
    """Redis no longer holds what this worker stored in it."""


class Marks:
    def __init__(self, store: Store, shards: Shards) -> None:
        self._store, self._shards = store, shards
        self._known: list[dict[str, int]] = [{} for _ in range(SHARDS)]

    def check(self, shard: int, partitions: Sequence[str], found: Sequence[bytes]) -> list[int]:
        """The marks as numbers. Raises `RolledBack` if one is lower than it has been."""
        marks = [int(mark or 0) for mark in found]
        if (known := list(map(self._known[shard].get, partitions))) != marks:
            for partition, mark, was in zip(partitions, marks, known, strict=True):
                if mark < (was or 0):
                    raise RolledBack(partition)
        return marks

    def committed(self, change: Change) -> None:
        marks = zip(change.partitions, map(int, change.new_marks), strict=True)
        self._known[change.shard].update(marks)

    async def adopt(self, partitions: list[str]) -> dict[str, list[int]]:
        """Take the marks as they are now. Returns each partition's, shard by shard.

        A shard that has never had the partition gives `UNREAD`.
        """
        marks: dict[str, list[int]] = {partition: [] for partition in partitions}
        for shard, seen in enumerate(await self._read(range(SHARDS), partitions)):
            for partition, mark in zip(partitions, seen.marks, strict=True):
                self._known[shard][partition] = int(mark or 0)
                marks[partition].append(int(mark or UNREAD))
        return marks

    async def advance(self, ends: dict[str, int]) -> None:
        """Bring every shard up to `ends`, also those that had no records. Raises `RolledBack`."""
        waiting, partitions = list(range(SHARDS)), list(ends)
        while waiting:
            changes = []
            for shard, seen in zip(waiting, await self._read(waiting, partitions), strict=True):
                marks = self.check(shard, partitions, seen.marks)
                new = as_marks(map(max, marks, ends.values()))
                if new != seen.marks:
                    changes.append(Change(shard, partitions, seen.marks, new))
            taken = await self._shards.commit(changes)
            waiting = []
            for change, was_taken in zip(changes, taken, strict=True):
                if was_taken:
                    self.committed(change)
                else:
                    waiting.append(change.shard)

    async def erase(self, partition: str) -> None:
        """For a topic that was made anew, whose offsets start again."""
        pipeline = self._store.redis.pipeline(transaction=False)
        for shard in range(SHARDS):
            pipeline.hdel(self._store.keys.marks(shard), partition)
            self._known[shard].pop(partition, None)
        await pipeline.execute()

    async def _read(self, shards: Iterable[int], partitions: list[str]) -> list[Seen]:
        return await self._shards.read([Ask(shard, partitions, [], []) for shard in shards])


def as_marks(offsets: Iterable[int]) -> list[bytes]:
    return [b"%d" % offset for offset in offsets]
