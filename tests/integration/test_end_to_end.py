"""Real logs and every stream format, through real Kafka and Redis."""

import json
import subprocess
import time

import pytest

from tests.support.frames import comparable, frame, keyed
from tests.support.needs import shared_data
from tests.support.servers import wait_until
from tests.support.workers import PACKWATCH


def packwatch(*arguments):
    done = subprocess.run([*PACKWATCH, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_real_car_names_cell_82_as_analyze_does(topics, redis, inbox, start, tmp_path):
    log, profile = shared_data("packs/road-cars/car2_processed.zip"), tmp_path / "car.toml"
    profile.write_text('chemistry = "nmc"\n')
    (expected,) = json.loads(packwatch("analyze", log, "--profile", profile, "--json"))["packs"]
    worker = start(
        kafka=topics.settings(),
        redis=redis,
        profiles={"default": str(profile)},
        receivers=inbox.receivers,
    )
    packwatch("replay", log, "--profile", profile, "--config", worker.config)

    report = worker.wait_for_frames(expected["pack_id"], sum(expected["frames"].values()))
    assert comparable(report) == expected
    assert max(report["cells"], key=lambda cell: cell["gra_score"])["cell"] == 82
    hook, *_ = wait_until(lambda: [e for e in inbox.events() if e["data"]["cells"] == [82]], "82")
    assert hook["type"] == "alert.firing"
    assert hook["data"]["url"] == f"http://packwatch.example/packs/{expected['pack_id']}"
    wait_until(lambda: hook in [json.loads(r.value) for r in topics.read(topics.alerts)], "Kafka")


def test_a_commuters_car_with_a_two_line_profile_shows_every_figure(
    topics, redis, inbox, start, tmp_path
):
    log, profile = shared_data("field/commuter/log.csv.gz"), tmp_path / "car.toml"
    profile.write_text('chemistry = "nmc"\nrated_capacity_ah = 125\n')
    tables = {"profiles": {"default": str(profile)}, "receivers": inbox.receivers}
    worker = start(kafka=topics.settings(), redis=redis, **tables)
    packwatch("replay", log, "--config", worker.config)

    report = worker.wait_for_frames("log", 27_227)
    assert all(cell["capacity_ah"] and cell["resistance_ohm"] for cell in report["cells"])
    assert all(report[key] for key in ("soh", "erl_ohm", "gra", "consistency", "eue", "advice"))
    assert report["capacity_ah"]["value"] == pytest.approx(119, rel=0.02)
    alerts = sorted((a["type"], a["cells"], a["status"]) for a in report["alerts"])
    assert alerts == [("imbalance", [2], "firing"), ("imbalance", [81], "firing")]
    worst = sorted(report["cells"], key=lambda cell: cell["gra_score"])[-2:]
    assert {cell["cell"] for cell in worst} == {2, 81}
    wait_until(
        lambda: sorted(e["data"]["cells"] for e in inbox.events()) == [[2], [81]], "webhooks"
    )
    assert report["advice"]["summary"] in worker.http.get("/packs/log").text

    def shown():
        lines = worker.http.get("/metrics").text.splitlines()
        names = " ".join(line.split("{")[0] for line in lines if 'pack_id="log"' in line)
        return all(
            w in names for w in ("capacity", "resistance", "soh", "erl", "gra", "copula", "eue")
        )

    wait_until(shown, "every method in /metrics")


def test_every_method_shows_for_a_pack_of_known_truth(topics, redis, start):
    folder = shared_data("simulated/nmc-faulty")
    profile, log = folder / "profile.toml", folder / "log.csv.gz"
    (expected,) = json.loads(packwatch("analyze", log, "--profile", profile, "--json"))["packs"]
    worker = start(kafka=topics.settings(), redis=redis, profiles={"default": str(profile)})
    packwatch("replay", log, "--config", worker.config)

    report = worker.wait_for_frames("nmc-faulty", sum(expected["frames"].values()))
    assert comparable(report) == expected
    assert report["balance"]["sob"] > 0
    assert report["cells"][0]["capacity_ah"]["value"] == pytest.approx(91.7, rel=0.02)
    assert report["soh"]["value"] == pytest.approx(0.88, abs=0.02)
    assert report["consistency"]["copula"] in ("gaussian", "t")
    assert [rate["c_rate"] for rate in report["eue"]] == [0.1, 0.3, 0.7, 1.2]
    assert all(rate["expected"] and rate["actual"] <= rate["balanced"] for rate in report["eue"])

    def shown():
        lines = worker.http.get("/metrics").text.splitlines()
        names = " ".join(line.split("{")[0] for line in lines if 'pack_id="nmc-faulty"' in line)
        words = "sob", "capacity", "resistance", "soh", "gra", "copula", "eue"
        return all(word in names for word in words)

    wait_until(shown, "every method in /metrics")
    published = wait_until(lambda: topics.read(topics.assessments), "an assessment")
    assert published[-1].key == b"nmc-faulty"
    assert json.loads(published[-1].value).keys() == report.keys()


def test_codecs_dead_letters_and_a_topic_that_is_mostly_rejected(topics, redis, start):
    worker = start(kafka=topics.settings(), redis=redis)
    for number, codec in enumerate(("gzip", "snappy", "lz4", "zstd")):
        topics.send(keyed([frame(10 * number)]), compression_type=codec)
    late = json.dumps(frame(0) | {"timestamp": "2099-01-01T00:00:00Z"}).encode()
    bad = [(b"p", b"\xff\xfe"), (b"p", b'{"pack_id": "p"}'), (b"p", late)]
    bad += [(None, b"junk %d" % number) for number in range(40)]
    topics.send(bad + keyed([frame(40, {3: "NaN", 4: 65.535})]))

    report = worker.wait_for_frames("p", 8)
    assert report["frames"] == {"accepted": 5, "rejected": 3, "duplicate": 0}
    wait_until(lambda: worker.metric("packwatch_records_rejected_total") == len(bad), "the count")
    letters = {r.value: dict(r.headers) for r in topics.read(topics.dead_letters)}
    assert letters.keys() == {value for _, value in bad}
    assert b"timestamp: Field required" in letters[b'{"pack_id": "p"}']["reason"]
    assert b"future" in letters[late]["reason"]
    assert letters[late]["topic"] == topics.telemetry.encode()
    assert worker.metric("packwatch_rejected_ratio", source=topics.telemetry) > 0.5
    assert f"ERROR packwatch.stream.reject_watch: {topics.telemetry}" in worker.log


def test_roles_in_processes_of_their_own(scenario, topics, inbox, start, tables):
    workers = {
        role: start(roles=[role], **tables) for role in ("ingest", "refit", "deliver", "api")
    }
    topics.send(scenario.records)
    scenario.check(workers["api"], inbox)
    wait_until(lambda: workers["refit"].metric("packwatch_refit_seconds_count"), "a refit")
    assert not workers["ingest"].metric("packwatch_refit_seconds_count")
    assert workers["ingest"].http.get("/v1/packs").status_code == 404
    assert workers["api"].http.post("/v1/telemetry", content="{}").status_code in (404, 405)


def test_silence_closes_the_window_then_goes_stale_and_recovers(redis, inbox, start):
    engine = {"settle_after_s": 0.3, "stale_after_s": 1.5}
    worker = start(redis=redis, receivers=inbox.receivers, engine=engine)
    now_s = time.time()
    worker.post([frame(10 * n) | {"timestamp": now_s - 600 + 10 * n} for n in range(30)])
    (stale,) = wait_until(inbox.events, "telemetry_stale")
    assert (stale["data"]["type"], stale["data"]["severity"]) == ("telemetry_stale", "info")
    assert worker.metric("packwatch_windows_closed_total") == 1
    worker.post([frame(0) | {"timestamp": now_s}])
    back = wait_until(lambda: inbox.events()[1:], "its resolution")[0]
    assert (back["type"], back["data"]["id"]) == ("alert.resolved", stale["data"]["id"])
