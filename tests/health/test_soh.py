from dataclasses import replace

import numpy as np
import pytest

from packwatch.health.figures.ageing import Ageing
from packwatch.health.figures.fleet_calibration import calibrate_fleet
from packwatch.health.figures.soh import weigh
from packwatch.health.report import Digest, Estimate
from packwatch.lab.soh import Discharge, calibrate_soh
from tests.support.lab_tests import Cell, drive, program, worn
from tests.support.stages import PROFILE, aged, assessed, judged

SPARSE_DRIVE = program(*((amperes, 10, 10) for amperes in drive(seconds=3200)[1, 6::8]))
STEADY = program((0, 20, 10), (5, 2000, 10))


def field_erl(cell, days=3):
    return judged(aged([cell.test(*SPARSE_DRIVE)] * days, assessed()), assessed()).erl_ohm


def digests(erl_ohm, soh):
    pairs = zip(erl_ohm, soh, strict=True)
    return [Digest(pack_id="p", cell_count=2, erl_ohm=e, measured_soh=s) for e, s in pairs]


def test_field_erl_follows_resistance_and_hardly_temperature():
    mild = field_erl(Cell())
    assert mild.low < mild.value < mild.high
    assert field_erl(Cell(ohmic_ohm=0.03, rc_ohm=0.015)).value / mild.value == pytest.approx(
        1.5, rel=0.05
    )
    # At 10 °C this cell's resistance is 1.86 times as high.
    assert field_erl(Cell(temp_c=10)).value == pytest.approx(mild.value, rel=0.15)


def test_field_erl_does_not_depend_on_the_order_of_the_windows():
    logs = [worn(soh).test(*SPARSE_DRIVE) for soh in (1, 0.98, 0.96)]
    backwards = None
    for day in (2, 1, 0):
        backwards = aged([logs[day]], assessed(), backwards, first_day=day)
    assert backwards.field_erl.ohm == pytest.approx(aged(logs, assessed()).field_erl.ohm)


def test_a_steady_load_shows_no_erl():
    soh = judged(aged([Cell().test(*STEADY)] * 5, assessed()), assessed())
    assert soh.headline is None
    assert soh.methods == {"capacity": None, "erl": None}
    assert {"soh", "soh_methods.erl", "erl_ohm"} <= soh.unknown.keys()


def test_a_fleet_teaches_soh_to_a_pack_with_no_capacity_despite_a_wrong_label():
    labels = np.linspace(0.84, 1, 10)
    erl_ohm = [field_erl(worn(soh)).value for soh in labels]
    labels[2] = 0.6
    calibration = calibrate_fleet(digests(erl_ohm, labels))
    assert calibration.packs == 9

    def soh_of(cell):
        ageing = aged([cell.test(*SPARSE_DRIVE)] * 3, assessed())
        return judged(ageing, assessed(), calibration)

    soh = soh_of(worn(0.9))
    assert soh.headline == soh.methods["erl"]
    assert soh.headline.value == pytest.approx(0.9, abs=0.01)
    assert soh.measured is None
    vague = assessed()
    vague.estimates = replace(vague.estimates, mean_capacity_ah=(4.9, 4.3, 5.5))
    both = judged(aged([worn(0.9).test(*SPARSE_DRIVE)] * 3, vague), vague, calibration)
    assert both.headline.value == pytest.approx(0.9, abs=0.015)
    assert "outside the range" in soh_of(Cell(ohmic_ohm=0.05)).unknown["soh_methods.erl"]


def test_a_fleet_is_not_calibrated_on_few_packs_or_on_chance():
    assert calibrate_fleet(digests(np.arange(1, 8), 1 - 0.01 * np.arange(7))) is None
    assert calibrate_fleet(digests([1] * 20, np.linspace(0.8, 1, 20))) is None
    rng = np.random.default_rng(0)
    fleets = (digests(rng.uniform(1, 2, 30), rng.uniform(0.85, 1, 30)) for _ in range(40))
    assert sum(calibrate_fleet(fleet) is not None for fleet in fleets) <= 1


def test_the_headline_weighs_by_uncertainty_and_widens_on_discord():
    def around(value, error):
        return Estimate(value=value, low=value - 1.645 * error, high=value + 1.645 * error)

    agreed = weigh([around(0.90, 0.01), around(0.91, 0.02)])
    assert agreed.model_dump() == pytest.approx(around(0.902, 0.01 * 0.8**0.5).model_dump())
    torn = weigh([around(0.90, 0.01), around(0.80, 0.01)])
    assert torn.model_dump() == pytest.approx(around(0.85, 0.05).model_dump())


@pytest.mark.parametrize(
    ("soh", "firing", "holds"),
    [
        (0.795, [], False),
        (0.78, [], True),
        (0.81, ["low_soh/"], True),
        (0.83, ["low_soh/"], False),
        (None, ["low_soh/"], True),
        (None, [], False),
    ],
)
def test_low_soh_needs_the_whole_interval_and_clears_with_a_margin(soh, firing, holds):
    findings = judged(Ageing(), assessed(capacity_ah=soh and 5 * soh), firing=firing).findings
    assert [finding.key for finding in findings] == ["low_soh/"] * holds


@pytest.fixture(scope="module")
def lab_assessment():
    logs = [(name, soh, worn(soh).test(*STEADY)) for name in "ab" for soh in np.linspace(0.7, 1, 8)]
    discharges = [
        Discharge(name, 5 * soh, log.step_s.cumsum(), log.current_a, log.voltage_v, 25.0)
        for name, soh, log in logs
    ]
    return assessed(PROFILE.model_copy(update={"soh": calibrate_soh(discharges, 5).table}))


def test_a_lab_calibration_reads_a_like_discharge_that_spans_windows(lab_assessment):
    late_start = program((0, 1750, 10), (5, 2000, 10))
    ageing = aged([worn(0.88).test(*late_start)], lab_assessment)
    methods = judged(ageing, lab_assessment).methods
    assert [methods[name].value for name in ("erl", "window")] == pytest.approx(
        [0.88] * 2, abs=0.01
    )


@pytest.mark.parametrize(
    ("cell", "load"),
    [
        (replace(worn(0.88), temp_c=10), STEADY),
        (replace(worn(0.88), start_soc=0.9), STEADY),
        (worn(0.88), program((0, 20, 10), (2.5, 4000, 10))),
    ],
    ids=["colder", "not full", "slower"],
)
def test_a_lab_calibration_ignores_other_discharges(lab_assessment, cell, load):
    soh = judged(aged([cell.test(*load)], lab_assessment), lab_assessment)
    assert soh.headline is None
    assert "like the lab's" in soh.unknown["soh_methods.window"]
