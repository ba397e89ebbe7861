"""Frames that are put off must never make an alert, or its resolution, late."""

import numpy as np
import pytest

from packwatch.store.keys import shard_of
from packwatch.stream import intake
from tests.support.frames import frame, run_engine
from tests.support.incidents import PROFILE, RULES, Scene
from tests.support.workers import write_profile

HIGH = {2: 4.33}, {2: 4.45}


async def test_frame_by_frame_alerts_are_stored_as_the_engine_raises_them(serve, monkeypatch):
    cells = [None] * 5 + [HIGH[0]] * 8 + [HIGH[1]] * 8 + [None] * 70 + [{5: 2.2}] * 6 + [None] * 70
    frames = [frame(10 * n, changes) for n, changes in enumerate(cells)]
    loads, feed = [], intake.feed_live
    monkeypatch.setattr(intake, "feed_live", lambda *arguments: loads.append(feed(*arguments)))

    packs, told = {}, []
    async with serve() as (service, http):
        for fields in frames:
            (await http.post("/v1/telemetry", json=[fields])).raise_for_status()
            told += run_engine([fields], packs=packs)["p"].alerts.take_events()
            counted = service.meters.alert_events.collect()[0].samples
            assert sum(s.value for s in counted if s.name.endswith("_total")) == len(told)
    assert [event.type for event in told].count("alert.resolved") == 2
    assert len(loads) < len(frames) / 5


def second_probe_behind_a_stuck_one(scene):
    scene.temps_c[10:, 0] = 127
    scene.temps_c[scene.onset :, 1] += 14 + 4 * scene.steps


def cold_charge_after_much_braking(scene):
    scene.temps_c -= 40
    scene.load(slice(1, scene.onset, 2), -60)
    scene.load(slice(scene.onset, None), -60)


def over_current(scene):
    scene.load(slice(scene.onset, None), 350)


def lost_probe(scene):
    scene.temps_c[5:, 1] = np.nan


@pytest.mark.parametrize(
    ("happening", "kind"),
    [
        (second_probe_behind_a_stuck_one, "thermal_event"),
        (cold_charge_after_much_braking, "cold_charge"),
        (over_current, "over_current"),
        (lost_probe, "sensor_fault"),
    ],
)
async def test_no_kind_of_alert_waits_for_the_window(serve, monkeypatch, tmp_path, happening, kind):
    scene = Scene.of(4, before=90, after=15, interval_s=10)
    happening(scene)
    loads, feed = [], intake.feed_live
    monkeypatch.setattr(intake, "feed_live", lambda *arguments: loads.append(feed(*arguments)))

    packs, told = {}, []
    profiles = {"default": write_profile(tmp_path / "profile.toml", PROFILE)}
    async with serve(profiles=profiles) as (service, http):
        for fields in scene.frames():
            (await http.post("/v1/telemetry", json=[fields])).raise_for_status()
            told += run_engine([fields], RULES, packs=packs)["p"].alerts.take_events()
            counted = service.meters.alert_events.collect()[0].samples
            assert sum(s.value for s in counted if s.name.endswith("_total")) == len(told)
    assert kind in [event.data.type for event in told]
    assert len(loads) < len(scene.time_s) / 3


async def test_a_safety_alert_is_stored_before_other_packs_windows_close(serve, monkeypatch):
    packs = [f"p{number}" for number in range(12)]
    alarming = max(packs, key=shard_of)
    others = [pack for pack in packs if shard_of(pack) != shard_of(alarming)]
    before = [frame(0, pack_id=pack) for pack in others]
    before += [frame(0, pack_id=alarming), frame(10, HIGH[1], pack_id=alarming)]
    after_a_gap = [frame(1000, pack_id=pack) for pack in others]

    async with serve() as (service, http):
        (await http.post("/v1/telemetry", json=before)).raise_for_status()
        told, feed = {}, intake.feed_live

        def note(pack, *arguments):
            told[pack.pack_id] = len(service.meters.alert_events.collect()[0].samples) > 0
            feed(pack, *arguments)

        monkeypatch.setattr(intake, "feed_live", note)
        batch = [*after_a_gap, frame(20, HIGH[1], pack_id=alarming)]
        (await http.post("/v1/telemetry", json=batch)).raise_for_status()
    assert told == {alarming: False} | dict.fromkeys(others, True)
