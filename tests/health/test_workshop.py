"""What records do to a pack, against the simulator's truth."""

from dataclasses import replace
from functools import cache

import pytest

from packwatch.health.alerting.reconcile import mark_stale
from packwatch.health.pack import Pack
from packwatch.health.rules import Rules
from packwatch.health.views.report import report_of
from packwatch.simulate.pack import simulate_pack
from packwatch.simulate.spec import Fault
from packwatch.store.codec import decode, encode
from tests.support.frames import START_S, final_report, frame, run_engine, simulated
from tests.support.incidents import RULES as SCENE_RULES
from tests.support.incidents import Scene, as_extremes, runaway
from tests.support.repairs import (
    CELL,
    MENDED,
    NOT_MENDED,
    REPAIR_DAY,
    REPAIR_S,
    drive,
    enter,
    true_kwh,
)

RULES = Rules(profiles={"default": MENDED.two_line_profile()})


@cache
def days_of(spec):
    return list(simulate_pack(spec, REPAIR_DAY + 3))


@cache
def _state_before():
    pack = Pack.new(MENDED.pack_id)
    drive(pack, days_of(MENDED)[:REPAIR_DAY], RULES)
    return encode(pack)


@pytest.fixture
def pack():
    """On the eve of the repair, with its weak cell found."""
    pack = decode(Pack, _state_before())
    assert list(pack.alerts.firing) == [f"low_capacity/cell {CELL}"]
    return pack


def true_gain():
    before, *_, after = (true_kwh(MENDED, day.truth) for day in days_of(MENDED)[REPAIR_DAY - 1 :])
    return after - before


@pytest.mark.parametrize("days_late", [0, 2])
def test_a_replacement_gains_what_the_cells_truly_gain(pack, days_late):
    later = days_of(MENDED)[REPAIR_DAY:]
    drive(pack, later[:days_late], RULES)
    enter(pack, RULES, "cells_replaced", REPAIR_S, cells=[CELL])
    assert not pack.alerts.firing
    assert (pack.logbook.records()[0].gain.gained_kwh is None) == (not days_late)

    drive(pack, later[days_late:], RULES)
    gain = report_of(pack, RULES).records[0].gain
    assert not pack.alerts.firing
    assert gain.promised_kwh == pytest.approx(true_gain(), rel=0.15)
    assert gain.gained_kwh == pytest.approx(true_gain(), rel=0.15)


def test_if_the_fault_is_still_there_so_is_an_alert_and_no_gain_is_claimed(pack):
    (first,) = pack.alerts.firing.values()
    enter(pack, RULES, "cells_replaced", REPAIR_S, cells=[CELL])
    for day in days_of(NOT_MENDED)[REPAIR_DAY:]:
        drive(pack, [day], RULES)
        assert (pack.logbook.records()[0].gain.gained_kwh or 0) < 0.3 * true_gain()
    (again,) = pack.alerts.firing.values()
    assert (again.type, again.cells) == ("low_capacity", [CELL])
    assert again.id != first.id


def test_balancing_does_not_end_the_alert_of_a_weak_cell(pack):
    (alert,) = pack.alerts.firing.values()
    enter(pack, RULES, "balanced", REPAIR_S)
    drive(pack, days_of(NOT_MENDED)[REPAIR_DAY : REPAIR_DAY + 2], RULES)
    assert [each.id for each in pack.alerts.firing.values()] == [alert.id]


def test_late_frames_of_the_old_cell_do_not_bring_its_alert_back():
    pack, days = Pack.new(MENDED.pack_id), days_of(MENDED)
    drive(pack, days[:3], RULES)
    assert pack.alerts.firing
    enter(pack, RULES, "cells_replaced", REPAIR_S, cells=[CELL])
    pack.alerts.take_events()
    drive(pack, days[3:], RULES)
    assert pack.alerts.take_events() == []


def test_the_work_of_one_visit_has_one_gain_and_a_replay_gives_the_same(pack):
    enter(pack, RULES, "balanced", REPAIR_S - 600)
    enter(pack, RULES, "cells_replaced", REPAIR_S, cells=[CELL])
    drive(pack, days_of(MENDED)[REPAIR_DAY:], RULES)
    balanced, replaced = pack.logbook.records()
    assert balanced.gain == replaced.gain
    assert replaced.gain.gained_kwh == pytest.approx(true_gain(), rel=0.15)

    replayed = Pack.new(pack.pack_id)
    replayed.logbook.entries = pack.logbook.entries
    drive(replayed, days_of(MENDED), RULES)
    assert report_of(replayed, RULES) == report_of(pack, RULES)


