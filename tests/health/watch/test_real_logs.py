"""The watch over measured logs. The estimates, which it does not need, are left out for speed."""

import json
import time
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from packwatch.health.engine import settle
from packwatch.health.offline import Analysis
from packwatch.logs.log import LogFile
from packwatch.simulate.pack import as_block
from packwatch.telemetry.profile import Profile, load_profile
from packwatch.telemetry.readings import Readings
from tests.support.needs import shared_data
from tests.support.watch_only import watch_only

NMC = Profile(chemistry="nmc")


@pytest.fixture(autouse=True)
def _watch_only(monkeypatch):
    monkeypatch.setattr("packwatch.health.engine.follow_window", watch_only)


def blocks_of(path, profile):
    return [block for chunk in LogFile(path, profile.input, time.time()) for block in chunk.blocks]


def raised(blocks, profile):
    analysis = Analysis(profile)
    for block in blocks:
        analysis.add(block)
    (watched,) = analysis.packs.values()
    settle(watched, analysis.rules)
    assert watched.progress.errors == []
    return [(alert.type, alert.cells) for alert in watched.alerts.all()]


@pytest.mark.parametrize("scaled", ["not at all", "throughout", "in the episodes"])
def test_real_shorts_are_one_alert_even_at_45_mv(scaled):
    folder = shared_data("field/shorts")
    truth = json.loads((folder / "truth.json").read_text())
    log = Readings.unpack(
        np.concatenate([b.records for b in blocks_of(folder / "log.csv.gz", NMC)])
    )
    cells_v, cell = log.cells_v.copy(), truth["cell"] - 1
    lead_v = cells_v[:, cell] - np.median(cells_v, axis=1)
    if scaled == "throughout":
        cells_v[:, cell] -= lead_v * (1 - 45 / 200)
    for episode in truth["episodes"] if scaled == "in the episodes" else ():
        start_s, end_s = (datetime.fromisoformat(at).timestamp() for at in episode)
        rows = np.flatnonzero((log.time_s >= start_s) & (log.time_s <= end_s))
        dip_v = lead_v[rows] - lead_v[rows[0] - 3]
        cells_v[rows, cell] -= dip_v * (1 + 0.045 / np.median(dip_v))
    blocks = [as_block("p", replace(log, cells_v=cells_v))]
    assert raised(blocks, NMC) == [("transient_short", [truth["cell"]])]


@pytest.mark.parametrize(
    ("name", "profile"),
    [
        ("commuter/log", NMC),
        ("rack/rest", Profile(chemistry="lfp")),
        ("months/bus-b", None),
    ],
)
def test_nothing_is_raised_on_a_log_with_no_event(name, profile):
    profile = profile or load_profile(shared_data(f"field/{name}.toml"))
    assert raised(blocks_of(shared_data(f"field/{name}.csv.gz"), profile), profile) == []
