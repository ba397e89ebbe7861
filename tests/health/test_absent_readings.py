"""Channels that have not worked since a pack's first frame."""

import pytest

from tests.support.frames import final_report, frame, run_engine


def faults(frames, cuts=()):
    report = final_report(run_engine(frames, cuts=cuts)["p"])
    return [alert for alert in report.alerts if alert.type == "sensor_fault"]


def at_level(second, volts, current):
    return frame(second, {cell: volts + cell / 1000 for cell in range(1, 9)}, current=current)


def driving(seconds):
    return [at_level(s, 3.8 - 0.02 * (s // 30 % 4) - s / 1e6, 0.0) for s in seconds]


def test_a_current_that_is_always_zero_while_the_pack_is_driven():
    (alert,) = faults(driving(range(0, 7200, 10)))
    assert "always reads zero" in alert.summary


def test_a_pack_that_settles_at_rest_has_a_true_zero():
    settling = [at_level(s, round(3.8 + 0.2 * 0.998**s, 3), 0.0) for s in range(0, 7200, 10)]
    assert faults(settling) == []


@pytest.mark.parametrize("cuts", [(), (7, 29, 31)])
@pytest.mark.parametrize("cell", [3, 8])
def test_a_cell_that_is_bad_from_the_start_is_named_within_minutes(cell, cuts):
    (alert,) = faults([frame(s, {cell: 14 + s / 100}) for s in range(0, 400, 10)], cuts)
    assert alert.cells == [cell]


def test_a_cell_that_takes_two_minutes_to_wake_is_no_fault():
    assert faults([frame(s, {3: 65.535} if s < 120 else {}) for s in range(0, 1200, 10)]) == []
