from dataclasses import replace

import numpy as np
import pytest

from packwatch.simulate.spec import Fault, Replacement
from packwatch.telemetry.readings import Readings
from tests.health.simulated import BY_CHEMISTRY, LFP, NMC, analysed, examined, live, loud
from tests.validation.reference_packs import values_of

FIELD_EFFECTS = {
    "30 s frames": {"interval_s": 30},
    "2 s frames": {"interval_s": 2},
    "sensor offset": {"current_offset_a": 0.4},
    "unlogged trips": {"unlogged_share": 0.2},
    "lag": {"interval_s": 5, "voltage_lag_s": 12},
    "slow scan": {"scan_s": 1.0},
    "glitches": {"glitches_per_day": 10},
}


def mean_is_covered(report, truth):
    low, high = np.mean([(c.capacity_ah.low, c.capacity_ah.high) for c in report.cells], axis=0)
    return low <= truth.capacity_ah.mean() <= high


@pytest.mark.parametrize("effect", FIELD_EFFECTS)
def test_estimates_survive_what_the_field_does(effect):
    report, truth = examined(NMC.with_sensors(**FIELD_EFFECTS[effect]), 6)

    assert values_of(report, "capacity_ah") == pytest.approx(truth.capacity_ah, rel=0.025)
    assert np.abs(values_of(report, "resistance_ohm") / truth.resistance_ohm - 1).mean() < 0.2
    assert values_of(report, "soc_at_full") == pytest.approx(truth.soc_at_full, abs=0.01)
    assert loud(report) == []


def test_lone_steps_of_a_steady_current_give_resistance():
    time_s = NMC.start_s + 10.0 * np.arange(2000)
    current_a = np.tile(np.repeat([0.0, 30.0, 0.0, -30.0], 125), 4)
    open_v = 3.75 - 0.9 * np.cumsum(current_a) / 36_000
    noise_v = np.random.default_rng(0).normal(0, 0.001, (2000, 6))
    cells_v = ((open_v - 0.001 * current_a)[:, None] + noise_v).round(3)
    readings = Readings(time_s, current_a, np.full(2000, np.nan), cells_v, np.full((2000, 1), 25.0))

    assert values_of(analysed(readings, NMC.profile()), "resistance_ohm") == pytest.approx(
        0.001, rel=0.1
    )


@pytest.mark.parametrize("bent_share", [0.0, 0.6])
def test_resistance_under_load_is_that_of_a_pulse_from_rest(bent_share):
    def drop_v(current_a):
        return 0.001 * ((1 - bent_share) * current_a + bent_share * 40 * np.arcsinh(current_a / 40))

    rng, time_s = np.random.default_rng(0), NMC.start_s + 10.0 * np.arange(720)
    current_a = rng.uniform(0, 120, 720) * np.tile(np.repeat([1, -1], 90), 4)
    cells_v = (3.72 - drop_v(current_a)[:, None] + rng.normal(0, 0.001, (720, 6))).round(3)
    readings = Readings(time_s, current_a, time_s * np.nan, cells_v, np.full((720, 1), 25.0))

    ohm = values_of(analysed(readings, NMC.profile()), "resistance_ohm")

    assert ohm == pytest.approx(drop_v(50) / 50, rel=0.04)


def test_lfp_capacity_is_measured_despite_hysteresis():
    report, truth = examined(LFP, 10)

    assert values_of(report, "capacity_ah") == pytest.approx(truth.capacity_ah, rel=0.06)


def test_a_gauge_that_runs_backwards_does_not_spoil_capacity():
    readings, truth = live(NMC, 3)

    report = analysed(replace(readings, soc_percent=100 - readings.soc_percent), NMC.profile())

    assert values_of(report, "capacity_ah") == pytest.approx(truth.capacity_ah, rel=0.025)


def test_a_reversed_current_is_corrected_and_reported():
    readings, _ = live(NMC, 4)

    right = analysed(readings, NMC.profile())
    wrong = analysed(replace(readings, current_a=-readings.current_a), NMC.profile())

    for quantity in ("capacity_ah", "resistance_ohm"):
        assert values_of(wrong, quantity) == pytest.approx(values_of(right, quantity), rel=0.002)
    assert any("positive on charge" in note for note in wrong.notes)
    assert not any("positive on charge" in note for note in right.notes)


def test_with_no_current_voltages_still_give_soc_and_a_cause():
    spec = replace(NMC.with_sensors(has_current=False), faults=(Fault("low_capacity", 4, 0, 0.15),))

    report, truth = examined(spec, 5)

    assert all(cell.capacity_ah is cell.resistance_ohm is None for cell in report.cells)
    assert "no current" in report.unknown["cells.capacity_ah"]
    assert values_of(report, "soc_at_full") == pytest.approx(truth.soc_at_full, abs=0.015)
    assert loud(report) == [("low_capacity", [4])]


def test_resistance_is_found_with_a_wider_interval_when_the_lag_cannot_be_undone():
    report, truth = examined(NMC.with_sensors(interval_s=30, voltage_lag_s=12), 4)
    in_step, _ = examined(NMC.with_sensors(interval_s=30), 4)

    ohm, sharp = report.resistance_ohm, in_step.resistance_ohm
    assert ohm.low <= truth.resistance_ohm.mean() <= ohm.high
    assert sharp.high / sharp.low < ohm.high / ohm.low < 2


@pytest.mark.parametrize("chemistry", BY_CHEMISTRY)
@pytest.mark.parametrize("duty", ["shallow", "shuttle"])
def test_a_pack_that_never_cycles_deeply_claims_no_wrong_capacity(chemistry, duty):
    spec = replace(BY_CHEMISTRY[chemistry], duty=duty).with_sensors(interval_s=30)

    report, truth = examined(spec, 5)

    assert "cells.capacity_ah" in report.unknown or mean_is_covered(report, truth)
    assert loud(report) == []


@pytest.mark.parametrize("cells", [(3,), (1, 2, 3, 4)])
def test_replaced_cells_start_afresh(cells):
    spec = replace(NMC, soh=0.86, replacements=(Replacement(8, cells),))

    report, truth = examined(spec, 13)

    new = np.array(cells) - 1
    assert (truth.capacity_ah[new] > 1.1 * np.median(truth.capacity_ah)).all()
    assert values_of(report, "capacity_ah") == pytest.approx(truth.capacity_ah, rel=0.025)
    ratio = values_of(report, "resistance_ohm") / truth.resistance_ohm
    assert ratio == pytest.approx(np.median(ratio), rel=0.1)
    assert report.resistance_ohm.low <= truth.resistance_ohm.mean() <= report.resistance_ohm.high
    assert loud(report) == []


def test_a_bad_sense_wire_does_not_poison_its_cells():
    spec = replace(NMC, faults=(Fault("sensor_fault", 5, 4, 0.06),))

    report, truth = examined(spec, 8)

    assert values_of(report, "capacity_ah") == pytest.approx(truth.capacity_ah, rel=0.02)
    assert values_of(report, "soc_at_full") == pytest.approx(truth.soc_at_full, abs=0.01)
