import numpy as np
import pytest

from packwatch.telemetry.readings import Readings
from tests.health.simulated import analysed, loud
from tests.support.reference_logs import reference_log
from tests.validation.reference_packs import CASES, blocks_of, values_of


@pytest.mark.parametrize("case", CASES)
def test_every_target_is_met(case):
    figures = list(CASES[case]())
    assert any(figure.target for figure in figures)
    assert [figure for figure in figures if not figure.met] == []


@pytest.fixture(scope="module")
def nmc():
    readings = Readings.unpack(np.concatenate([block.records for block in blocks_of("nmc-faulty")]))
    profile = reference_log("nmc-faulty").profile()
    return readings, profile, analysed(readings, profile)


@pytest.mark.parametrize("first", [3000, 9300, 14_800])
def test_a_backlog_a_day_and_a_half_late_changes_little(nmc, first):
    readings, profile, on_time = nmc
    frames, end = np.arange(len(readings)), first + 600
    resent = np.searchsorted(readings.time_s, readings.time_s[end] + 36 * 3600)
    order = np.r_[frames[:first], frames[end:resent], frames[first:end], frames[resent:]]

    late = analysed(readings[order], profile)

    assert loud(late) == loud(on_time)
    assert values_of(late, "capacity_ah") == pytest.approx(
        values_of(on_time, "capacity_ah"), rel=0.01, nan_ok=True
    )
