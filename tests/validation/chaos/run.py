"""The stack, and the rounds in which frames are sent to it while faults strike."""

import asyncio
import contextlib
import json
import random
from collections import Counter
from dataclasses import dataclass, field

from aiokafka import AIOKafkaProducer

from packwatch.store.keys import shard_of
from tests.support.servers import redis_cluster, wait_until
from tests.support.topics import Topics
from tests.support.workers import Inbox, Worker
from tests.validation.chaos.faults import DECKS, SESSION_S, await_health, primaries

REDIS_OPTIONS = {
    "appendonly": "yes",
    "min-replicas-to-write": "1",
    "repl-diskless-sync-delay": "0",
    "cluster-allow-replica-migration": "no",
    "hz": "50",
}
SENDS_PER_ROUND, SEND_EVERY_S = 20, 0.1


@dataclass
class Stack:
    topics: Topics
    nodes: list
    workers: list
    inbox: Inbox
    broker: object  # None when it is shared, and so not to be restarted
    tags: list  # the hash tags that are in use
    undone_bytes: list = field(default_factory=list)  # for each failover that lost writes


@contextlib.contextmanager
def open_stack(folder, scenario, bootstrap, broker=None):
    options = [word for name, value in REDIS_OPTIONS.items() for word in (f"--{name}", value)]
    with contextlib.ExitStack() as stack:
        nodes = stack.enter_context(redis_cluster(folder, *options, replicas=True))
        inbox, topics = stack.enter_context(Inbox()), Topics(bootstrap, partitions=6)
        tables = {
            "kafka": topics.settings(session_timeout_s=SESSION_S),
            "redis": {"url": nodes[0].url, "cluster": True},
            "profiles": scenario.profiles,
            "receivers": inbox.receivers,
            # Closing a window on the wall clock is the one rule that an outage would change.
            "engine": {"batch_records": 150, "settle_after_s": 86_400},
        }
        workers = [stack.enter_context(Worker(folder / f"worker-{n}", **tables)) for n in range(3)]
        tags = sorted({b"{%d}" % shard_of(pack_id) for pack_id in scenario.reports})
        yield Stack(topics, nodes, workers, inbox, broker, [*tags, b"{receiver:webhook}"])


def draw_rounds(seed, faults, parts):
    """At least this many faults, each with its own seed. Each part deals from a shuffled deck."""
    rng, hands, rounds = random.Random(seed), {part: [] for part in parts}, []
    while sum(map(len, rounds)) < faults:
        for part, hand in hands.items():
            hand += [] if hand else rng.sample(DECKS[part], len(DECKS[part]))
        drawn = filter(None, [hand.pop() for hand in hands.values()])
        rounds.append([(fault, rng.getrandbits(32)) for fault in drawn])
    return rounds


def run(stack, scenario, seed, faults, tell=lambda _: None):
    """Returns how often each fault struck. Raises `AssertionError` if the outcome differs."""
    rounds = draw_rounds(seed, faults, [part for part in DECKS if stack.broker or part != "broker"])
    await_health(stack)
    wait_until(lambda: all(worker.ready() for worker in stack.workers), "the workers")
    asyncio.run(_play(stack, rounds, scenario.parts(len(rounds)), tell))

    wait_until(lambda: stack.topics.committed() == len(scenario.records), "the offsets", 180)
    for worker in stack.workers:
        wait_until(worker.ready, "the worker to be ready")
        scenario.check(worker, stack.inbox)
        assert len(worker.http.get("/v1/packs").json()["packs"]) == len(scenario.reports)
    wait_until(lambda: _news(stack) == set(map(_gist, stack.inbox.events())), "the alerts topic")
    return Counter(fault.__name__ for drawn in rounds for fault, _ in drawn)


async def _play(stack, rounds, parts, tell):
    async def send(records):
        receipts, step = [], len(records) // SENDS_PER_ROUND + 1
        for first in range(0, len(records), step):
            for key, value in records[first : first + step]:
                receipts.append(await producer.send(stack.topics.telemetry, value, key))
            await asyncio.sleep(SEND_EVERY_S)
        await asyncio.gather(*receipts)

    async def strike(fault, seed):
        rng = random.Random(seed)
        await asyncio.sleep(rng.uniform(0.1, 1))
        await asyncio.to_thread(fault, stack, rng)

    options = {"enable_idempotence": True, "max_batch_size": 1 << 20}
    async with AIOKafkaProducer(bootstrap_servers=stack.topics.bootstrap, **options) as producer:
        sent = 0
        for number, (drawn, records) in enumerate(zip(rounds, parts, strict=True), 1):
            tell(f"round {number} of {len(rounds)}: {', '.join(f.__name__ for f, _ in drawn)}")
            await asyncio.gather(send(records), *(strike(*each) for each in drawn))
            await asyncio.to_thread(await_health, stack)
            # Faults must strike a service at work, not one that is still down from the last ones.
            await asyncio.to_thread(wait_until, lambda n=sent: _applied(stack) > n, "progress")
            sent += len(records)


def _applied(stack):
    """The records that the furthest shards have applied, over all partitions."""
    furthest = Counter()
    for node in primaries(stack):
        for key in node.client.keys("*:marks"):
            furthest |= Counter({p: int(mark) for p, mark in node.client.hgetall(key).items()})
    return furthest.total()


def _news(stack):
    return {_gist(json.loads(record.value)) for record in stack.topics.read(stack.topics.alerts)}


def _gist(event):
    return event["type"], event["data"]["id"], event["data"]["severity"]
