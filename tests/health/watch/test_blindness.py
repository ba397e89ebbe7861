"""A pack that cannot be seen says so, once."""

import numpy as np
import pytest

from packwatch.health.report import Trends
from packwatch.web.verdict import verdict
from tests.support.frames import final_report
from tests.support.incidents import RULES, Scene, alerts_of, as_extremes, pack_after, runaway


def on_the_road(frames=150, interval_s=30, seed=4):
    return Scene.of(seed, before=20, after=frames - 20, interval_s=interval_s, driving=True)


def faults(frames):
    return [(a.type, a.evidence.get("pattern"), a.status) for a in alerts_of(frames)]


def fault(pattern, status="firing"):
    return [("sensor_fault", pattern, status)]


@pytest.mark.parametrize("first", [0, 30])
@pytest.mark.parametrize(
    ("readings", "channels", "value", "pattern"),
    [
        ("cells_v", slice(None), np.nan, "dropout"),
        ("cells_v", slice(None), 0, "out_of_range"),
        ("cells_v", slice(None), 4.6, "out_of_range"),
        ("cells_v", slice(2, 5), np.nan, "dropout"),
        ("cells_v", -1, 5.6, "out_of_range"),
        ("cells_v", 3, 65.535, "out_of_range"),
        ("temps_c", slice(None), np.nan, "dropout"),
        ("temps_c", slice(None), -40, "out_of_range"),
        ("temps_c", 1, 215, "out_of_range"),
        ("temps_c", 1, 127, "leapt"),
    ],
)
def test_channels_that_stay_unread_are_one_fault(first, readings, channels, value, pattern):
    scene = on_the_road(250)
    getattr(scene, readings)[first:, channels] = value
    assert faults(scene.frames()) == fault(pattern)


@pytest.mark.parametrize("first", [0, 30])
def test_voltages_that_stand_still_on_the_road(first):
    scene = on_the_road()
    scene.cells_v[first:] = scene.cells_v[first]
    assert faults(scene.frames()) == fault("frozen")
    scene.current_a[first:] = 0
    assert faults(scene.frames()) == []


def test_a_probe_that_stands_still_while_the_pack_warms():
    scene = on_the_road(300)
    scene.temps_c += np.linspace(0, 14, 300)[:, None]
    assert faults(scene.frames()) == []
    scene.temps_c[:, 2] = 28
    assert faults(scene.frames()) == fault("stuck")


def test_spare_slots_in_each_module_are_no_fault():
    scene = on_the_road()
    scene.cells_v[:, 5::6], scene.temps_c[:, -2:] = 0, 255
    assert faults(scene.frames()) == []


def test_a_module_that_now_and_then_reads_zero_is_one_alert_until_it_is_mended():
    scene = on_the_road(60 * 14, interval_s=60)
    scene.time_s = scene.time_s + 82_800 * (np.arange(60 * 14) // 60)  # an hour a day
    for day in (0, 1, 3, 4):
        scene.cells_v[60 * day + 20 : 60 * day + 25, 6:12] = 0
    assert faults(scene.frames()[: 60 * 7]) == fault("zero")
    assert faults(scene.frames()) == fault("zero", "resolved")


def test_the_page_does_not_vouch_for_what_it_cannot_see():
    scene = on_the_road(40)
    assert final_report(pack_after(scene.frames()), RULES).unwatched == []
    scene.cells_v[25:, 3] = np.nan
    report = final_report(pack_after([f | {"temperatures_c": None} for f in scene.frames()]), RULES)
    judged = verdict(report, Trends())
    assert judged.headline == "Not fully watched"
    assert "Some cell voltages" in judged.caveat
    assert "No temperatures" in judged.caveat


@pytest.mark.parametrize("told_by", ["voltage", "charge", "label"])
def test_two_vehicles_on_one_id(told_by):
    one = Scene.of(4, before=20, after=60, rest_v=3.9, interval_s=10, driving=True)
    other = Scene.of(4, before=20, after=60, rest_v=3.9, interval_s=10, driving=True)
    rng = np.random.default_rng(0)
    other.load(slice(None), rng.uniform(-25, 90, 80))
    other.time_s = other.time_s + 3
    if told_by != "label":
        other.cells_v = rng.permutation(other.cells_v, axis=1) - 0.2 * (told_by == "voltage")
    more = {"charge": "soc_percent", "label": "vehicle_id"}.get(told_by, "unknown")
    frames = [f | {more: n} for s, n in ((one, 80), (other, 60)) for f in s.frames()]
    kept = [f for f in sorted(frames, key=lambda f: f["timestamp"]) if rng.random() < 0.8]
    assert faults(kept) == fault("shared_id")


@pytest.mark.parametrize("back_s", [900, 3600 + 7])
def test_a_clock_that_steps_back_is_told_from_a_replay(back_s):
    frames = on_the_road(900, interval_s=10).frames()
    stepped = [f | {"timestamp": f["timestamp"] - back_s} for f in frames[500:]]
    assert faults(frames[:500] + stepped) == fault("clock")
    assert faults(frames[:500] + frames[100:]) == []


def test_a_clock_that_was_never_set():
    scene = on_the_road(60)
    scene.time_s = scene.time_s - scene.time_s[0]
    assert faults(scene.frames()) == fault("clock")
    runaway(scene)
    assert [kind for kind, *_ in faults(scene.frames()[:28])] == ["thermal_event"]


def fewer(frames):
    return [f | {"cell_voltages_v": f["cell_voltages_v"][:-4]} for f in frames]


def test_a_lasting_change_of_cell_count_keeps_the_old_history_for_its_return():
    frames = on_the_road(400).frames()
    count = len(frames[0]["cell_voltages_v"])
    brief = pack_after(frames[:200] + fewer(frames[200:240]) + frames[240:])
    assert (brief.cell_count, brief.former, brief.tally.rejected) == (count, None, 40)

    changed = frames[:200] + fewer(frames[200:300])
    pack = pack_after(changed)
    assert (pack.cell_count, pack.former.frames, pack.tally.rejected) == (count - 4, 200, 0)
    pack = pack_after(changed + frames[300:306])
    assert (pack.cell_count, pack.tally.accepted - pack.tally.accepted_before) == (count, 206)


def test_a_short_first_frame_does_not_set_the_cell_count():
    frames = on_the_road(30).frames()
    assert pack_after(fewer(frames[:1]) + frames[1:]).cell_count == len(
        frames[1]["cell_voltages_v"]
    )


@pytest.mark.parametrize("extremes_first", [0, 1])
def test_frames_of_extremes_between_frames_of_cells(extremes_first):
    scene = on_the_road(200)
    scene.cells_v[190:, 4] = 4.4

    def mixed(frames):
        return [f if n % 20 == extremes_first else as_extremes(f) for n, f in enumerate(frames)]

    pack = pack_after(mixed(scene.frames()))
    report = final_report(pack, RULES)
    assert (report.cell_count, report.frames.accepted) == (scene.cells_v.shape[1], 200)
    assert report.balance.sob is not None
    assert [(a.type, a.cells) for a in report.alerts] == [("cell_overvoltage", [])]
