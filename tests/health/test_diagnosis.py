import re
from dataclasses import replace

import numpy as np
import pytest

from packwatch.health.diagnosis.standout import stand_out
from packwatch.simulate.spec import DAY_S, Fault, Replacement
from packwatch.telemetry.readings import Readings
from tests.health.simulated import BY_CHEMISTRY, LFP, NMC, analysed, day_of, examined, live, loud

ONSET_DAY = 4
# Each fault, and the days allowed for finding it.
FAULTS = {
    "capacity": (Fault("low_capacity", 7, ONSET_DAY, 0.15), 7),
    "resistance": (Fault("high_resistance", 7, ONSET_DAY, 0.7), 2),
    "leak": (Fault("self_discharge", 7, ONSET_DAY, 0.018), 6),
    "imbalance": (Fault("imbalance", 7, ONSET_DAY, 0.12), 8),
    "sense wire": (Fault("sensor_fault", 7, ONSET_DAY, 0.05), 2),
    "stuck": (Fault("sensor_fault", 7, ONSET_DAY, mode="stuck"), 2),
    "dropout": (Fault("sensor_fault", 7, ONSET_DAY, mode="dropout"), 2),
}


@pytest.mark.parametrize("chemistry", BY_CHEMISTRY)
@pytest.mark.parametrize("name", FAULTS)
def test_one_fault_is_one_alert_with_the_right_cell_and_cause(chemistry, name):
    fault, allowed_days = FAULTS[name]
    spec = replace(BY_CHEMISTRY[chemistry], faults=(fault,))

    report, _ = examined(spec, ONSET_DAY + allowed_days)

    assert loud(report) == [(fault.type, list(fault.cells))]
    assert day_of(report.alerts[0].started_at, spec) > ONSET_DAY


def test_a_leak_is_given_in_milliamps():
    report, truth = examined(replace(NMC, faults=(FAULTS["leak"][0],)), 10)

    (alert,) = report.alerts
    assert alert.evidence["leak_ma"] == pytest.approx(truth.leak_ma[6], rel=0.15)
    quoted_ma = int(re.search(r"\((\d+) mA\)", alert.summary)[1])
    assert quoted_ma == pytest.approx(alert.evidence["leak_ma"], abs=0.5)


def test_a_leak_on_lfps_plateau_is_named_within_days():
    spec = replace(LFP, seed=3, duty="commuter", faults=(Fault("self_discharge", 7, 4, 0.016),))

    report, truth = examined(spec, 8)

    assert loud(report) == [("self_discharge", [7])]
    assert report.cells[6].leak_ma.value == pytest.approx(truth.leak_ma[6], rel=0.4)


@pytest.mark.parametrize(("pack_v", "named"), [(3.30, [("sensor_fault", [3, 4])]), (3.39, [])])
def test_lfp_neighbours_that_part_at_the_top_of_a_charge_are_no_bad_wire(pack_v, named):
    time_s = LFP.start_s + 30.0 * np.arange(480)
    cells_v = np.random.default_rng(0).normal(pack_v, 0.001, (480, 12)).round(3)
    cells_v[120:, 2:4] += 0.03, -0.03
    readings = Readings(time_s, np.zeros(480), time_s * np.nan, cells_v, np.full((480, 1), 25.0))

    assert loud(analysed(readings, LFP.profile())) == named


@pytest.mark.parametrize("name", ["capacity", "resistance", "leak", "imbalance", "sense wire"])
def test_an_alert_resolves_once_the_cell_is_replaced(name):
    spec = replace(NMC, faults=(FAULTS[name][0],), replacements=(Replacement(11, (7,)),))

    report, _ = examined(spec, 17)

    (alert,) = report.alerts
    assert alert.status == "resolved"
    assert day_of(alert.resolved_at, spec) > 11


def test_a_pack_that_has_spread_blames_no_cell():
    report, _ = examined(replace(NMC, cell_count=24, soc_scatter=0.04, bleed_a=0), 4)

    assert loud(report) == [("imbalance", [])]


def test_a_cell_that_differs_at_rest_is_an_outlier_while_no_cause_shows():
    readings, _ = live(replace(NMC.with_sensors(awake_from_s=0), duty="commuter"), 1)
    resting = readings[:150]
    resting.cells_v[:, 2] -= 0.06

    assert loud(analysed(resting, NMC.profile())) == [("cell_outlier", [3])]


def test_one_reading_that_steps_away_and_stays_is_named_within_hours():
    spec = NMC.with_sensors(awake_from_s=0, interval_s=30)
    readings, _ = live(spec, 7)
    readings.cells_v[readings.time_s >= spec.start_s + 5.9 * DAY_S, 3] -= 0.08

    report = analysed(readings, spec.profile())

    assert loud(report) == [("cell_outlier", [4])]
    assert day_of(report.alerts[0].started_at, spec) < 6.2


def test_cells_measured_across_module_links_are_only_noted():
    links = tuple(Fault("high_resistance", cell, 0, 0.5) for cell in (4, 8, 12, 16, 20))

    report, _ = examined(replace(NMC, cell_count=24, faults=links), 2)

    assert [(a.severity, a.cells) for a in report.alerts] == [("info", [4, 8, 12, 16, 20])]


def test_a_resistive_module_is_one_warning():
    module = tuple(Fault("high_resistance", cell, 0, 0.8) for cell in range(7, 13))

    report, _ = examined(replace(NMC, cell_count=24, faults=module), 2)

    assert loud(report) == [("high_resistance", [7, 8, 9, 10, 11, 12])]


def test_the_tail_of_a_wide_pack_does_not_stand_out():
    wide = np.linspace(-0.2, 0.2, 48)
    assert not np.any(stand_out(wide, wide > 0.1))

    wide[10] = 0.9
    alone, group = stand_out(wide, wide > 0.1)
    assert np.flatnonzero(alone).tolist() == [10]
    assert not group.any()
