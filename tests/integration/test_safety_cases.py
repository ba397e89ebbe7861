"""The reference safety cases give their answers through HTTP, Kafka and `analyze` alike."""

import gzip
import json
import subprocess
from datetime import UTC, datetime

import pytest

from packwatch.health.alert import SEVERITY_RANK
from tests.support.frames import keyed
from tests.support.incidents import Scene, runaway
from tests.support.needs import shared_data
from tests.support.servers import wait_until
from tests.support.workers import PACKWATCH


@pytest.fixture(scope="module")
def cases():
    """By pack: its frames and its answer. Two more have a clock that turns impossible."""
    folder, found = shared_data("../cases/safety"), {}
    for name, answer in json.loads((folder / "expected.json").read_text()).items():
        lines = gzip.decompress((folder / name).read_bytes()).splitlines()
        found[name] = [json.loads(line) | {"pack_id": name} for line in lines], answer
    for name, start_s in ("unset", 0), ("far ahead", 4e9):
        scene = Scene.of(0, before=20, interval_s=10)
        runaway(scene)
        scene.time_s = scene.time_s - 400 * 86_400
        scene.time_s[scene.onset :] = start_s + 10 * scene.steps
        found[name] = scene.frames(name), {"critical": ["thermal_event"]}
    return found, folder / "profile.toml"


def is_right(alerts, frames, answer):
    def rank(alert):
        return SEVERITY_RANK[alert["severity"]]

    if any(rank(alert) > SEVERITY_RANK[answer.get("at_most", "critical")] for alert in alerts):
        return False
    earliest_s = frames[answer["after_frame"]]["timestamp"] if "after_frame" in answer else 0
    return all(
        any(
            alert["type"] in answer[severity]
            and rank(alert) >= SEVERITY_RANK[severity]
            and (alert["status"] == "firing" or not answer.get("still_firing"))
            and datetime.fromisoformat(alert["started_at"]).timestamp() >= earliest_s
            for alert in alerts
        )
        for severity in answer.keys() & {"critical", "warning"}
    )


def wrong(found, alerts_of):
    return [name for name, case in found.items() if not is_right(alerts_of(name), *case)]


@pytest.mark.parametrize("source", ["http", "kafka"])
def test_through_the_service(cases, source, topics, redis, start):
    found, profile = cases
    worker = start(kafka=topics.settings(), redis=redis, profiles={"default": str(profile)})
    if source == "http":  # a few frames of each pack at a time, so that many are put off
        for first in range(0, max(len(frames) for frames, _ in found.values()), 7):
            worker.post([f for frames, _ in found.values() for f in frames[first : first + 7]])
    else:
        topics.send(keyed(fields for frames, _ in found.values() for fields in frames))
    for name, (frames, _) in found.items():
        worker.wait_for_frames(name, len(frames))

    def stored(name):
        """Only what has been committed, and so sent."""
        listed = worker.http.get("/v1/alerts", params={"pack_id": name})
        return listed.raise_for_status().json()["alerts"]

    assert wrong(found, lambda name: worker.report(name)["alerts"]) == []
    wait_until(lambda: not wrong(found, stored), "the list of alerts")


@pytest.mark.parametrize("kind", ["jsonl", "csv"])
def test_through_analyze(cases, kind, tmp_path):
    found, profile = cases
    log = tmp_path / f"log.{kind}"
    if kind == "csv":
        found = {name: found[name] for name in ("unset", "far ahead")}
    frames = [fields for some, _ in found.values() for fields in some]
    log.write_text("\n".join(map(json.dumps, frames) if kind == "jsonl" else as_csv(frames)))
    command = [*PACKWATCH, "analyze", log, "--profile", profile, "--json"]
    packs = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["packs"]
    assert wrong(found, {pack["pack_id"]: pack["alerts"] for pack in packs}.get) == []


def as_csv(frames):
    cells, probes = (len(frames[0][key]) for key in ("cell_voltages_v", "temperatures_c"))
    names = [f"cell_{n + 1}_v" for n in range(cells)] + [f"temp_{n + 1}_c" for n in range(probes)]
    yield ",".join(["pack_id,timestamp,current_a", *names])
    for f in frames:
        at = datetime.fromtimestamp(f["timestamp"], UTC).isoformat()
        readings = f["current_a"], *f["cell_voltages_v"], *f["temperatures_c"]
        yield ",".join([f["pack_id"], at, *map(str, readings)])
