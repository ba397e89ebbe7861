import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packwatch.methods.gra import Grades, paper_grades, physical_grades

both_forms = pytest.mark.parametrize("grade", [paper_grades, physical_grades])

# Table 1 of Yang et al. (2021): each column's scores, its range and its ε_z.
TABLE_1 = [
    ([0.1449, 0.1755, 0.0362, -0.2205, -0.2290, -0.1629, 0.1825, 0.0104], 0.4115, 0.1634),
    ([0.4046, -0.2146, -0.2728, -0.2027, 0.1305, -0.2476, 0.4341, -0.2039], 0.7069, 0.2806),
    ([0.3194, -0.5037, -0.4071, -0.3205, 0.3253, -0.3356, 0.5633, 0.2209], 1.0671, 0.3883),
    ([0.5405, -0.5012, -0.3864, -0.1546, 0.2126, -0.4132, 0.5736, 0.1415], 1.0748, 0.4002),
]


def pack(seed, cells=24, spread=1.0):
    rng = np.random.default_rng(seed)
    return [
        rng.normal(mean, spread * sd, cells) for mean, sd in [(50, 0.3), (2, 0.04), (3.5, 2e-3)]
    ]


@pytest.mark.parametrize(("scores", "width", "epsilon_z"), TABLE_1)
def test_the_papers_statistics_follow_from_its_scores(scores, width, epsilon_z):
    grades = Grades(np.array(scores), {})
    assert (grades.range, grades.epsilon_z) == pytest.approx((width, epsilon_z), abs=1.5e-4)


def test_the_papers_form_worked_by_hand():
    # Normalised, capacity is (0, 1/2, 1) and resistance (0, 0, 1): entropies 0.5794 and 0.
    # Deviations are (-1/2, 0, 1/2) and (-1/3, -1/3, 2/3), so ξ is (-.6, 0, .6), (-.5, -.5, 2/3).
    grades = paper_grades(np.array([3.0, 2.9, 2.8]), np.array([0.02, 0.02, 0.03]))
    assert grades.weights == pytest.approx({"capacity": 0.2961, "resistance": 0.7039}, abs=1e-4)
    np.testing.assert_allclose(grades.scores, [-0.5296, -0.3520, 0.6469], atol=1e-4)


def test_the_fixed_scale_worked_by_hand():
    grades = physical_grades(capacity_ah=np.array([100, 100, 100, 90, 105.0]))
    np.testing.assert_allclose(grades.scores, [0, 0, 0, 2 / 3, -1 / 2])


def test_only_the_fixed_scale_tells_a_perfect_pack_from_a_failing_one():
    perfect, failing = pack(0, spread=0.1), pack(0, spread=10)
    np.testing.assert_allclose(paper_grades(*perfect).scores, paper_grades(*failing).scores)
    assert physical_grades(*perfect).scores.max() < 0.03
    assert physical_grades(*failing).scores.max() > 0.4


def test_an_indicator_that_is_only_noise_does_not_dilute_a_fault():
    capacity_ah, resistance, voltage_v = pack(1)
    voltage_v[7] -= 0.1
    grades = physical_grades(capacity_ah, resistance, voltage_v)
    assert grades.scores[7] > 0.55
    assert grades.weights["voltage"] > 0.85


@both_forms
def test_low_capacity_and_high_resistance_add_up(grade):
    capacity_ah, resistance = np.full(8, 50.0), np.full(8, 2.0)
    capacity_ah[[0, 1]], resistance[[0, 2]] = 45, 3
    scores = grade(capacity_ah, resistance).scores
    assert scores[0] > max(scores[1:3])
    assert min(scores[1:3]) > scores[3]


@both_forms
@pytest.mark.parametrize("resistance_ohm", [0.0, 0.001])
def test_identical_cells_score_zero(grade, resistance_ohm):
    grades = grade(np.full(7, 0.1), np.full(7, resistance_ohm), np.full(7, 3.3))
    assert grades.scores.tolist() == [0] * 7
    assert sum(grades.weights.values()) == pytest.approx(1)


@both_forms
def test_what_is_unknown_is_dropped(grade):
    capacity_ah, _, voltage_v = pack(2)
    capacity_ah[[3, 4]] = voltage_v[3] = np.nan
    grades = grade(capacity_ah, np.full(24, np.nan), voltage_v)
    assert list(grades.weights) == ["capacity", "voltage"]
    assert np.flatnonzero(np.isnan(grades.scores)).tolist() == [3]
    assert grade(np.array([50.0, np.nan])) is None


@both_forms
@settings(derandomize=True, deadline=None, max_examples=40)
@given(seed=st.integers(0, 10**6), cells=st.integers(2, 100), spread=st.floats(0.01, 10))
def test_scores_are_bounded_and_free_of_order_and_units(grade, seed, cells, spread):
    capacity_ah, resistance, voltage_v = pack(seed, cells, spread)
    grades = grade(capacity_ah, resistance, voltage_v)
    assert np.abs(grades.scores).max() < 1
    assert sum(grades.weights.values()) == pytest.approx(1)
    other = grade(1000 * capacity_ah[::-1], resistance[::-1] / 1000, voltage_v[::-1] - 3.5)
    np.testing.assert_allclose(other.scores[::-1], grades.scores, atol=1e-5)


def test_noise_is_shrunk_away_and_a_fault_is_not():
    rng = np.random.default_rng(0)
    capacity, resistance = 1 + rng.normal(0, [[0.015], [0.08]], (2, 96))
    capacity[7] = 0.88
    raw = physical_grades(capacity, resistance).scores
    scores = physical_grades(
        capacity, resistance, capacity_error=0.015, resistance_error=np.full(96, 0.08)
    ).scores
    assert np.delete(raw, 7).max() > raw[7] / 2
    assert np.abs(np.delete(scores, 7)).max() < scores[7] / 4
    assert scores[7] > 0.6


def test_differences_well_beyond_their_error_are_kept():
    capacity = 1 + np.random.default_rng(1).normal(0, 0.02, 96)
    scores = physical_grades(capacity, capacity_error=0.001).scores
    assert scores == pytest.approx(physical_grades(capacity).scores, abs=0.002)


def test_a_cell_of_unknown_error_scores_nothing():
    capacity, error = np.array([1, 1.01, 0.99, 0.7, 0.7]), np.array([0, 0, 0, np.inf, np.nan])
    assert physical_grades(capacity, capacity_error=error).scores[3:].tolist() == [0, 0]
