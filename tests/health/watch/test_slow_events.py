"""A cell that slides away under load while a probe climbs, and what only looks like that."""

import numpy as np
import pytest

from tests.support.incidents import Scene, alerts_of, as_extremes


def on_the_road(interval_s, climb_c, slide_v, seconds=420):
    """From the onset, a probe gains `climb_c` a minute and a cell loses `slide_v`."""
    scene = Scene.of(1, before=12, after=seconds // interval_s, interval_s=interval_s, rest_v=3.9)
    scene.load(slice(None), scene.rng.uniform(20, 90, len(scene.time_s)))
    minutes = scene.steps * interval_s / 60
    scene.temps_c[scene.onset :, scene.probe] += climb_c * minutes
    scene.cells_v[scene.onset :, scene.cell] -= slide_v * minutes
    return scene


def events(frames):
    return [alert for alert in alerts_of(frames) if alert.type == "thermal_event"]


@pytest.mark.parametrize("interval_s", [2, 10, 30])
@pytest.mark.parametrize(("climb_c", "within_s"), [(3, 330), (5, 210), (8, 150)])
def test_a_sliding_cell_and_a_climbing_probe_are_an_event(interval_s, climb_c, within_s):
    scene = on_the_road(interval_s, climb_c, 0.055 * climb_c, within_s)
    (alert,) = events(scene.frames())
    assert (alert.cells, alert.evidence["probe"]) == ([scene.cell + 1], scene.probe + 1)


def test_the_extremes_show_it_too():
    assert len(events(list(map(as_extremes, on_the_road(10, 5, 0.27).frames())))) == 1


@pytest.mark.parametrize("climb_c", [0, 1])
def test_an_empty_cell_that_dives_beside_a_warm_probe_is_none(climb_c):
    scene = on_the_road(10, climb_c, 0.2)
    scene.temps_c[:, scene.probe] += 14
    assert events(scene.frames()) == []


def test_a_resistive_cell_that_warms_its_probe_is_none():
    scene = on_the_road(10, 3, 0)
    scene.load(slice(scene.onset, None), np.resize([200, 260, 220, 280], len(scene.steps)))
    scene.cells_v[:, scene.cell] -= 0.003 * scene.current_a
    assert events(scene.frames()) == []


def test_an_empty_cell_that_dives_while_the_heater_runs_is_none():
    scene = on_the_road(10, 4, 0.13)
    scene.temps_c -= 30
    assert events(scene.frames()) == []
