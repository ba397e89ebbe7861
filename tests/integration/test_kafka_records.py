"""What real topics hold and refuse: transactions, tombstones, expiry and limits of size."""

import asyncio
import base64
import json
import random
import signal
from functools import partial

import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.client import AIOKafkaClient
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.record.memory_records import MemoryRecords

from packwatch.alerts.receivers.topic import Topic
from packwatch.config import KafkaSettings, Settings
from packwatch.service.runner import running
from packwatch.stream import kafka_source
from packwatch.stream.publisher import Publisher
from packwatch.stream.topics import list_partitions
from tests.alerts.parts import event, until
from tests.schemas.validation import validate
from tests.support.frames import frame, keyed
from tests.support.needs import free_port
from tests.support.servers import wait_until
from tests.support.topics import Topics


def transaction(topics, frames, commit):
    async def run():
        options = {"bootstrap_servers": topics.bootstrap, "transactional_id": topics.group}
        async with AIOKafkaProducer(**options) as producer:
            await producer.begin_transaction()
            for key, value in keyed(frames):
                await producer.send_and_wait(topics.telemetry, value, key)
            await (producer.commit_transaction() if commit else producer.abort_transaction())

    asyncio.run(run())


def test_transactions_tombstones_and_headers(topics, redis, start, run):
    engine = {"settle_after_s": 1, "stale_after_s": 1}
    headers = [("trace", b"\xff1"), ("topic", b"the sender's own"), ("empty", None)]
    topics.send([(b"gone", None), (b"q", b"broken")], headers=headers)
    transaction(topics, [frame(10 * n) for n in range(3)], commit=True)
    transaction(topics, [frame(30 + 10 * n, {2: 4.6}) for n in range(5)], commit=False)
    worker = start(kafka=topics.settings(), redis=redis, engine=engine)

    wait_until(lambda: topics.committed() == 2 + 4 + 6, "the offsets past the markers", 30)
    assert worker.metric("packwatch_consumer_lag_records") == 0
    alerts = wait_until(lambda: worker.report("p")["alerts"], "the silence to be noticed")
    assert [alert["type"] for alert in alerts] == ["telemetry_stale"]
    assert worker.report("p")["frames"] == {"accepted": 3, "rejected": 0, "duplicate": 0}

    (letter,) = topics.read(topics.dead_letters)
    assert (letter.value, list(letter.headers[:3])) == (b"broken", headers)
    assert worker.metric("packwatch_tombstones_total") == 1
    assert run("dead-letters", "replay", "--config", worker.config).code == 0
    wait_until(lambda: len(topics.read(topics.dead_letters)) == 2, "the letter to come back")
    assert list(topics.read(topics.dead_letters)[1].headers[:-4]) == headers


def test_records_too_large_for_their_topics(topics, redis, start, run, scenario):
    limits = {topics.dead_letters: 2000, topics.alerts: 1200, topics.assessments: 6000}
    for topic, limit in limits.items():
        topics.create(topic, 1, {"max.message.bytes": str(limit)})
    large = random.Random(0).randbytes(50_000)
    records = [record for record in scenario.records if record[0] == b"spiky"]
    topics.send([(b"x", large), (b"x", b"small"), *records], partition=0)
    kafka = topics.settings(compression="none")
    worker = start(kafka=kafka, redis=redis, profiles=scenario.profiles)
    worker.wait_for_frames("spiky", len(records))

    assert [letter.value for letter in topics.read(topics.dead_letters)] == [b"small"]
    assert worker.metric("packwatch_dead_letters_kept_total") == 1
    listed = run("dead-letters", "list", "--json", "--config", worker.config).out.splitlines()
    assert [base64.b64decode(json.loads(line)["value"]) for line in listed] == [large, b"small"]
    assert "2 sent back" in run("dead-letters", "replay", "--config", worker.config).out
    assert topics.read(topics.telemetry)[-1].value == large

    report = json.loads(wait_until(lambda: topics.read(topics.assessments), "a report")[-1].value)
    validate(report, "report")
    assert (report["cells"], "Too large" in report["unknown"]["cells"]) == ([], True)
    for topic in (topics.dead_letters, topics.assessments):
        assert worker.metric("packwatch_write_failures_total", topic=topic, reason="too_large")
    checked = run("check", "--config", worker.config)
    assert (checked.code, checked.out.count("raise its max.message.bytes")) == (1, 3)


