"""Kafka and Redis going away, filling up and losing data."""

import json
from urllib.parse import urlsplit

import pytest

from tests.integration.lossy_proxy import LossyProxy
from tests.support.servers import KafkaServer, RedisServer, wait_until
from tests.support.topics import Topics


@pytest.fixture
def own_redis(tmp_path, tables):
    durable = "--appendonly", "yes", "--appendfsync", "always", "--enable-debug-command", "yes"
    with RedisServer(tmp_path / "redis", *durable) as server:
        tables["redis"] = {"url": server.url}
        yield server


def drained(topics, count):
    wait_until(lambda: topics.committed() == count, f"{count} records to be committed")


def test_kafka_restarts(scenario, inbox, start, tables, tmp_path):
    before, after = scenario.parts(2)
    with KafkaServer(tmp_path / "kafka") as broker:
        topics = Topics(broker.bootstrap)
        tables["kafka"] = topics.settings()
        worker = start(**tables)
        wait_until(worker.ready, "readiness")
        topics.send(before)
        wait_until(lambda: worker.metric("packwatch_frames_total"), "some records")
        broker.kill()
        wait_until(lambda: "kafka" in worker.http.get("/readyz").text, "the outage to show")
        assert not worker.ready()
        broker.start()
        wait_until(worker.ready, "recovery")
        topics.send(after)
        scenario.check(worker, inbox)


def test_redis_restarts_and_fills_up(scenario, topics, inbox, start, tables, own_redis):
    worker, parts = start(**tables), scenario.parts(3)
    topics.send(parts[0])
    wait_until(lambda: worker.metric("packwatch_frames_total"), "some records")
    own_redis.kill()
    topics.send(parts[1])
    wait_until(lambda: not worker.ready(), "the outage to show")
    assert worker.http.get("/healthz").is_success
    refused = worker.http.post("/v1/telemetry", content=json.dumps(scenario.frames[-1]))
    assert refused.status_code == 503
    own_redis.start()
    wait_until(worker.ready, "recovery")

    own_redis.client.config_set("maxmemory", 1)
    topics.send(parts[2])
    wait_until(lambda: "memory" in worker.http.get("/readyz").text, "the full Redis to show")
    assert topics.committed() < len(scenario.records)
    own_redis.client.config_set("maxmemory", 0)
    scenario.check(worker, inbox)
    wait_until(worker.ready, "recovery")


@pytest.mark.parametrize("source", ["kafka", "http"])
def test_replies_to_commits_are_lost(scenario, topics, redis, inbox, start, tables, source):
    with LossyProxy(urlsplit(redis["url"]).port, b"old_tokens", every=9) as proxy:
        tables["redis"] = redis | {"url": f"redis://127.0.0.1:{proxy.port}"}
        worker = start(**tables)
        if source == "kafka":
            topics.send(scenario.records)
        else:
            worker.post(scenario.frames)
        scenario.check(worker, inbox)
        assert proxy.lost >= 3


@pytest.mark.parametrize("loss", ["wiped", "rolled back", "wiped while no worker runs"])
def test_redis_loses_data(scenario, topics, inbox, start, tables, own_redis, loss):
    worker, parts, client = start(**tables), scenario.parts(3), own_redis.client
    topics.send(parts[0])
    drained(topics, len(parts[0]))
    wait_until(lambda: delivered_all(worker), "the outbox to empty")
    client.save()
    topics.send(parts[1])
    drained(topics, len(parts[0]) + len(parts[1]))
    wait_until(lambda: delivered_all(worker), "the outbox to empty")

    if loss == "rolled back":
        client.execute_command("DEBUG", "RELOAD", "NOSAVE")
    elif loss == "wiped":
        client.flushall()
    else:
        assert worker.terminate() == 0
        client.flushall()
        worker.start()
    topics.send(parts[2])
    scenario.check(worker, inbox)
    assert len(inbox.messages) == len(inbox.events()), "old history paged again"
    assert worker.metric("packwatch_rebuilds_total")
    assert "rebuilding from Kafka" in worker.log


def delivered_all(worker):
    raised = worker.metric("packwatch_alert_events_total")
    receivers = 2  # the webhook and the alerts topic
    return raised * receivers == worker.metric("packwatch_deliveries_total", result="delivered")
