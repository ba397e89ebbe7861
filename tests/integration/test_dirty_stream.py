"""A pack of known truth, sent through Kafka as a bad link would deliver it."""

import json
import time

import numpy as np
import pytest

from packwatch.health.rules import Rules
from packwatch.logs.log import LogFile
from tests.support.frames import final_report, keyed, logged, run_engine
from tests.support.reference_logs import reference_log

LATE_FRAMES, LATE_S = 600, 36 * 3600
BROKEN = [b"", b"\xff\xfe", b'{"pack_id": "nmc-faulty", "timest', b'{"pack_id": "nmc-faulty"}']


def dirtied(frames, rng):
    """5% duplicates, local reordering, a late block, and a frame dated 2099."""
    arrival_s = np.array([fields["timestamp"] for fields in frames])
    first = rng.integers(len(frames) // 10, len(frames) * 3 // 4)
    arrival_s[first : first + LATE_FRAMES] = arrival_s[first] + LATE_S + np.arange(LATE_FRAMES)
    sent = np.r_[np.arange(len(frames)), rng.choice(len(frames), len(frames) // 20)]
    dirty = [frames[i] for i in sent[np.argsort(arrival_s[sent] + rng.normal(0, 15, len(sent)))]]
    dirty.insert(len(dirty) // 3, frames[100] | {"timestamp": "2099-01-01T00:00:00Z"})
    return dirty


def test_dirt_changes_neither_alerts_nor_capacities(topics, redis, start, tmp_path):
    log, rng = reference_log("nmc-faulty"), np.random.default_rng(0)
    frames = logged(LogFile(log.files[0], log.profile().input, time.time()))
    rules = Rules(profiles={"default": log.profile()})
    clean = json.loads(
        final_report(run_engine(frames, rules)["nmc-faulty"], rules).model_dump_json()
    )

    records = keyed(dirtied(frames, rng))
    for value in BROKEN:
        records.insert(rng.integers(100, len(records)), (b"nmc-faulty", value))
    (tmp_path / "profile.toml").write_text(log.profile_toml)
    profiles = {"default": str(tmp_path / "profile.toml")}
    worker = start(kafka=topics.settings(), redis=redis, profiles=profiles)
    topics.send(records)
    dirty = worker.wait_for_frames("nmc-faulty", len(records))

    assert dirty["frames"] == {
        "accepted": len(frames),
        "rejected": len(BROKEN) + 1,
        "duplicate": len(frames) // 20,
    }
    assert verdict(dirty) == verdict(clean)
    assert len(verdict(clean)) == 4
    assert capacities(dirty) == pytest.approx(capacities(clean), rel=0.005)


def verdict(report):
    return sorted((a["type"], a["cells"], a["severity"], a["status"]) for a in report["alerts"])


def capacities(report):
    return [cell["capacity_ah"] and cell["capacity_ah"]["value"] for cell in report["cells"]]
