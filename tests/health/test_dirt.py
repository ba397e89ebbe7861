"""Telemetry as it really arrives. Dirt may cost neither data nor a false alert."""

from datetime import UTC, datetime

import numpy as np
import pytest

from packwatch.health.rules import Rules
from packwatch.simulate.spec import Fault, PackSpec, Sensors
from packwatch.store.codec import encode
from tests.support.frames import START_S, comparable, final_report, frame, run_engine, simulated

SPEC = PackSpec(
    cell_count=12, sensors=Sensors(interval_s=30), faults=(Fault("high_resistance", 5, 0, 1.2),)
)
RULES = Rules(profiles={"default": SPEC.profile()})


def report(frames, rules=RULES):
    (pack,) = run_engine(frames, rules).values()
    return final_report(pack, rules)


@pytest.fixture(scope="module")
def frames():
    return simulated(SPEC, 5)


@pytest.fixture(scope="module")
def clean(frames):
    return report(frames)


def assert_same_verdict(dirty, clean, within=0.005):
    def verdict(of):
        return [(alert.type, alert.cells, alert.status) for alert in of.alerts]

    assert verdict(dirty) == verdict(clean) == [("high_resistance", [5], "firing")]
    for ours, theirs in zip(dirty.cells, clean.cells, strict=True):
        assert ours.capacity_ah.value == pytest.approx(theirs.capacity_ah.value, rel=within)


def changed(frames, chosen, **changes):
    return [f | changes if index in chosen else f for index, f in enumerate(frames)]


@pytest.mark.parametrize("seed", range(3))
def test_batch_boundaries_change_nothing(frames, seed):
    rng = np.random.default_rng(seed)
    some = changed(frames[:900], range(200, 206), temperatures_c=[70] * 4)
    some = changed(some, {300, 301, 500}, cell_voltages_v=[3.8] * 5)
    some += [some[index] for index in rng.choice(len(some), 60)]
    order = np.argsort(np.arange(len(some)) % 900 + rng.normal(0, 2, len(some)))
    some = [some[index] for index in order]
    cuts = np.unique(rng.integers(1, len(some), 300))
    (whole,), (split,) = (run_engine(some, RULES, cuts=at).values() for at in ((), cuts))
    assert whole.alerts.events == split.alerts.events != []
    assert encode(whole) == encode(split)


def test_duplicates_are_counted_and_change_nothing_else(frames, clean):
    twice = [f for fields in frames[:400] for f in (fields, fields)]
    dirty = report(twice + frames[400:] + frames[100:900])
    assert dirty.frames.model_dump() == {"accepted": len(frames), "rejected": 0, "duplicate": 1200}
    assert comparable(dirty) | {"frames": None} == comparable(clean) | {"frames": None}


