from dataclasses import replace

import numpy as np
import pytest

from packwatch.health.offline import Analysis
from packwatch.simulate.pack import as_block
from packwatch.simulate.spec import Fault
from packwatch.telemetry.profile import Profile
from packwatch.telemetry.readings import Readings
from tests.health.simulated import BY_CHEMISTRY, LFP, NMC, analysed, live, loud
from tests.support.reference_logs import reference_log
from tests.validation.reference_packs import values_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
AGED = replace(NMC, make=7, soh=0.85)


def holds(estimate, truth):
    return estimate.low <= truth.capacity_ah.mean() <= estimate.high


def noted(report, words):
    return any(words in note for note in report.notes)


def extremes_of(readings):
    highest_lowest = np.column_stack([readings.cells_v.max(axis=1), readings.cells_v.min(axis=1)])
    return replace(readings, cells_v=highest_lowest, pack_v=readings.cells_v.sum(axis=1))


@pytest.mark.parametrize("chemistry", BY_CHEMISTRY)
def test_charges_alone_give_every_cells_capacity_with_a_two_line_profile(chemistry):
    spec = replace(BY_CHEMISTRY[chemistry], make=3).with_sensors(unlogged_share=1.0)
    readings, truth = live(spec, 6)

    report = analysed(readings, spec.two_line_profile())

    assert values_of(report, "capacity_ah") == pytest.approx(truth.capacity_ah, rel=0.06)
    assert holds(report.capacity_ah, truth)
    assert loud(report) == []


def test_a_gauge_that_counts_against_the_rating_is_not_believed():
    spec = replace(AGED, make=0).with_sensors(soc_counts_rating=True, soc_error=0)
    readings, truth = live(spec, 5)

    report = analysed(readings, spec.two_line_profile())

    assert report.soh.value < 0.95
    assert holds(report.capacity_ah, truth)
    assert noted(report, "counts against the rating")


def test_a_gauge_that_snaps_moves_no_charge():
    readings, _ = live(AGED, 4)
    charging = readings.current_a < -10
    late_in_a_charge = charging & (readings.soc_percent > 70)
    snapping = replace(
        readings, soc_percent=readings.soc_percent - 7 * ~late_in_a_charge * charging
    )

    clean, snapped = (analysed(each, AGED.two_line_profile()) for each in (readings, snapping))

    assert snapped.soh.value == pytest.approx(clean.soh.value, abs=0.015)


@pytest.mark.parametrize("with_soc", [True, False])
@pytest.mark.parametrize("rated_ah", [4, 40, 400])
def test_a_wrong_rating_is_noted_and_silences_no_estimate(rated_ah, with_soc):
    readings, truth = live(replace(AGED, make=0), 4)
    if not with_soc:
        readings = replace(readings, soc_percent=readings.soc_percent * np.nan)

    report = analysed(readings, Profile(chemistry="nmc", rated_capacity_ah=rated_ah))

    assert values_of(report, "capacity_ah") == pytest.approx(
        truth.capacity_ah, rel=0.06 if with_soc else 0.15
    )
    assert np.isfinite(values_of(report, "resistance_ohm")).all()
    assert noted(report, f"rating of {rated_ah} Ah cannot be right")
    assert loud(report) == []


def test_a_pack_that_is_never_charged_deeply_learns_from_one_that_is():
    deep = live(AGED.with_sensors(soc_window=1.0), 5)[0]
    shallow, truth = live(replace(AGED, seed=6, soh=0.8, duty="shallow"), 6)
    shallow = replace(shallow, soc_percent=shallow.soc_percent * np.nan)
    fleet = Analysis(AGED.two_line_profile())
    fleet.add(as_block("deep", deep), as_block("shallow", shallow))

    alone = analysed(shallow, AGED.two_line_profile()).capacity_ah
    taught = {report.pack_id: report for report in fleet.finish()}["shallow"]

    assert taught.capacity_ah.value == pytest.approx(truth.capacity_ah.mean(), rel=0.08)
    assert holds(taught.capacity_ah, truth)
    assert not alone or taught.capacity_ah.high - taught.capacity_ah.low < alone.high - alone.low
    assert noted(taught, "other packs of the profile")


def test_relative_figures_do_not_wait_for_capacity():
    spec = replace(LFP, faults=(Fault("high_resistance", 4, 0, 0.8),)).with_sensors(
        has_current=False
    )

    report = analysed(live(spec, 3)[0], spec.two_line_profile())

    assert report.capacity_ah is None
    assert loud(report) == [("high_resistance", [4])]
    assert max(report.cells, key=lambda cell: cell.gra_score).cell == 4


@pytest.mark.parametrize("chemistry", BY_CHEMISTRY)
def test_voltages_in_steps_of_20_mv_raise_nothing_false_and_still_show_a_fault(chemistry):
    fault = Fault("high_resistance", 5, 3, 1.0)
    spec = replace(BY_CHEMISTRY[chemistry], faults=(fault,)).with_sensors(voltage_step_v=0.02)
    readings, truth = live(spec, 8)

    report = analysed(readings, spec.two_line_profile())

    assert loud(report) == [("high_resistance", [5])]
    assert holds(report.capacity_ah, truth)


@pytest.mark.parametrize("series_cells", [12, None])
def test_a_pack_of_extremes_gets_every_pack_level_figure(series_cells):
    spec = replace(AGED, faults=(Fault("imbalance", 3, 2, 0.12),))
    readings, truth = live(spec, 6)
    profile = Profile(chemistry="nmc", rated_capacity_ah=100, series_cells=series_cells)

    report = analysed(extremes_of(readings), profile)

    assert (report.cells, report.cell_count) == ([], series_cells or 0)
    assert "highest and the lowest" in report.unknown["cells"]
    assert holds(report.capacity_ah, truth)
    assert report.resistance_ohm.value == pytest.approx(truth.resistance_ohm.mean(), rel=0.2)
    assert report.erl_ohm
    assert report.balance.soc_spread == pytest.approx(np.ptp(truth.soc_at_full), abs=0.03)
    assert loud(report) == [("imbalance", [])]


@pytest.mark.parametrize("chemistry", BY_CHEMISTRY)
def test_a_cell_that_is_a_volt_off_is_never_advised_to_be_balanced(chemistry):
    spec = BY_CHEMISTRY[chemistry]
    readings, _ = live(spec, 4)
    readings.cells_v[:, 6] -= 0.9

    report = analysed(readings, spec.two_line_profile())

    assert any(alert.cells == [7] for alert in report.alerts)
    assert not any("alance" in alert.action for alert in report.alerts if alert.cells == [7])
    assert not (report.advice.balance_first and report.advice.balance_first.cell == 7)


@pytest.mark.parametrize("gauge", [True, False], ids=["with a gauge", "without"])
def test_the_deepest_of_many_trips_is_not_taken_for_a_whole_charge(gauge):
    spec = replace(NMC, make=13, duty="depot").with_sensors(interval_s=30)
    readings, truth = live(spec, 5)
    if not gauge:
        readings.soc_percent[:] = np.nan

    assert holds(analysed(readings, spec.two_line_profile()).capacity_ah, truth)


def test_short_trips_between_unlogged_ones_claim_no_small_capacity():
    """The car holds about 125 Ah. Its first days log a few points of charge at a time."""
    log = reference_log("car2")
    block = next(log.blocks())
    readings = Readings.unpack(block.records)

    for days in (1, 2, 3):
        early = readings[readings.time_s < readings.time_s[0] + days * 86_400]
        capacity = analysed(early, log.profile()).capacity_ah
        assert capacity is None or capacity.high > 110