def test_an_alert_that_is_too_large_is_shortened_or_kept(topics):
    topics.create(topics.alerts, 1, {"max.message.bytes": "1500"})
    settings = KafkaSettings(**topics.settings(compression="none", idempotence=True))

    async def outcomes(*events):
        publisher = Publisher(settings)
        receiver = Topic(partial(publisher.send, topics.alerts))
        results = [(await receiver.send(each)).result for each in events]
        await publisher.close()
        return results

    wordy, hopeless = event(summary="x" * 5000), event(url="x" * 5000)
    assert asyncio.run(outcomes(wordy, hopeless, event())) == ["delivered", "refused", "delivered"]
    short, whole = (json.loads(record.value) for record in topics.read(topics.alerts))
    validate(short, "webhook")
    assert (short["data"]["id"], short["data"]["evidence"]) == (wordy.data.id, {"shortened": True})
    assert whole == event().model_dump(mode="json")


async def test_the_default_topic_is_optional_beside_others(kafka, redis, monkeypatch):
    monkeypatch.setattr(kafka_source, "LOOK_AROUND_S", 0.3)
    topics = await asyncio.to_thread(Topics, kafka)
    table = topics.settings(topics={topics.telemetry: {}})
    del table["telemetry_topic"]
    settings = Settings(kafka=table, redis=redis, http={"port": free_port()})
    async with running(settings) as service:
        await until(lambda: not service.readiness.problems())
        assert "bms.telemetry" not in await list_partitions(settings.kafka)
        await asyncio.to_thread(topics.create, "bms.telemetry", 1)
        await asyncio.to_thread(topics.send, keyed([frame(0)]), topic="bms.telemetry")
        await until(lambda: service.packs.report("p"))
    await asyncio.to_thread(topics.delete, "bms.telemetry")


def test_records_that_expire_unread_are_counted(kafka, redis, start, run):
    topics, frames = Topics(kafka, partitions=1), keyed(frame(10 * n) for n in range(30))
    topics.send(frames[:10])
    topics.expire(0, before=4)  # before the group existed, so no loss of its own
    worker = start(kafka=topics.settings(session_timeout_s=60), redis=redis)
    wait_until(lambda: topics.committed() == 10, "the first records")
    assert not worker.metric("packwatch_records_lost_total")

    worker.process.send_signal(signal.SIGSTOP)
    topics.send([(b"p", None)])  # answers the fetch that the worker may have under way
    topics.send(frames[11:])
    topics.expire(0, before=25)
    checked = run("check", "--config", worker.config)
    assert (checked.code, "15 records expired unread" in checked.out) == (1, True)
    worker.process.send_signal(signal.SIGCONT)
    wait_until(lambda: topics.committed() == 30, "the last records")
    assert worker.report("p")["frames"]["accepted"] == 6 + 5
    assert worker.metric("packwatch_records_lost_total") in (14, 15)
    assert "raise the topic's retention" in worker.log


@pytest.mark.parametrize(
    ("chosen", "codec", "idempotent"),
    [({"compression": "none", "idempotence": False}, 0, False), ({"compression": "zstd"}, 4, True)],
)
def test_compression_and_idempotence_are_as_set(kafka, run, tmp_path, chosen, codec, idempotent):
    topics = Topics(kafka, partitions=1)
    table = "".join(f"{k} = {json.dumps(v)}\n" for k, v in topics.settings(**chosen).items())
    (tmp_path / "packwatch.toml").write_text(f"[kafka]\n{table}")
    (tmp_path / "log.jsonl").write_text("\n".join(json.dumps(frame(n)) for n in range(20)))
    sent = run("replay", tmp_path / "log.jsonl", "--config", tmp_path / "packwatch.toml")
    assert sent.code == 0

    async def first_batch():
        client = AIOKafkaClient(bootstrap_servers=kafka)
        await client.bootstrap()
        request = FetchRequest(0, 1, 1 << 20, 0, [(topics.telemetry, [(0, 0, 1 << 20)])])
        reply = await client.send(client.get_random_node(), request)
        await client.close()
        return MemoryRecords(reply.topics[0][1][0][-1]).next_batch()

    batch = asyncio.run(first_batch())
    assert (batch.compression_type, batch.producer_id >= 0) == (codec, idempotent)
