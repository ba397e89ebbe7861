"""Between fits a pack is figured seldom, but never later than its findings could change."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from packwatch.health import engine
from packwatch.health.intake.frames import advance
from packwatch.health.memory.window import WINDOW_S
from packwatch.health.news import FIGURED_EVERY_S
from packwatch.health.pack import Pack
from packwatch.health.rules import Rules
from packwatch.health.thresholds import Thresholds
from packwatch.health.views.report import digest_of, report_of
from packwatch.simulate.pack import simulate_pack
from packwatch.simulate.spec import Fault, PackSpec, Sensors
from packwatch.telemetry.readings import Readings, split_rows

SPEC = PackSpec(cell_count=12, sensors=Sensors(interval_s=30, awake_from_s=0))
RULES = Rules(profiles={"default": SPEC.profile()})


@cache
def _lived(faults, days, ahead):
    pack, all_days = Pack.new("p"), list(simulate_pack(replace(SPEC, faults=faults), days + ahead))
    for day in all_days[:days]:
        advance(pack, split_rows(day.readings.pack()), 12, RULES)
    return pack, Readings.unpack(np.concatenate([day.readings.pack() for day in all_days[days:]]))


def lived(*faults, days=6, ahead=1):
    """A pack that reports day and night, and its next days."""
    return copy.deepcopy(_lived(faults, days, ahead))


def alerts_by_window(pack, day, rules):
    told = []
    for row in split_rows(day.pack()):
        advance(pack, [row], 12, rules)
        told += [
            (e.type, e.data.type, e.data.cells, e.timestamp) for e in pack.alerts.take_events()
        ]
    return told


def test_a_quiet_pack_is_figured_every_few_hours():
    (pack, day), figured_s = lived(), set()
    for rows in np.array_split(day.pack(), 100):
        advance(pack, split_rows(rows), 12, RULES)
        figured_s.add(pack.memory.figured_s)
    assert np.diff(sorted(figured_s)).max() <= FIGURED_EVERY_S + WINDOW_S
    assert len(figured_s) < 86_400 / WINDOW_S / 2


def far_out(cells_v):
    cells_v[100:, 4] -= 0.35


def bad_sense_wire(cells_v):
    cells_v[100:, 4:6] += 0.025, -0.025


@pytest.mark.parametrize("spoil", [far_out, bad_sense_wire])
def test_a_sudden_fault_is_told_as_soon_as_if_every_window_were_figured(spoil, monkeypatch):
    pack, day = lived()
    spoil(day.cells_v)
    told = alerts_by_window(copy.deepcopy(pack), day[:700], RULES)
    monkeypatch.setattr(engine, "has_news", lambda *_: True)
    assert told == alerts_by_window(pack, day[:700], RULES)
    assert 5 in told[0][2]


def test_new_thresholds_hold_from_the_next_window():
    pack, day = lived(Fault("low_capacity", 3, 0, 0.15))
    assert [alert.type for alert in pack.alerts.firing.values()] == ["low_capacity"]
    lenient = replace(RULES, thresholds=Thresholds(low_capacity=0.4))
    pack.alerts.take_events()
    for start in range(0, 400, 80):  # whichever window it is
        alerts_by_window(later := copy.deepcopy(pack), day[: start + 1], RULES)
        told = alerts_by_window(later, day[start + 1 : start + 82], lenient)
        assert ("alert.resolved", "low_capacity") in [each[:2] for each in told]


def test_a_leak_is_told_about_as_soon_as_if_every_window_were_figured(monkeypatch):
    def told_at(pack):
        advance(pack, split_rows(days.pack()), 12, RULES)
        return next(a.started_at for a in pack.alerts.all() if a.type == "self_discharge")

    pack, days = lived(days=13, ahead=3)
    days.cells_v[:, 4] -= 0.03 * (days.time_s - days.time_s[0] - 6 * 3600).clip(0) / 86_400
    seldom = told_at(copy.deepcopy(pack))
    monkeypatch.setattr(engine, "has_news", lambda *_: True)
    assert (seldom - told_at(pack)).total_seconds() <= FIGURED_EVERY_S


@pytest.mark.parametrize("frames", [60, 120, 150, 300])
def test_the_last_window_before_a_silence_is_figured_whether_or_not_frames_come_again(frames):
    pack, day = lived()
    rows = split_rows(day.pack())
    advance(pack, rows[:frames], 12, RULES)
    engine.settle(silent := copy.deepcopy(pack), RULES)
    digest, report = digest_of(silent, RULES), report_of(silent, RULES)
    assert (digest.rest_sob, digest.soh) == (report.balance.rest_sob, report.soh.value)

    advance(pack, [rows[frames + 100]], 12, RULES)
    assert pack.memory.digest == silent.memory.digest
    assert pack.memory.figured_s == day.time_s[frames - 1]
