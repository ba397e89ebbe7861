from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packwatch.methods import secm
from packwatch.methods.bench_log import UnfitLog, charge_out
from packwatch.methods.builtin_curves import builtin_curves
from packwatch.methods.imbalance import r_delta, u_delta
from packwatch.methods.secm_fit import identify, predict
from tests.support.lab_tests import Cell, drive, hppc, program

# OCV 3 to 4 V; no hysteresis; 0.10 V/C on discharge and 0.06 on charge; one 20 s branch of 0.05.
ONE_RC = secm.Circuit(
    soc=np.array([0.0, 1.0]),
    temps_c=np.array([25.0]),
    tables=np.array([[[3, 4], [0, 0], [0.1, 0.1], [0.06, 0.06], [0, 0], [0.05, 0.05]]], float),
    time_constants_s=np.array([20.0]),
    activation_k=3000.0,
)


def steady(rate_c, steps_s, temp_c=25.0):
    step_s = np.array(steps_s, float)
    soc = 0.5 - rate_c * step_s.cumsum() / 3600
    return secm.Load(step_s, 0 * soc + rate_c, 0 * soc + rate_c, soc, 0 * soc + temp_c)


def rmse_v(found, log):
    error_v = predict(found.circuit, found.capacity_ah, log) - log.voltage_v
    return np.sqrt(np.mean(error_v**2))


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.floats(0, 60), min_size=1, max_size=12), st.floats(-2, 2))
def test_any_uneven_steps_give_the_papers_closed_form(steps_s, rate_c):
    load = steady(rate_c, steps_s)
    ohmic = 0.1 if rate_c > 0 else 0.06
    expected_v = 3 + load.soc - rate_c * (ohmic + 0.05 * (1 - np.exp(-np.cumsum(steps_s) / 20)))
    assert secm.terminal_voltage(ONE_RC, load) == pytest.approx(expected_v)


def test_cold_multiplies_the_drop_by_arrhenius_law():
    # exp(3000 · (1/273.15 − 1/298.15)) = 2.5116
    assert secm.terminal_voltage(ONE_RC, steady(1, [0], 0.0)) == pytest.approx(3.24884, abs=1e-5)


def test_soc_loses_self_discharge_and_part_of_each_charge():
    lossy = replace(ONE_RC, self_discharge_per_s=1e-6, charge_efficiency=0.9)
    used = secm.soc_used(lossy, np.array([360.0, 360.0]), np.array([1.0, -1.0]))
    assert used == pytest.approx([0.1 + 0.00036, 0.01 + 0.00072])


def test_capacity_falls_with_rate_and_cold():
    # The cut-off of 3 V is met where SOC equals the drop: 0.15 V per C, 2.51 times that at 0 °C.
    conditions = ((1, 25), (2, 25), (1, 0))
    shares = [secm.usable_share(ONE_RC, rate_c, temp_c, 3.0) for rate_c, temp_c in conditions]
    assert shares == pytest.approx([0.85, 0.70, 0.623], abs=0.003)


def test_imbalance_terms_by_hand():
    soc, ocv_v = np.array([0, 0.5, 1]), np.array([3, 3.5, 4])
    same_ah = np.array([10.0, 10.0])
    assert u_delta(soc, ocv_v, same_ah, np.array([0.9, 0.9])) == pytest.approx(0)
    assert u_delta(soc, ocv_v, same_ah, np.array([1, 0.8]))[1:] == pytest.approx(0.1)
    # 5 Ah out leaves 8 Ah and 12 Ah cells at 0.375 and 0.5833.
    assert u_delta(soc, ocv_v, np.array([8.0, 12.0]), np.ones(2))[1] == pytest.approx(1 / 48)
    assert r_delta(np.array([1.0, 1.0, 1.0, 3.0])) == 0.5


