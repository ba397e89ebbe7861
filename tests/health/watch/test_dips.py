"""Passing shorts, and the dips that are none."""

from dataclasses import replace

import numpy as np
import pytest

from packwatch.health.offline import Analysis
from packwatch.simulate.fleet import draw_fleet
from packwatch.simulate.pack import simulate_pack
from packwatch.simulate.spec import Fault
from tests.support.incidents import Scene, alerts_of
from tests.support.watch_only import watch_only


def dipping(interval_s, depth_v, starts_s=(225, 700), driving=True):
    """The first dip spans the end of a window at one frame a second."""
    scene = Scene.of(8, before=12, after=1000 // interval_s, interval_s=interval_s, driving=driving)
    since_s = scene.time_s - scene.time_s[0]
    rows = np.any([(since_s >= s) & (since_s < s + 40) for s in starts_s], axis=0)
    scene.cells_v[:, 2] -= np.mean(scene.cells_v[:, 2] - np.median(scene.cells_v, axis=1))
    scene.cells_v[rows, 2] -= depth_v
    return scene, rows


def shorts(scene):
    return [alert.cells for alert in alerts_of(scene.frames()) if alert.type == "transient_short"]


@pytest.mark.parametrize("depth_v", [0.045, 0.25])
@pytest.mark.parametrize("interval_s", [1, 10])
@pytest.mark.parametrize("driving", [True, False])
def test_two_dips_are_one_alert(interval_s, depth_v, driving):
    assert shorts(dipping(interval_s, depth_v, driving=driving)[0]) == [[3]]


def test_one_dip_is_none():
    assert shorts(dipping(5, 0.2, starts_s=[300])[0]) == []


def test_a_high_cell_that_is_being_balanced():
    scene, _ = dipping(5, 0.12, driving=False)
    scene.cells_v[:, 2] += 0.015
    assert shorts(scene) == []


def test_a_sense_wire_that_moves_voltage_to_the_neighbour():
    scene, rows = dipping(5, 0.1)
    scene.cells_v[rows, 3] += 0.1
    assert shorts(scene) == []


def test_a_resistive_cell_under_pulses_of_load():
    scene, rows = dipping(5, 0.1, driving=False)
    scene.load(rows, 100)
    assert shorts(scene) == []


@pytest.mark.parametrize(("pack", "interval_s", "step_v"), [(6, 30, 0.02), (12, 10, 0.001)])
def test_a_worn_taxi_with_a_resistive_and_a_small_cell(monkeypatch, pack, interval_s, step_v):
    """Its voltages swing so far that it must not pass for two vehicles either."""
    monkeypatch.setattr("packwatch.health.engine.follow_window", watch_only)
    spec = draw_fleet(3, pack + 1)[pack]
    spec = replace(
        spec,
        duty="taxi",
        resistance_growth=2.6,
        faults=(Fault("high_resistance", 3, 0, 1.5), Fault("low_capacity", 5, 0, 0.25)),
        sensors=replace(spec.sensors, interval_s=interval_s, voltage_step_v=step_v),
    )
    analysis = Analysis(spec.profile(with_ocv=False))
    for day in simulate_pack(spec, 8):
        if len(day.readings):
            analysis.add(day.block())
    (watched,) = analysis.packs.values()
    assert watched.progress.errors == []
    assert not {"transient_short", "sensor_fault"} & {a.type for a in watched.alerts.all()}
