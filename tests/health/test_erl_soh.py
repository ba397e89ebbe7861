"""SOH from ERL for one vehicle, through weeks in which its capacity cannot be measured."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from packwatch.health.figures.ageing import Ageing, age
from packwatch.health.figures.peers import gather
from packwatch.health.report import Digest
from tests.support.anchored_cells import anchored_errors, erl_histories
from tests.support.lab_tests import Cell, drive, program
from tests.support.stages import START_S, assessed, judged, readings_of

DRIVE = program(*((amperes, 10, 10) for amperes in drive(seconds=1400)[1, 6::8]))


@cache
def driven(soh, growth=2.0, temp_c=25.0, felt_c=25.0):
    """A drive's log. Resistance rises `growth` times as fast as capacity falls."""
    rise = 1 + growth * (1 - soh)
    cell = Cell(capacity_ah=5 * soh, ohmic_ohm=0.02 * rise, rc_ohm=0.01 * rise, start_soc=0.85)
    log = replace(cell, temp_c=felt_c).test(*DRIVE)
    return replace(log, temp_c=np.full_like(log.temp_c, temp_c))


def soh_after(days, measured_days, joint_ohm=0.0):
    """`days` holds each day's true SOH and its log. The joint fails once measuring stops."""
    ageing = Ageing()
    for day, (soh, log) in enumerate(days):
        if day < measured_days:
            assessment = assessed(capacity_ah=5 * soh)
            when_s = START_S + 86400 * day
            assessment.estimates = replace(assessment.estimates, measured_s=when_s)
        window = readings_of(log, day)
        cells_v = np.tile(window.cells_v, 4)
        cells_v[:, 3] -= (day >= measured_days) * joint_ohm * window.current_a
        ageing = age(ageing, replace(window, cells_v=cells_v), assessment)
    return judged(ageing, assessment)


def fading(days, last_soh, growth=2.0):
    return [(soh, driven(soh, growth)) for soh in np.linspace(1, last_soh, days).round(3)]


def test_a_fresh_capacity_is_the_headline_and_is_not_counted_twice():
    soh = soh_after(fading(10, 0.999), measured_days=10)
    assert dict(soh.headline) == pytest.approx(dict(soh.methods["capacity"]), abs=1e-4)
    assert soh.headline == soh.methods["erl"]


def test_erl_carries_soh_on_and_its_interval_widens():
    days = fading(300, 0.85)
    early, late = soh_after(days[:40], 20), soh_after(days, 20)
    assert late.methods["capacity"].value > 0.98
    assert late.headline.value == pytest.approx(0.85, abs=0.04)
    assert late.headline.low < 0.85 < late.headline.high
    assert early.headline.low < days[39][0] < early.headline.high
    widths = [each.headline.high - each.headline.low for each in (early, late)]
    assert 0.02 < widths[0] < widths[1] / 2


@pytest.mark.parametrize("growth", [0.8, 5.0])
def test_a_packs_own_history_corrects_the_prior_slope(growth):
    days = fading(400, 0.8, growth)
    taught = soh_after(days, 280).headline.value
    untaught = soh_after(days[275:], 5).headline.value
    assert abs(taught - 0.8) < min(0.025, abs(untaught - 0.8))


def test_a_bad_joint_is_not_ageing():
    soh = soh_after([(1, driven(1))] * 150, measured_days=20, joint_ohm=0.1)
    assert soh.headline.value == pytest.approx(1, abs=0.005)


def test_a_leap_of_the_whole_packs_resistance_is_not_ageing():
    days = [(1, driven(1))] * 5 + [(1, driven(0.9, growth=6))] * 10
    assert soh_after(days, measured_days=5).headline.value == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("order", [1, -1], ids=["into winter", "out of it"])
def test_a_winter_is_not_ageing_though_the_cells_feel_it_more_than_the_curves_say(order):
    temps_c = np.r_[[25] * 30, np.linspace(25, 0, 60), [0] * 150].round()[::order]
    days = [(1, driven(1, temp_c=temp_c, felt_c=25 + 1.3 * (temp_c - 25))) for temp_c in temps_c]
    assert soh_after(days, measured_days=20).headline.value == pytest.approx(1, abs=0.03)


def test_a_fleet_of_one_age_lends_its_soh_to_a_pack_that_was_never_measured():
    def soh_of(true, peers):
        ageing = Ageing()
        for day in range(6):
            ageing = age(ageing, readings_of(driven(true), day), assessed())
        return judged(ageing, assessed(), peers=peers)

    usual_ohm = soh_of(0.95, gather([], [])).erl_ohm.value
    figures = [(1.02, 0.95), (0.97, 0.945), (1.0, 0.96), (1.03, 0.955)]
    fleet = [
        Digest(pack_id="p", cell_count=2, erl_ohm=usual_ohm * ratio, measured_soh=soh)
        for ratio, soh in figures
    ]
    assert "3 others" in soh_of(0.95, gather(fleet[:2], [])).unknown["soh_methods.erl"]
    alike, worn = (soh_of(true, gather(fleet, [])).methods["erl"] for true in (0.95, 0.75))
    assert alike.value == pytest.approx(0.95, abs=0.01)
    assert alike.high - alike.low < 0.1
    assert worn.value == pytest.approx(0.75, abs=0.04)


@pytest.mark.parametrize(
    ("cells", "from_other_cells"), [("NASA B0005, 6, 7, 18", 2.67), ("CALCE CS2 35 to 38", 3.56)]
)
def test_a_cells_own_anchor_beats_other_cells_calibration(cells, from_other_cells):
    assert anchored_errors(erl_histories(cells), every=11).mean() < from_other_cells
