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
from packwatch.telemetry.readings import split_rows

SPEC = PackSpec(cell_count=12, sensors=Sensors(interval_s=30, awake_from_s=0))
RULES = Rules(profiles={"default": SPEC.profile()})
DAYS = 6


@cache
def _lived(faults):
    pack, days = Pack.new("p"), list(simulate_pack(replace(SPEC, faults=faults), DAYS + 1))
    for day in days[:DAYS]:
        advance(pack, split_rows(day.readings.pack()), 12, RULES)
    return pack, days[-1].readings


def lived(*faults):
    """A pack that reports day and night, and its next day."""
    return copy.deepcopy(_lived(faults))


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


def test_the_digest_of_a_pack_that_falls_silent_agrees_with_its_report():
    (pack, day), stale = lived(), 0
    for rows in np.array_split(day[:600].pack(), 6):
        advance(pack, split_rows(rows), 12, RULES)
        silent = copy.deepcopy(pack)
        engine.settle(silent, RULES)
        before = digest_of(silent, RULES)
        engine.fall_silent(silent, RULES)
        digest, report = digest_of(silent, RULES), report_of(silent, RULES)
        assert (digest.rest_sob, digest.soh) == (report.balance.rest_sob, report.soh.value)
        stale += before != digest
    assert stale
