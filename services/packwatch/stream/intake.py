"""Storing a batch. `Intake._follow_batch` is its whole way, from decoded records to Redis."""

import asyncio
import random
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from itertools import compress

from packwatch.health.intake.backfill import feed_history, feed_live
from packwatch.meters import Meters
from packwatch.store.commit import PackWrite, Shards
from packwatch.store.connection import STORE_ERRORS, Store
from packwatch.store.keys import SHARDS, shard_of
from packwatch.store.pack_state import StoredPack, load_packs
from packwatch.stream.batch import Batch
from packwatch.stream.draft import Draft
from packwatch.stream.marks import Marks
from packwatch.stream.writeback import Outcome, Writeback, contain
from packwatch.telemetry.block import Rejection

SetAside = Callable[[list[Rejection]], Awaitable[None]]
OnError = Callable[[Exception], Awaitable[None]]
Written = list[tuple[PackWrite, Outcome]]

# Delivery shares the event loop, and a call to Redis or to a receiver takes several short turns on
# it. So that those do not each wait for a window to close, the loop gets this many turns after
# every pack, and this pause after a critical alert.
_TURNS, _HEAD_START_S = 8, 0.02
_MAX_BACKOFF_S = 0.5


@dataclass(frozen=True, slots=True)
class Engine:
    """What every writer of packs in a process shares."""

    store: Store
    writeback: Writeback
    meters: Meters
    clock: Callable[[], float]
    max_packs: int
    outbox_grew: asyncio.Event

    def committed(self, outcome: Outcome) -> None:
        outcome.count(self.meters)
        if outcome.events:
            self.outbox_grew.set()


class Intake:
    """One source's way into the store. It takes one batch at a time."""

    def __init__(self, engine: Engine, on_error: OnError) -> None:
        """`on_error` is awaited when Redis fails, before another try; it may raise to give up."""
        self._engine, self._on_error = engine, on_error
        self._shards = Shards(engine.store, on_error)
        self.marks = Marks(engine.store, self._shards)

    async def store(self, batch: Batch, set_aside: SetAside) -> None:
        """Return once every record is in Redis or was given to `set_aside`. Raises `RolledBack`.

        A shard that another writer got to first is done again.
        """
        waiting: set[int] | None = None
        told: set[int] = set()

        async def set_aside_once(rejections: list[Rejection]) -> None:
            new = {r.position: r for r in reversed(rejections) if r.position not in told}
            if new:
                await set_aside([new[position] for position in sorted(new)])
                told.update(new)

        refusals = 0
        with self._engine.meters.batch_seconds.time():
            while waiting is None or waiting:
                draft = Draft(batch, waiting)
                waiting = set(draft.members)
                try:
                    await self._follow_batch(draft, waiting, set_aside_once)
                except STORE_ERRORS as error:
                    await self._on_error(error)
                    continue
                if waiting:
                    refusals += 1
                    self._engine.meters.conflicts.inc(len(waiting))
                    await asyncio.sleep(random.uniform(0, min(0.005 * 2**refusals, _MAX_BACKOFF_S)))

    async def _follow_batch(self, draft: Draft, waiting: set[int], set_aside: SetAside) -> None:
        """Read, set aside, sort, advance, commit. Takes committed shards out of `waiting`."""
        engine, asks = self._engine, draft.asks()
        # Drop the records that Redis has had already, and set aside those that cannot be used.
        draft.take(asks, await self._shards.read(asks), self.marks)
        await set_aside(draft.rejections + await self._admit(draft))
        # Most frames only join their window. The packs of the others go through the engine.
        draft.sort(engine.writeback.rules, engine.clock())
        for group in draft.groups():
            packs = await load_packs(engine.store, [i for ids in group.values() for i in ids])
            written = await self._run_engine(draft, packs, set_aside)
            await self._commit(draft, group, written, waiting)

    async def _admit(self, draft: Draft) -> list[Rejection]:
        """Refuse the packs that would take the fleet over its limit."""
        if not (newcomers := draft.newcomers):
            return []
        store, limit = self._engine.store, self._engine.max_packs
        pipeline = store.redis.pipeline(transaction=False)
        for shard in range(SHARDS):
            pipeline.hlen(store.keys.pulses(shard))
        room = max(limit - sum(await pipeline.execute()), 0)
        reason = f"the fleet already has {limit} packs, the limit set by engine.max_packs"
        return draft.refuse(set(newcomers[room:]), reason) if room < len(newcomers) else []

    async def _run_engine(
        self, draft: Draft, packs: Iterable[StoredPack], set_aside: SetAside
    ) -> Written:
        written = []
        for stored in packs:
            try:
                written.append(self._advance(draft, stored))
            except Exception as error:
                contain(stored.pack_id, error, self._engine.meters)
                reason = f"this pack could not be advanced ({type(error).__name__}); see the log"
                await set_aside(draft.refuse({stored.pack_id}, reason))
            for _ in range(_TURNS):
                await asyncio.sleep(0)
        return written

    def _advance(self, draft: Draft, stored: StoredPack) -> tuple[PackWrite, Outcome]:
        writeback, pack_id = self._engine.writeback, stored.pack_id
        if draft.batch.backfill:
            pack = stored.restore(writeback.rules)
            feed_history(pack, draft.urgent[pack_id], writeback.rules)
        else:
            pack, left = stored.restore_with(draft.urgent[pack_id], writeback.rules)
            feed_live(pack, left, writeback.rules)
        pack.tally.rejected += draft.rejected_counts[pack_id]
        return writeback.write(pack, draft.pulse(pack_id), quiet=draft.batch.rebuilding)

    async def _commit(
        self, draft: Draft, shards: Iterable[int], written: Written, waiting: set[int]
    ) -> None:
        changes = {shard: draft.change(shard) for shard in shards}
        for write, _ in written:
            changes[shard_of(write.pack_id)].packs.append(write)
        taken = await self._shards.commit(list(changes.values()))
        for change in compress(changes.values(), taken):
            waiting.remove(change.shard)
            self.marks.committed(change)
        outcomes = [outcome for _, outcome in written if shard_of(outcome.pack_id) not in waiting]
        for outcome in outcomes:
            self._engine.committed(outcome)
        if waiting and any(outcome.critical for outcome in outcomes):
            await asyncio.sleep(_HEAD_START_S)
