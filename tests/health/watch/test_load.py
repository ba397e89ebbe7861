"""The current: limits on it, and what the voltages say of it."""

import numpy as np
import pytest

from packwatch.health.watch.current import WILD, CurrentCheck
from packwatch.simulate.spec import PackSpec, Sensors
from tests.health.simulated import analysed, live
from tests.support.current_faults import FAULTS
from tests.support.incidents import Scene, alerts_of


def kinds(scene):
    return [(alert.type, alert.status) for alert in alerts_of(scene.frames())]


@pytest.mark.parametrize(
    ("current_a", "frames", "raised"),
    [(340, 6, True), (-340, 6, True), (700, 4, True), (340, 2, False), (295, 20, False)],
)
def test_over_current(current_a, frames, raised):
    scene = Scene.of(0, after=60, interval_s=10, rest_v=3.7)
    scene.load(slice(60, 60 + frames), current_a)
    assert kinds(scene) == [("over_current", "resolved")] * raised


@pytest.mark.parametrize(("sent_a", "waking"), [(-3000, True), (-500, True), (2000, False)])
def test_a_current_that_the_voltages_do_not_answer_is_no_over_current(sent_a, waking):
    scene = Scene.of(0, interval_s=10)
    if waking:
        scene.sleep()
    scene.current_a[60:66] = sent_a
    assert kinds(scene) == []


@pytest.mark.parametrize(
    ("pack_c", "current_a", "seconds", "raised"),
    [(-8, -50, 200, True), (-8, -50, 60, False), (-8, -10, 600, False), (4, -150, 600, False)],
)
@pytest.mark.parametrize("interval_s", [1, 30])
def test_cold_charge(pack_c, current_a, seconds, raised, interval_s):
    scene = Scene.of(0, after=seconds // interval_s, interval_s=interval_s, rest_v=3.7)
    scene.temps_c += pack_c - scene.temps_c.mean()
    scene.temps_c[1::2] = np.nan
    scene.load(slice(60, None), current_a)
    assert kinds(scene) == [("cold_charge", "firing")] * raised


def test_a_cold_discharge_with_the_wrong_sign_is_no_cold_charge():
    scene = Scene.of(0, after=30, interval_s=10)
    scene.temps_c -= 40
    scene.load(slice(60, None), 60)
    scene.current_a *= -1
    assert kinds(scene) == []


SPEC = PackSpec(cell_count=8, sensors=Sensors(interval_s=20))


@pytest.fixture(scope="module")
def log():
    whole, _ = live(SPEC, 5)
    return whole, analysed(whole, SPEC.profile())


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_current_leaves_soh_alone_and_is_a_sensor_fault(log, fault):
    readings, clean = log
    got = analysed(fault(readings), SPEC.profile())
    assert got.soh.value == pytest.approx(clean.soh.value, abs=0.02)
    assert [alert.type for alert in got.alerts if alert.severity != "info"] == ["sensor_fault"]
    assert [alert for alert in clean.alerts if alert.severity != "info"] == []


@pytest.mark.parametrize(
    ("peak_a", "frames", "fault"), [(230, [10], None), (230, [10, 11], WILD), (900, [10], WILD)]
)
def test_a_peak_that_falls_between_two_voltage_readings_is_no_fault(peak_a, frames, fault):
    check, sent_a = CurrentCheck(), np.full(20, 20.0)
    sent_a[frames] = peak_a
    for _ in range(2):
        current_a, found = check.mend(30.0 * np.arange(20), sent_a, np.full(20, 3.7), hour_a=100.0)
        assert (np.flatnonzero(np.isnan(current_a)).tolist(), found) == (frames, fault)


def test_an_idling_sensor_whose_noise_touches_zero_has_not_dropped():
    check, time_s, rng = CurrentCheck(), np.arange(240.0), np.random.default_rng(0)
    for _ in range(5):
        true_a = np.where(time_s < 100, rng.uniform(20, 90, 240), 0.0)
        sent_a = (true_a + rng.normal(0.3, 0.2, 240)).round(1)
        _, fault = check.mend(time_s, sent_a, (3.7 - 0.001 * true_a).round(3), hour_a=100.0)
        assert (sent_a == 0).any()
        assert fault is None