def test_a_true_capacity_test_gives_the_true_soh(pack):
    truth = days_of(MENDED)[REPAIR_DAY - 1].truth
    usable_ah = float((truth.capacity_ah * truth.soc_at_full).min())
    enter(pack, RULES, "capacity_test", REPAIR_S, capacity_ah=usable_ah)
    soh = report_of(pack, RULES).soh
    assert soh.low <= truth.soh <= soh.high
    assert soh.high - soh.low < 0.05


def test_a_capacity_test_narrows_soh_and_a_later_one_takes_its_place(pack):
    before = report_of(pack, RULES).soh
    enter(pack, RULES, "capacity_test", REPAIR_S, capacity_ah=75)
    first = report_of(pack, RULES)
    assert first.soh_methods["capacity_test"].value == pytest.approx(0.75)
    assert first.soh.high - first.soh.low < before.high - before.low
    enter(pack, RULES, "capacity_test", REPAIR_S + 60, capacity_ah=72)
    assert report_of(pack, RULES).soh.value < first.soh.value


@pytest.mark.parametrize("mended", [True, False])
def test_a_pack_of_extremes_is_judged_afresh_after_a_repair(mended):
    spec = replace(MENDED if mended else NOT_MENDED, faults=(Fault("imbalance", CELL, 0, 0.15),))
    frames = [as_extremes(fields) for fields in simulated(spec, REPAIR_DAY + 2)]
    packs = run_engine([f for f in frames if f["timestamp"] < REPAIR_S], RULES)
    (pack,) = packs.values()
    assert [alert.type for alert in pack.alerts.firing.values()] == ["imbalance"]
    enter(pack, RULES, "cells_replaced", REPAIR_S, cells=[CELL])
    assert not pack.alerts.firing
    run_engine([f for f in frames if f["timestamp"] >= REPAIR_S], RULES, packs=packs)
    assert final_report(pack, RULES).capacity_ah
    assert bool(pack.alerts.firing) != mended


def overcharged(start_s, cell=2):
    return [frame(start_s + 10 * n, {cell: 4.45}) for n in range(8)]


def test_a_replacement_ends_a_safety_alert_of_that_cell_alone_and_it_can_return():
    rules = Rules()
    packs = run_engine(overcharged(0))
    pack = packs["p"]
    enter(pack, rules, "cells_replaced", START_S + 100, cells=[5])
    enter(pack, rules, "cells_replaced", START_S + 30, cells=[2])  # the fault outlived this one
    assert len(pack.alerts.firing) == 1
    enter(pack, rules, "cells_replaced", START_S + 100, cells=[2])
    run_engine(overcharged(0), packs=packs)
    assert not pack.alerts.firing
    run_engine(overcharged(110), packs=packs)
    told = [event.type for event in pack.alerts.take_events() if event.data.severity == "critical"]
    assert told == ["alert.firing", "alert.resolved", "alert.firing"]


def test_a_retired_pack_is_quiet_until_it_is_reinstated():
    rules, packs = Rules(), run_engine(overcharged(0))
    pack = packs["p"]
    enter(pack, rules, "retired", START_S + 100)
    assert [event.type for event in pack.alerts.take_events()][-1] == "alert.resolved"
    run_engine(overcharged(200), packs=packs)
    mark_stale(pack.alerts, 1e6, pack.window.newest_s)
    assert pack.alerts.take_events() == []
    enter(pack, rules, "reinstated", START_S + 280)
    run_engine(overcharged(280), packs=packs)
    assert [alert.type for alert in pack.alerts.firing.values()] == ["cell_overvoltage"]


def test_a_retired_pack_that_catches_fire_says_so():
    scene = Scene.of(1)
    runaway(scene)
    frames = scene.frames()
    packs = run_engine(frames[:10], SCENE_RULES)
    enter(packs["p"], SCENE_RULES, "retired", frames[9]["timestamp"])
    run_engine(frames[10:], SCENE_RULES, packs=packs)
    assert {alert.type for alert in packs["p"].alerts.all()} == {"thermal_event"}


def test_a_retired_pack_keeps_what_it_teaches_its_peers(pack):
    before = report_of(pack, RULES)
    enter(pack, RULES, "retired", REPAIR_S)
    after = report_of(pack, RULES)
    assert (after.retired, after.soh, after.cells) == (True, before.soh, before.cells)
