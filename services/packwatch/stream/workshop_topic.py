"""The compacted topic that keeps what people typed, and gives it back after a loss of Redis."""

import asyncio
import contextlib
import logging

from aiokafka import TopicPartition

from packwatch.kafka_settings import KafkaSettings
from packwatch.store.connection import STORE_ERRORS
from packwatch.store.typed import Typed
from packwatch.stream.intake import Engine
from packwatch.stream.kafka_client import KAFKA_ERRORS, create_topics, open_admin
from packwatch.stream.kafka_rights import NotAllowed, Right, grant, topic_access
from packwatch.stream.packs import Packs
from packwatch.stream.publisher import SEND_S, Outlet, Publisher, Record
from packwatch.stream.topics import latest_values

log = logging.getLogger(__name__)

LOOK_S = 2.0
# The longest that a request, or a rebuild, waits for the topic.
WAIT_S = 10.0
_TURN_S = 2 * SEND_S


class WorkshopTopic:
    """Nothing else depends on it: while it fails, Redis notes what is owed to it."""

    def __init__(
        self,
        settings: KafkaSettings,
        publisher: Publisher,
        engine: Engine,
        typed: Typed,
        packs: Packs,
    ) -> None:
        self._settings, self._name = settings, settings.workshop_topic
        self._engine, self._typed, self._packs = engine, typed, packs
        self._outlet = Outlet(publisher, self._name, engine.meters, rests=False)
        self._reached: dict[int, int] | None = None  # None while the topic may hold more
        self._problem = ""
        self._wake = asyncio.Event()
        self._next_round = asyncio.Event()

    async def sync(self) -> None:
        """Wait for a round that starts from now, unless the topic is known to fail."""
        self._wake.set()
        if not self._problem:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._next_round.wait(), WAIT_S)

    async def run(self) -> None:
        """Until cancelled."""
        while True:
            done, self._next_round = self._next_round, asyncio.Event()
            self._wake.clear()
            try:
                await self._round()
                self._problem = ""
            except Exception as error:  # whatever the brokers answer, ingest must go on
                if isinstance(error, KAFKA_ERRORS) or not isinstance(error, STORE_ERRORS):
                    self._complain(error)
            done.set()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._wake.wait(), WAIT_S if self._problem else LOOK_S)

    async def _round(self) -> None:
        owed, marks = await self._typed.unsent(), await self._typed.marks()
        self._engine.meters.typed_unsent.set(len(owed))
        known = self._reached
        if not owed and known is not None and all(marks.get(p, 0) >= known[p] for p in known):
            self._reached = marks
            return
        self._reached = None
        partitions = await self._prepare()
        if owed:
            await self._send()
        values, ends = await latest_values(self._settings, partitions, marks)
        changed = {await self._typed.restore(key, value) for key, value in values.items()}
        for pack_id in changed - {""}:
            await self._packs.rewrite(pack_id)
        await self._typed.set_marks(ends)
        self._reached = ends

    async def _prepare(self) -> list[TopicPartition]:
        """The topic must be made here: a broker that made it on first use would not compact it."""
        name = self._name
        async with open_admin(self._settings) as admin:
            access = (await topic_access(admin, [name]))[name]
            for right in Right:
                if not access.allows(right):
                    raise NotAllowed(grant(right.name, f"topic {name}"))
            if not access.exists and (
                not self._settings.create_topics
                or await create_topics(admin, self._settings, [name])
            ):
                raise NotAllowed("it is missing; create it with cleanup.policy=compact")
            while True:  # a new topic takes a moment to have leaders
                (topic,) = await asyncio.wait_for(admin.describe_topics([name]), SEND_S)
                if topic["partitions"] or access.exists:
                    return [TopicPartition(name, p["partition"]) for p in topic["partitions"]]
                await asyncio.sleep(0.1)
                access = (await topic_access(admin, [name]))[name]

    async def _send(self) -> None:
        """One process at a time, so that an item's older value cannot follow its newer one."""
        redis, turn = self._engine.store.redis, self._engine.store.keys.shared("workshop-turn")
        while not await redis.set(turn, 1, nx=True, px=round(1000 * _TURN_S)):
            await asyncio.sleep(0.1)
        try:
            owed = await self._typed.unsent()
            errors = await self._outlet.send_all([Record(k, v or None) for k, v in owed.items()])
        finally:
            await redis.delete(turn)
        for item, error in zip(owed.items(), errors, strict=True):
            if error is None:
                await self._typed.note_sent(*item)
        if error := next(filter(None, errors), None):
            raise error

    def _complain(self, error: Exception) -> None:
        problem = str(error) if isinstance(error, NotAllowed) else type(error).__name__
        if problem != self._problem:
            facts = self._name, problem
            log.warning("records are in Redis alone until topic %s can be used: %s", *facts)
        self._problem = problem
