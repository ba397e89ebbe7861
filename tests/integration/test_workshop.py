"""What people typed outlives the service, and with Kafka also Redis."""

import time

from tests.support.frames import START_S, frame, keyed
from tests.support.servers import RedisServer, wait_until


def overcharge(pack_id):
    return keyed([frame(10 * n, {2: 4.45}, pack_id=pack_id) for n in range(8)])


def test_it_survives_a_kill_a_rollback_and_a_loss_of_redis(topics, inbox, start, tmp_path):
    with RedisServer(tmp_path / "redis", "--enable-debug-command", "yes") as redis:
        kafka = topics.settings(session_timeout_s=3)
        worker = start(kafka=kafka, redis={"url": redis.url}, receivers=inbox.receivers)

        def post(path, **body):
            return worker.http.post(path, json=body).raise_for_status().json()

        def typed():
            exports = [
                worker.http.get(f"/v1/exports/{i}").json() for i in ("mended", "old", "held")
            ]
            return [
                [export.get(part) for part in ("records", "outcomes", "silences")]
                + [export.get("report", {}).get(part) for part in ("alerts", "retired")]
                for export in exports
            ]

        silence = post("/v1/silences", pack_id="held", until=time.time() + 3600, reason="bench")
        topics.send([r for i in ("mended", "old", "held", "erased") for r in overcharge(i)])
        wait_until(lambda: topics.committed() == 32 and len(inbox.events()) == 3, "the alerts")
        redis.client.save()
        (alert,) = worker.report("mended")["alerts"]
        post("/v1/records/mended", kind="cells_replaced", cells=[2], at=START_S + 100, by="ü")
        post(f"/v1/alerts/{alert['id']}/outcome", outcome="confirmed", text="swollen")
        post("/v1/records/old", kind="retired")
        post("/v1/records/erased", kind="note", text="private")
        worker.http.delete("/v1/packs/erased").raise_for_status()
        expected = typed()
        wait_until(lambda: len(inbox.events()) == 6, "three resolutions")
        latest = {record.key: record.value for record in topics.read(topics.workshop)}
        assert [value for key, value in latest.items() if b"erased" in key] == [None]

        worker.kill()
        worker.start()
        assert typed() == expected
        for lose in (
            lambda: redis.client.execute_command("DEBUG", "RELOAD", "NOSAVE"),
            redis.client.flushall,
        ):
            lose()
            wait_until(lambda: typed() == expected, "what was typed")
            assert worker.metric("packwatch_fleet_alert_outcomes") == 1
            assert worker.http.get("/v1/records/erased").json().get("records", []) == []

        assert len(inbox.events()) == 6
        worker.http.delete(f"/v1/silences/{silence['id']}").raise_for_status()
        wait_until(lambda: inbox.events()[-1]["data"]["pack_id"] == "held", "the silenced alert")
        assert "Traceback" not in worker.log
