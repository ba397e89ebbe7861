import asyncio
import json
import signal
import subprocess
import sys
import time
import uuid

import numpy as np
import pytest
from aiokafka import AIOKafkaConsumer

from packwatch.logs.log import LogFile
from packwatch.telemetry.frame import frame_from_json
from packwatch.telemetry.input_spec import InputSpec
from packwatch.telemetry.profile import load_profile
from tests.support.needs import free_port, shared_data
from tests.support.topics import Topics

SMALL = ("--packs", 2, "--days", 3, "--cells", 4, "--interval", 30, "--start", "2025-03-01T05:00Z")


def records_of(path):
    """Each pack's stored frames, as bytes."""
    parts = {}
    for chunk in LogFile(path, InputSpec(), time.time()):
        for block in chunk.blocks:
            for pack_id in set(block.pack_ids):
                own = block.records[np.array(block.pack_ids) == pack_id]
                parts.setdefault(pack_id, []).append(own.tobytes())
    return {pack_id: b"".join(chunks) for pack_id, chunks in parts.items()}


def test_simulate_writes_frames_in_order_with_their_truth_and_profiles(run, tmp_path):
    result = run("simulate", *SMALL, "--truth", tmp_path / "truth.json", "--profiles", tmp_path)
    frames = [frame_from_json(line.encode()) for line in result.out.splitlines()]
    assert f"Sent {len(frames):,} frames" in result.err
    assert [frame.timestamp for frame in frames] == sorted(frame.timestamp for frame in frames)
    faulty, sound = json.loads((tmp_path / "truth.json").read_text())["packs"]
    assert {frame.pack_id for frame in frames} == {faulty["pack_id"], sound["pack_id"]}
    (fault,) = faulty["faults"]
    assert (fault["type"], sound["faults"]) == ("low_capacity", [])
    assert np.argmin(faulty["capacity_ah"]) + 1 == fault["cell"]
    rated_ah = load_profile(tmp_path / "lfp.toml").rated_capacity_ah
    assert sound["soh"] == pytest.approx(np.mean(sound["capacity_ah"]) / rated_ah, abs=1e-3)


def test_every_file_format_holds_the_same_frames(run, tmp_path):
    names = ["fleet.csv", "fleet.jsonl", "fleet.csv.gz"]
    for name in names:
        assert run("simulate", *SMALL, "--out", tmp_path / name).code == 0
    first, *others = (records_of(tmp_path / name) for name in names)
    assert sorted(first) == ["lfp-002", "nmc-001"]
    assert others == [first, first]


@pytest.mark.parametrize("suffix", [".csv", ".jsonl"])
def test_replay_keeps_every_bit_of_a_real_log(run, tmp_path, suffix):
    log = next(shared_data("packs/road-cars").glob("car4*"))
    assert run("replay", log, "--out", tmp_path / f"copy{suffix}").code == 0
    assert records_of(tmp_path / f"copy{suffix}") == records_of(log)


def test_replay_says_which_rows_it_could_not_send(run, tmp_path):
    log = tmp_path / "bus.csv"
    rows = ["timestamp,cell_1_v,cell_2_v", "2025-03-01T05:00:00Z,3.7,3.8", "never,3.7,3.8"]
    log.write_text("\n".join([*rows, "2025-03-01T05:00:20Z,3.7,3.8"]))
    result = run("replay", log)
    assert len(result.out.splitlines()) == 2
    assert "line 3" in result.err
    assert "not sent: 1" in result.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate", "--out", "a.csv", "--http", "http://127.0.0.1"], "one destination"),
        (["simulate", "--out", "a.txt"], "format of a.txt"),
        (["simulate", "--out", "nowhere/a.csv"], "cannot write"),
        (["simulate", "--truth", "nowhere/a.json"], "cannot write"),
        (["simulate", "--http", "127.0.0.1:8080"], "service's URL"),
        (["simulate", "--config", "empty.toml"], "no [kafka] table"),
        (["simulate", "--topic", "a"], "--topic needs"),
        (["simulate", "--speed", "0"], "--speed"),
        (["simulate", "--live", "--speed", "2"], "no --speed"),
        (["simulate", "--faulty", "nan"], "--faulty"),
        (["simulate", "--start", "soon"], "--start"),
        (["replay", "absent.csv"], "absent.csv"),
        (["replay", "kept.csv", "--out", "kept.csv"], "overwrite"),
        (["replay", "empty.toml", "--out", "kept.csv"], "empty.toml"),
    ],
)
def test_bad_usage_is_explained_and_harms_nothing(run, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty.toml").write_text("")
    (tmp_path / "kept.csv").write_text("kept")
    result = run(*arguments)
    assert result.code == 2
    assert message in result.err
    assert (tmp_path / "kept.csv").read_text() == "kept"


def test_an_absent_broker_is_an_error(run):
    result = run("simulate", *SMALL, "--kafka", f"127.0.0.1:{free_port()}")
    assert result.code == 1
    assert "Kafka did not take frames" in result.err


def test_kafka_gets_each_packs_frames_in_order_under_its_key(run, kafka, tmp_path):
    topic = f"simulated-{uuid.uuid4().hex}"
    Topics(kafka).create(topic, 2)
    config = tmp_path / "service.toml"
    config.write_text(f'[kafka]\nbootstrap_servers = "{kafka}"\ntelemetry_topic = "{topic}"')
    assert run("simulate", *SMALL, "--config", config).code == 0
    lines = run("simulate", *SMALL).out.encode().splitlines()

    async def consume():
        consumer = AIOKafkaConsumer(topic, bootstrap_servers=kafka, auto_offset_reset="earliest")
        async with consumer, asyncio.timeout(60):
            return [await consumer.getone() for _ in lines]

    records = asyncio.run(consume())
    for key in (b"nmc-001", b"lfp-002"):
        assert [r.value for r in records if r.key == key] == [line for line in lines if key in line]


def test_live_frames_follow_the_history_until_a_signal():
    arguments = ["--live", "--packs", "1", "--days", "1", "--cells", "2", "--interval", "1"]
    command = [sys.executable, "-m", "packwatch", "simulate", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert frame_from_json(process.stdout.readline()).timestamp < time.time() - 60
        begun_s = time.time()
        times_s = (frame_from_json(line).timestamp for line in process.stdout)
        assert next(time_s for time_s in times_s if time_s > begun_s) <= time.time()
        process.send_signal(signal.SIGTERM)
        assert b"Stopped after" in process.communicate(timeout=60)[1]
    assert process.returncode == 0
