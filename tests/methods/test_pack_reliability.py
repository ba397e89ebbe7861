import numpy as np
import pytest
import pyvinecopulib as pv
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

from packwatch.methods import clayton
from packwatch.methods.block_diagram import Layout, dependent_reliability, independent_reliability
from packwatch.methods.dependency import MODELS, Regression, Terms, regress
from packwatch.methods.layout_search import Requirements, brick_reliability, search
from tests.support.fade import clayton_fade, clayton_uniforms, first_of_clayton

CELLS = np.array([0.9, 0.8, 0.7, 0.6])
# The paper's Table 2, worked by hand.
LAYOUTS = {
    Layout(4): 0.3024,
    Layout(1, 4): 1 - 0.1 * 0.2 * 0.3 * 0.4,
    Layout(2, 2, strings=True): 1 - 0.28 * 0.58,
    Layout(2, 2): 0.98 * 0.88,
}
TIME = np.linspace(0, 1, 60)
TERMS = Terms(TIME**2, TIME**6, theta=2.0)


@pytest.mark.parametrize(("layout", "expected"), LAYOUTS.items())
def test_block_diagrams(layout, expected):
    assert independent_reliability(CELLS, layout) == pytest.approx(expected)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_dependent_diagrams_agree_with_sampled_lives(layout):
    working = clayton_uniforms(3.0, 100_000, 4, np.random.default_rng(0)) > 1 - CELLS
    expected = independent_reliability(working.astype(float), layout).mean()
    assert dependent_reliability(CELLS, layout, 3.0) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("theta", [0.01, 2, 30])
@pytest.mark.parametrize("cells", [2, 96, 400])
def test_a_string_agrees_with_sampling_even_where_failure_is_rare(cells, theta):
    working = np.array([0.9999, 0.999, 0.99, 0.9, 0.5, 0.05])
    first = first_of_clayton(theta, cells, 2_000_000, np.random.default_rng(0))
    sampled = (first[:, None] > 1 - working).mean(axis=0)
    found = dependent_reliability(np.tile(working[:, None], cells), Layout(cells), theta)
    assert found == pytest.approx(sampled, abs=0.0012)
    assert 1 - found[1] == pytest.approx(1 - sampled[1], rel=0.1)


@pytest.mark.parametrize("theta", [0.001, 0.5, 2, 50])
def test_a_parallel_group_is_eq_11(theta):
    working = np.random.default_rng(0).uniform(0, [[0.001], [0.05], [1]], (3, 96))
    found = dependent_reliability(working, Layout(1, 96), theta)
    assert found == pytest.approx(1 - clayton.joint_failure(1 - working, theta), abs=5e-4)


def test_eq_11_by_hand():
    assert clayton.joint_failure(np.array([0.5, 0.25]), 2.0) == pytest.approx(19**-0.5)


def test_theta_is_pyvinecopulibs():
    uniforms = clayton_uniforms(2.0, 500, 2, np.random.default_rng(0))
    peer = pv.Bicop(family=pv.BicopFamily.clayton)
    peer.fit(uniforms, pv.FitControlsBicop(parametric_method="mle"))
    assert clayton.fit_theta(np.log(uniforms)) == pytest.approx(peer.parameters[0, 0], rel=1e-3)


@pytest.mark.parametrize("cells", [4, 400])
@pytest.mark.parametrize("theta", [0.5, 2, 8])
def test_theta_is_recovered_from_fade(theta, cells):
    found = clayton.theta_of_fade(*clayton_fade(theta, 600, cells, seed=1))
    assert found == pytest.approx(theta, rel=0.15)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.floats(0, 1), st.floats(*clayton.THETA_RANGE))
def test_400_cells_do_not_overflow_and_keep_within_frechets_bounds(working, theta):
    cells = np.full(400, working)
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        series = dependent_reliability(cells, Layout(400), theta)
        all_failed = clayton.joint_failure(1 - cells, theta)
    assert working**400 - 0.01 <= series <= working + 0.01
    assert (1 - working) ** 400 - 1e-9 <= all_failed <= 1 - working + 1e-9


@pytest.mark.parametrize("model", ["1", "2", "3-2", "3-3", "3-4"])
def test_regressions_are_statsmodels(model):
    fa, f0 = TERMS.structural, TERMS.dependent
    with np.errstate(divide="ignore"):
        joined = (fa**-2 + f0**-2 - 1) ** -0.5
    columns = {"1": [fa], "2": [f0], "3-2": [fa + f0], "3-3": [fa, f0], "3-4": [joined]}[model]
    failed = 1.2 * fa - 0.3 * f0 + 0.05 + np.random.default_rng(0).normal(0, 0.02, len(fa))
    peer = sm.OLS(failed, np.column_stack([*columns, np.ones(len(fa))])).fit()
    found = regress(model, TERMS, failed)
    assert list(found.coefficients.values()) == pytest.approx(peer.params)
    assert (found.r_squared, found.f_statistic) == pytest.approx((peer.rsquared, peer.fvalue))
    assert found.p_value == pytest.approx(peer.f_pvalue, rel=1e-6, abs=0)


def test_the_models_with_a_fixed_term_recover_their_coefficients():
    fa, f0 = TERMS.structural, TERMS.dependent
    joined = clayton.joint_failure(np.column_stack([fa, f0]), 2.0)
    first = regress("3-1", TERMS, fa - 0.2 * f0 + 0.1).coefficients
    assert first == pytest.approx({"a": -0.2, "c": 0.1})
    fifth = regress("3-5", TERMS, 0.5 * fa - 0.6 * f0 + joined + 0.1).coefficients
    assert fifth == pytest.approx({"a": 0.5, "b": -0.6, "c": 0.1})


def test_nearly_equal_terms_share_a_slope():
    found = regress("3-3", Terms(TIME**4, TIME**3.999, 0.01), TIME**3).coefficients
    assert found["a"] == pytest.approx(found["b"], abs=0.01)


@pytest.mark.parametrize("model", MODELS)
def test_a_fitted_curve_is_a_reliability_whatever_it_was_fitted_to(model):
    curve = regress(model, TERMS, 1.5 * np.sin(3 * TIME)).reliability(TERMS)
    assert ((curve >= 0) & (curve <= 1)).all()
    assert (np.diff(curve) <= 0).all()


def test_eq_12_by_hand():
    fit = Regression("3-3", {"a": 0.6, "b": 0.4, "c": 0.0}, 1, 1, 0)
    # Two cells at a half, θ = 1: Fₐ = 1/4 and F₀ = 1/3.
    assert brick_reliability(np.array([1, 0.5]), 2, 1.0, fit)[1] == pytest.approx(0.85 - 0.4 / 3)


def test_the_search_finds_every_layout_within_the_limits_and_ranks_them():
    needs = Requirements((36, 44), (0.3, 0.52), module_max_v=25, cell_v=4, cell_ah=4)
    designs = search(TIME, 1 - TIME, 1.0, None, needs, horizon=0.1)
    found = [(d.cells_per_brick, d.bricks_per_module, d.modules) for d in designs]
    assert found == [(3, 3, 3), (3, 5, 2), (2, 5, 2), (2, 1, 11)]
    # F₀ = 1 / (3 · 10 − 2) for three cells at 0.1 with θ = 1; nine such bricks in series.
    assert designs[0].reliability == pytest.approx((27 / 28) ** 9, abs=1e-3)