def test_different_readings_under_one_timestamp_are_all_kept():
    shared = [frame(n // 3, current=10 + n) for n in range(900)]
    assert report(shared).frames.model_dump() == {"accepted": 900, "rejected": 0, "duplicate": 0}


def test_frames_out_of_order(frames, clean):
    order = np.argsort(np.arange(len(frames)) + np.random.default_rng(0).normal(0, 2, len(frames)))
    dirty = report([frames[index] for index in order])
    assert dirty.frames.accepted == len(frames)
    # The windows' edges move, and a log this short has few rests to average that out.
    assert_same_verdict(dirty, clean, within=0.015)


def test_a_backlog_between_live_frames_counts_in_the_estimates(frames, clean):
    day = [int((f["timestamp"] - SPEC.start_s) // 86_400) for f in frames]
    early, backlog, live = (
        [f for f, d in zip(frames, day, strict=True) if d in days] for days in ({0}, {1, 2, 3}, {4})
    )
    step = len(backlog) // len(live) + 1
    mixed = [f for n, now in enumerate(live) for f in (now, *backlog[n * step : (n + 1) * step])]
    dirty = report(early + mixed)
    assert dirty.frames.accepted == len(frames)
    assert dirty.last_timestamp == clean.last_timestamp
    assert_same_verdict(dirty, clean, within=0.005)


@pytest.mark.parametrize("ahead_s", [600, 20 * 3600, 70 * 365 * 86_400])
def test_one_frame_from_the_future_makes_no_later_frame_late(frames, clean, ahead_s):
    stray = frames[300] | {"timestamp": frames[300]["timestamp"] + ahead_s + 7}
    dirty = report([*frames[:300], stray, *frames[300:]])
    assert dirty.frames.duplicate == 0
    assert dirty.last_timestamp == clean.last_timestamp
    assert dirty.alerts[0].started_at < datetime(2025, 1, 6, tzinfo=UTC)
    assert_same_verdict(dirty, clean)


def test_sentinels_and_wake_up_readings(frames, clean):
    dirty = changed(frames, range(0, len(frames), 97), temperatures_c=[255, 511, -40, -39])
    dirty = changed(dirty, range(5, len(frames), 211), cell_voltages_v=[65.535, 66.535] * 6)
    dirty = changed(dirty, range(400, 406), cell_voltages_v=[6.4, 7.9, float("nan")] * 4)
    got = report(dirty)
    assert_same_verdict(got, clean)
    assert any("masked" in note for note in got.notes)


def test_an_all_zero_pack(frames, clean):
    assert_same_verdict(report(changed(frames, range(500, 520), cell_voltages_v=[0] * 12)), clean)
    nothing = report([frame(10 * n, dict.fromkeys(range(1, 9), 0)) for n in range(400)])
    assert [alert.type for alert in nothing.alerts] == ["sensor_fault"]
    assert nothing.balance.sob is None
    assert "balance.sob" in nothing.unknown


def test_unused_slots_are_noted_and_blamed_for_nothing(frames, clean):
    got = report([f | {"cell_voltages_v": [*f["cell_voltages_v"], 0, 0]} for f in frames])
    assert [cell.capacity_ah for cell in got.cells[12:]] == [None, None]
    assert any("unused: 13, 14" in note for note in got.notes)
    assert got.balance.sob == pytest.approx(clean.balance.sob)
    assert_same_verdict(got.model_copy(update={"cells": got.cells[:12]}), clean)


def test_a_cell_count_that_changes_for_one_frame(frames, clean):
    dirty = report(changed(frames, {700}, cell_voltages_v=[3.8] * 6))
    assert (dirty.cell_count, dirty.frames.rejected) == (12, 1)
    assert_same_verdict(dirty, clean)


def test_a_cell_count_that_changes_for_good(frames):
    half = len(frames) // 2
    fewer = [f | {"cell_voltages_v": f["cell_voltages_v"][6:]} for f in frames[half:]]
    got = report(frames[:half] + fewer)
    assert (got.cell_count, got.frames.accepted, got.frames.rejected) == (6, len(frames), 0)
    assert [(alert.type, alert.status) for alert in got.alerts] == [("high_resistance", "resolved")]
    assert any("from 12 to 6" in note for note in got.notes)


def test_a_gateway_that_repeats_one_reading_for_an_hour(frames, clean):
    first = next(n for n in range(600, len(frames)) if frames[n]["current_a"] > 20)
    cached = {key: value for key, value in frames[first].items() if key != "timestamp"}
    got = report(changed(frames, range(first, first + 120), **cached))
    assert got.alerts.pop().evidence["pattern"] == "frozen"
    assert_same_verdict(got, clean, within=0.01)
    assert any("cached reading" in note for note in got.notes)


def test_millivolts_sent_as_volts(frames, clean):
    got = report(
        [f | {"cell_voltages_v": [1000 * v for v in f["cell_voltages_v"]]} for f in frames]
    )
    assert got.cells == clean.cells
    assert any("millivolts" in note for note in got.notes)


def test_a_reversed_current(frames, clean):
    got = report([f | {"current_a": -f["current_a"]} for f in frames])
    assert_same_verdict(got, clean, within=0.01)
    assert any("positive on charge" in note for note in got.notes)


def test_a_breach_in_a_backlog_is_raised_but_never_backdated():
    live = [frame(90_000 + 10 * n) for n in range(5)]
    old = [frame(10 * n, {2: 4.45}) for n in range(5)]
    alerts = report(live + old, Rules()).alerts
    (alert,) = [alert for alert in alerts if alert.type == "cell_overvoltage"]
    assert alert.started_at.timestamp() == START_S + 90_040
