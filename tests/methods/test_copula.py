import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import stats
from statsmodels.distributions.copula.api import GaussianCopula, StudentTCopula

from packwatch.methods.copula import (
    Copula,
    even_normals,
    fit_gaussian,
    fit_t,
    keep_rank_dependence,
    select_copula,
)

CORRELATION = np.array([[1, -0.3, 0.8], [-0.3, 1, -0.2], [0.8, -0.2, 1]])


def draw(count, df=None, seed=0):
    """Uniforms from scipy's samplers, which share nothing with ours."""
    if df is None:
        return stats.norm.cdf(stats.multivariate_normal(cov=CORRELATION, seed=seed).rvs(count))
    return stats.t.cdf(stats.multivariate_t(shape=CORRELATION, df=df, seed=seed).rvs(count), df)


@pytest.mark.parametrize("seed", range(3))
def test_two_variable_fits_agree_with_pyvinecopulib(seed):
    uniforms = draw(200, df=4, seed=seed)[:, [0, 2]]

    def reference(family):
        controls = pv.FitControlsBicop(family_set=[family], parametric_method="mle")
        return pv.Bicop.from_data(uniforms, controls=controls).parameters.ravel()

    (rho,) = reference(pv.BicopFamily.gaussian)
    assert fit_gaussian(uniforms).correlation[0, 1] == pytest.approx(rho, abs=1e-3)
    rho, df = reference(pv.BicopFamily.student)
    ours = fit_t(uniforms)
    assert ours.correlation[0, 1] == pytest.approx(rho, abs=2e-3)
    assert ours.degrees_of_freedom == pytest.approx(df, rel=0.02)


@pytest.mark.parametrize("fit", [fit_gaussian, fit_t])
def test_three_variable_fits_maximise_the_likelihood_that_statsmodels_computes(fit):
    uniforms = draw(96, df=4)
    best = fit(uniforms)

    def likelihood(correlation, df=best.degrees_of_freedom):
        copula = StudentTCopula(correlation, df, 3) if df else GaussianCopula(correlation, 3)
        return copula.logpdf(uniforms).sum()

    peak = likelihood(best.correlation)
    for step in (-0.005, 0.005):
        for a, b in [(0, 1), (0, 2), (1, 2)]:
            moved = best.correlation.copy()
            moved[[a, b], [b, a]] += step
            assert likelihood(moved) < peak
        if best.degrees_of_freedom:
            assert likelihood(best.correlation, best.degrees_of_freedom + 20 * step) < peak


@pytest.mark.parametrize("df", [None, 3.0])
def test_the_distribution_function_agrees_with_scipy(df):
    points = np.random.default_rng(0).uniform(0.05, 0.99, (8, 3))
    if df:
        expected = stats.multivariate_t(shape=CORRELATION, df=df, seed=0).cdf(
            stats.t.ppf(points, df)
        )
    else:
        expected = stats.multivariate_normal(cov=CORRELATION, seed=0).cdf(stats.norm.ppf(points))
    np.testing.assert_allclose(Copula(CORRELATION, df).cdf(points), expected, atol=2e-3)


def test_samples_are_uniform_and_give_their_parameters_back():
    uniforms = Copula(CORRELATION, 4.0).sample(even_normals(4096, 4, seed=1))
    assert max(stats.kstest(column, "uniform").statistic for column in uniforms.T) < 0.01
    again = fit_t(uniforms)
    np.testing.assert_allclose(again.correlation, CORRELATION, atol=0.01)
    assert again.degrees_of_freedom == pytest.approx(4, abs=0.3)


def test_heavy_tails_choose_the_t():
    uniforms = stats.rankdata(draw(1000, df=2.5), axis=0) / 1001
    copula, distances, _ = select_copula(uniforms)
    assert copula.family == "t"
    assert distances["t"] < distances["gaussian"] / 2


def test_the_distance_is_equation_7():
    uniforms = draw(30)[:, :2]
    normal = stats.multivariate_normal(cov=fit_gaussian(uniforms).correlation, seed=0)
    ranks = stats.rankdata(uniforms, axis=0) / 30
    expected = sum(
        ((ranks <= point).all(axis=1).mean() - normal.cdf(stats.norm.ppf(point))) ** 2
        for point in uniforms
    )
    assert select_copula(uniforms)[1]["gaussian"] == pytest.approx(expected, rel=0.01)


def test_only_a_fit_that_misses_kendalls_tau_is_corrected():
    uniforms = draw(2000)
    sound = Copula(CORRELATION, 5.0)
    assert keep_rank_dependence(sound, uniforms) is sound
    corrected = keep_rank_dependence(Copula(np.eye(3), 5.0), uniforms)
    assert (corrected.estimator, corrected.degrees_of_freedom) == ("kendall", 5.0)
    np.testing.assert_allclose(corrected.correlation, CORRELATION, atol=0.05)


def test_perfect_dependence_still_gives_a_copula_that_can_be_sampled():
    ranks = np.arange(1, 25) / 25
    uniforms = np.column_stack([ranks, 1 - ranks, ranks])
    copula = keep_rank_dependence(select_copula(uniforms)[0], uniforms)
    samples = copula.sample(even_normals(256, 4, seed=0))
    np.testing.assert_allclose(np.corrcoef(samples.T)[0], [1, -1, 1], atol=0.01)


@pytest.mark.parametrize("degrees", [None, 4.0])
def test_the_likelihood_is_scipys(degrees):
    correlation = np.array([[1, 0.6, -0.2], [0.6, 1, 0.1], [-0.2, 0.1, 1]])
    uniforms = np.random.default_rng(0).uniform(0.01, 0.99, (50, 3))
    df = degrees or 1e7
    scores = stats.t.ppf(uniforms, df)
    joint = stats.multivariate_t.logpdf(scores, shape=correlation, df=df)
    expected = joint.sum() - stats.t.logpdf(scores, df).sum()
    assert Copula(correlation, degrees).log_likelihood(uniforms) == pytest.approx(
        expected, rel=0.01
    )


def test_the_even_points_are_as_even_as_scipys_sobol():
    ours = stats.norm.cdf(even_normals(1024, 4, seed=3))
    theirs = stats.qmc.Sobol(4, seed=3).random(1024)
    assert stats.qmc.discrepancy(ours) == pytest.approx(stats.qmc.discrepancy(theirs), rel=0.3)
    assert (np.arange(1024) == np.sort(np.floor(1024 * ours), axis=0).T).all()


def test_the_corrected_correlations_are_those_of_scipys_tau_with_ties():
    uniforms = draw(60).round(1)
    taus = [stats.kendalltau(uniforms[:, 0], uniforms[:, other]).statistic for other in (1, 2)]
    corrected = keep_rank_dependence(Copula(np.eye(3)), uniforms)
    np.testing.assert_allclose(2 / np.pi * np.arcsin(corrected.correlation[0, 1:]), taus, atol=2e-3)
