from dataclasses import replace

import numpy as np
import pytest

from packwatch.health.cells.estimates import PerCell
from packwatch.health.figures.ageing import Ageing
from packwatch.lab.circuit import calibrate_circuit
from packwatch.store.codec import decode, encode
from packwatch.telemetry.profile import Profile
from tests.support.lab_tests import Cell, drive, hppc
from tests.support.stages import PROFILE, aged, assessed, judged

DRIVE = Cell().test(*drive())
FINAL_SOC = 1 - DRIVE.out_ah[-1] / 5


def circuit_after(logs, assessment):
    return judged(aged(logs, assessment), assessment).circuit


def test_the_curves_alone_track_voltage_and_soc_across_unlogged_charges():
    fit = circuit_after([DRIVE] * 4, assessed())
    assert (fit.source, fit.u_delta_v, fit.r_delta_ohm) == ("curves", None, None)
    assert fit.residual_rmse_v < 0.02
    assert fit.soc == pytest.approx(FINAL_SOC, abs=0.03)


def test_imbalance_terms_that_are_unknown_say_why():
    unknown = judged(aged([DRIVE] * 4, assessed()), assessed()).unknown
    assert "capacities" in unknown["circuit.u_delta_v"]
    assert "resistances" in unknown["circuit.r_delta_ohm"]


def test_an_identified_circuit_serves_a_pack_twenty_times_the_size():
    lab = calibrate_circuit([Cell().test(*hppc())], Profile(chemistry="nmc", rated_capacity_ah=100))
    large = replace(DRIVE, current_a=20 * DRIVE.current_a)
    fit = circuit_after([large] * 3, assessed(lab.profile, 20 * lab.table.capacity_ah))
    assert fit.source == "identified"
    assert fit.residual_rmse_v < 0.004


def test_the_imbalance_terms_lower_the_residual():
    values = np.array([[5, 5, 5, 5], [0.02, 0.02, 0.02, 0.04], [1, 0.8, 0.75, 0.95]])
    string = Cell(capacity_ah=values[0], ohmic_ohm=values[1], start_soc=values[2])
    logs = [string.test(*drive())] * 4
    known = circuit_after(logs, assessed(cells=[PerCell(v, v, v) for v in values]))
    assert known.r_delta_ohm == pytest.approx(0.005)
    assert known.u_delta_v > 0.05
    assert known.soc == pytest.approx(FINAL_SOC, abs=0.04)
    assert known.residual_rmse_v < circuit_after(logs, assessed()).residual_rmse_v / 2


def test_a_circuit_that_has_lost_the_pack_gives_a_reason_and_no_figure():
    wrong = assessed(Profile(chemistry="lfp", rated_capacity_ah=5))
    soh = judged(aged([DRIVE] * 3, wrong), wrong)
    assert soh.circuit is None
    assert "misses the cells' voltage" in soh.unknown["circuit"]


def test_a_wildly_wrong_capacity_leaves_no_trace():
    unrated = PROFILE.model_copy(update={"rated_capacity_ah": None})
    spoilt = aged([DRIVE] * 3, assessed(unrated, 0.01))
    soh = judged(spoilt, assessed(unrated))
    assert (soh.circuit, soh.erl_ohm) == (None, None)
    assert "measured capacity" in soh.unknown["circuit"]
    right = assessed(unrated, 5)
    mended = judged(aged([DRIVE] * 3, right, spoilt, first_day=3), right)
    assert mended.circuit.residual_rmse_v == pytest.approx(
        circuit_after([DRIVE] * 3, right).residual_rmse_v
    )


def test_the_figures_lapse_when_the_current_stops_coming():
    silent, assessment = replace(DRIVE, current_a=DRIVE.current_a * np.nan), assessed()
    ageing = aged([DRIVE] * 3 + [silent] * 2, assessment)
    assert "lack the current" in judged(ageing, assessment).unknown["circuit"]
    assert judged(ageing, assessment).erl_ohm
    assert judged(aged([silent], assessment, ageing, first_day=100), assessment).erl_ohm is None


def test_stored_state_carries_on_alike_and_late_frames_are_not_tracked():
    assessment = assessed()
    ageing = aged([DRIVE] * 3, assessment, first_day=1)
    restored = decode(Ageing, encode(ageing))
    then = [encode(aged([DRIVE], assessment, each, first_day=4)) for each in (ageing, restored)]
    assert then[0] == then[1]
    assert encode(aged([DRIVE], assessment, ageing).circuit) == encode(restored.circuit)
