"""Every stream format through real Kafka and Redis."""

import json
import subprocess

from packwatch.simulate.spec import Fault, PackSpec, Sensors
from tests.support.encoders import AVRO_SCHEMA, FORMATS
from tests.support.frames import comparable, final_report, run_engine, simulated
from tests.support.registry import SchemaRegistry
from tests.support.servers import wait_until
from tests.support.workers import PACKWATCH

CELLS = 16
# An odd number, which stops each format that is sent in parts in the middle of a frame.
BEFORE_THE_CRASH = 101


def a_day_of_frames():
    """Rounded to what every format can carry, with an alert, and ending in a closed window."""
    faults = (Fault("high_resistance", 5, 0, 1.2),)
    frames = simulated(PackSpec(cell_count=CELLS, sensors=Sensors(interval_s=30), faults=faults), 1)
    for fields in frames:
        fields["timestamp"] = int(fields["timestamp"])
        fields["current_a"] = round(fields["current_a"], 1)
    for fields in frames[100:110]:
        fields["cell_voltages_v"][11] = 4.4
    return frames + [{**frames[-1], "timestamp": frames[-1]["timestamp"] + s} for s in (7200, 7230)]


def test_each_format_gives_the_same_report_across_a_crash(topics, redis, start, tmp_path):
    frames = a_day_of_frames()
    probes = len(frames[0]["temperatures_c"])
    with SchemaRegistry({"/schemas/ids/7": {"schema": json.dumps(AVRO_SCHEMA)}}) as registry:
        settings = {name: kind.settings(tmp_path, CELLS, probes) for name, kind in FORMATS.items()}
        settings["avro-confluent"] = {"format": "avro", "registry": {"url": registry.url}}
        topic_of = {name: f"{topics.group}.{name}" for name in FORMATS}
        for topic in topic_of.values():
            topics.create(topic, 1)
        by_topic = {topic_of[name]: settings[name] for name in FORMATS}
        worker = start(kafka=topics.settings(topics=by_topic, session_timeout_s=3), redis=redis)

        def send(some):
            for name, kind in FORMATS.items():
                messages = [m for f in frames for m in kind.encode({**f, "pack_id": name[:17]})]
                topics.send([(name[:17].encode(), m) for m in messages[some]], topic=topic_of[name])

        send(slice(BEFORE_THE_CRASH))
        # Committed records are not read again, so the parts among them can only come from Redis.
        wait_until(lambda: topics.committed() == BEFORE_THE_CRASH * len(FORMATS), "the commit")
        worker.kill()
        worker.start()
        send(slice(BEFORE_THE_CRASH, None))

        for name in FORMATS:
            labels = {"pack_id": name[:17]} | ({"vehicle_id": name} if "gbt" in name else {})
            (pack,) = run_engine([fields | labels for fields in frames]).values()
            expected = comparable(final_report(pack))
            assert expected["alerts"]
            assert comparable(worker.wait_for_frames(name[:17], len(frames))) == expected, name
    assert "Traceback" not in worker.log


def test_a_topic_of_history_sends_only_what_still_holds(topics, redis, start, inbox, tmp_path):
    history = f"{topics.group}.history"
    topics.create(history, 1)
    kafka = topics.settings(topics={history: {"backfill": True}})
    worker = start(kafka=kafka, redis=redis, receivers=inbox.receivers)
    frames = a_day_of_frames()[:200]
    for fields in frames[190:]:
        fields["cell_voltages_v"][2] = 4.4
    (log := tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, frames[:-1])))
    subprocess.run([*PACKWATCH, "replay", log, "--backfill", "--config", worker.config], check=True)
    alerts = worker.wait_for_frames(frames[0]["pack_id"], 199)["alerts"]
    assert [a["cells"] for a in alerts if a["type"] == "cell_overvoltage"] == [[12], [3]]

    worker.post(frames[-1:])
    wait_until(lambda: any(e["data"]["cells"] == [3] for e in inbox.events()), "the alert")
    assert [12] not in [event["data"]["cells"] for event in inbox.events()]