def test_a_known_cell_is_recovered_and_a_drive_predicted():
    cell = Cell(charge_factor=0.6)
    found = identify([cell.test(*hppc())], builtin_curves("nmc"), hysteresis=False)
    circuit, middle = found.circuit, np.searchsorted(found.circuit.soc, 0.5)
    assert found.capacity_ah == pytest.approx(5, rel=0.03)
    ocv_v = np.interp(1 - 2.5 / found.capacity_ah, circuit.soc, circuit.tables[0, secm.OCV])
    assert ocv_v == pytest.approx(3.73, abs=0.002)
    pulse_ohm = secm.pulse_resistance(circuit, 25)[middle] / found.capacity_ah
    assert pulse_ohm == pytest.approx(0.02 + 0.01 * (1 - np.exp(-10 / 18)), rel=0.03)
    gap_ohm = np.subtract(*circuit.tables[0, [secm.DISCHARGE, secm.CHARGE], middle]) / 5
    assert gap_ohm == pytest.approx(0.008, rel=0.1)
    assert rmse_v(found, cell.test(*drive())) < 0.004
    assert rmse_v(found, replace(cell, start_soc=0.8).test(*drive())) < 0.004


def test_a_slowly_sampled_test_keeps_the_ohmic_drop_immediate():
    rest = (0, 600, 10)
    level = [(10, 10, 10), rest, (-7.5, 10, 10), rest, (5, 330, 10), rest]
    found = identify([Cell().test(*program(*level * 10))], builtin_curves("nmc"), hysteresis=False)
    assert not found.circuit.tables[0, [secm.HYSTERESIS, secm.FIRST_RC + 1]].any()
    assert rmse_v(found, Cell().test(*drive())) < 0.01


def test_two_temperatures_give_the_law_for_a_third():
    logs = [Cell(temp_c=temp_c).test(*hppc()) for temp_c in (25, 0)]
    found = identify(logs, builtin_curves("nmc"), hysteresis=False)
    assert found.circuit.activation_k == pytest.approx(3500, rel=0.02)
    assert rmse_v(found, Cell(temp_c=10).test(*drive())) < 0.005


def test_hysteresis_is_found_from_a_test_that_also_charges():
    cell, rest = Cell("lfp", hysteresis_v=0.02), (0, 600, 30)
    recharge = program(*[(-5, 340, 5), rest] * 10)
    log = cell.test(*np.hstack([hppc(), recharge]))
    left_out = cell.test(*program((3, 4000, 5), rest, (-2, 4000, 5), rest, (4, 1500, 5)))
    with_it, without = (identify([log], builtin_curves("lfp"), on) for on in (True, False))
    assert np.median(with_it.circuit.tables[0, secm.HYSTERESIS]) == pytest.approx(0.02, abs=0.004)
    assert rmse_v(with_it, left_out) < 0.5 * rmse_v(without, left_out)


def test_a_test_that_stays_near_full_is_refused():
    log = Cell().test(*program(*[(5, 60, 1), (0, 600, 20)] * 4))
    with pytest.raises(UnfitLog, match="span under 30%"):
        identify([log], builtin_curves("nmc"), hysteresis=False)


@pytest.mark.parametrize("counter_ah", [[0, 1, 2, 3, 4], [0, -1, -2, -3, -4], [50, 51, 52, 0, 1]])
def test_the_testers_counter_may_run_backwards_or_be_reset(counter_ah):
    step_s, current_a = np.array([0, 3600, 3600, 3600, 3600.0]), np.ones(5)
    assert charge_out(step_s, current_a, np.array(counter_ah, float)) == pytest.approx(range(5))


def test_a_lasting_load_warms_the_core_and_its_memory_carries_over():
    heated = replace(ONE_RC, core_heating_k=1.5)
    load = steady(2.0, [0] + [1] * 800)
    as_if_warmer = secm.terminal_voltage(ONE_RC, steady(2.0, load.step_s, temp_c=25 + 1.5 * 2**2))
    assert secm.terminal_voltage(heated, load)[-1] == pytest.approx(as_if_warmer[-1], abs=1e-4)

    half = heated.drives(steady(2.0, [0] + [1] * 400))
    assert len(half.memory) == heated.memory_size
    rest = heated.drives(steady(2.0, [1] * 400), half.memory)
    assert rest.memory[1:] == pytest.approx(heated.drives(load).memory[1:])
