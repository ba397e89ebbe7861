import asyncio
import time

from packwatch.health.figures.peers import MOST_LESSONS
from packwatch.health.report import Digest, Lesson, Outlook
from packwatch.health.rules import Rules
from packwatch.meters import Meters
from packwatch.store.keys import shard_of
from packwatch.stream.intake import Engine
from packwatch.stream.peers import keep_peers
from packwatch.stream.writeback import Writeback
from tests.stream.test_calibration import until


async def test_one_worker_gathers_the_most_worn_packs_lessons_for_all(store):
    for number in range(MOST_LESSONS + 10):
        name, soh = f"bus-{number}", 0.8 + number / 1000
        digest = Digest(pack_id=name, cell_count=96, profile="bus", measured_soh=soh, erl_ohm=0.002)
        await store.redis.hset(store.keys.digests(shard_of(name)), name, digest.model_dump_json())
        outlook = Outlook(as_of_s=0, lesson=Lesson(span_days=number, soh=[1, soh]))
        if number:  # the first has had no refit
            await store.redis.set(store.keys.outlook(name), outlook.model_dump_json())
    gatherer, follower = Rules(), Rules()
    async with asyncio.TaskGroup() as group:
        tasks = []
        for rules in (gatherer, follower):
            engine = Engine(store, Writeback(rules, ""), Meters(), time.time, 1, asyncio.Event())
            tasks.append(group.create_task(keep_peers(engine, 0.1, rules is gatherer)))

        await until(lambda: follower.peers)
        peers = follower.peers_of("bus")
        assert [lesson.span_days for lesson in peers.lessons] == list(range(1, MOST_LESSONS))
        assert peers.anchor.packs == MOST_LESSONS + 10
        assert not follower.peers_of("van").lessons
        for task in tasks:
            task.cancel()
