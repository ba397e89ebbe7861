"""Packs that report only their highest and lowest cell."""

import pytest

from tests.support import incidents
from tests.support.incidents import Scene, alerts_of, as_extremes


def extremes_of(scene):
    return [
        as_extremes(f) | {"temperatures_c": [max(f["temperatures_c"]), min(f["temperatures_c"])]}
        for f in scene.frames()
    ]


@pytest.mark.parametrize("event", incidents.EVENTS)
@pytest.mark.parametrize("seed", range(2))
def test_every_event_is_critical_and_names_no_cell(event, seed):
    scene = Scene.of(seed, before=20)
    event(scene)
    alerts = alerts_of(extremes_of(scene))
    assert "critical" in [alert.severity for alert in alerts]
    assert [alert.cells for alert in alerts] == [[]] * len(alerts)


@pytest.mark.parametrize(
    "quirk", [incidents.placeholders_on_waking, incidents.balancer_noise, incidents.lone_spikes]
)
def test_quirks_are_not_critical(quirk):
    for seed in range(4):
        scene = Scene.of(seed, before=20)
        quirk(scene)
        assert "critical" not in [alert.severity for alert in alerts_of(extremes_of(scene))]


def test_an_alert_speaks_of_the_highest_cell():
    scene = Scene.of(0, before=20)
    incidents.overcharge(scene)
    (alert,) = [a for a in alerts_of(extremes_of(scene)) if a.type == "cell_overvoltage"]
    assert alert.summary.startswith("The highest cell rose to 4.3")


def test_sentinels_raise_nothing_until_they_have_lasted_an_hour():
    scene = Scene.of(1, before=100, after=200, interval_s=30, driving=True)
    scene.sleep()
    frames = extremes_of(scene)
    for fields in frames:
        for key in ("cell_voltage_max_v", "cell_voltage_min_v"):
            fields[key] = 65535 if scene.rng.random() < 0.6 else fields[key]
    for fields in frames[100:103]:
        fields |= {
            "cell_voltage_max_v": 3.8,
            "cell_voltage_min_v": 0.0,
            "temperatures_c": [25, -40],
        }
    assert alerts_of(frames) == []
    lost = [f | {"cell_voltage_min_v": 65535} for f in frames[150:]]
    (alert,) = alerts_of(frames[:150] + lost)
    assert (alert.type, "the lowest cell" in alert.summary) == ("sensor_fault", True)


def test_a_placeholder_for_the_lowest_cell_is_no_imbalance():
    scene = Scene.of(3, before=30, interval_s=10, driving=True)
    scene.sleep()
    scene.cells_v[scene.onset : scene.onset + 2, scene.cell] = 2.0
    assert alerts_of(extremes_of(scene)) == []
