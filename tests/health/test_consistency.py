from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from packwatch.health.cells.cell_model import cell_model
from packwatch.health.figures.consistency import C_RATES, fit_consistency, pack_eue
from packwatch.health.figures.peers import gather, lesson_of
from packwatch.methods.eue import Cells
from packwatch.telemetry.profile import Profile
from tests.support.series_packs import as_estimates, healthy_cells, paper_like_cells, stepped_eue

MODEL = cell_model(Profile(chemistry="lfp", rated_capacity_ah=60))


def fit(cells, seed=0):
    return fit_consistency(as_estimates(cells), MODEL, seed)


def test_a_fit_describes_the_cells_and_brackets_their_own_eue():
    cells = paper_like_cells(0)
    result = fit(cells)
    assert result.unknown == {}
    assert result.consistency.variables == ["capacity_ah", "resistance_ohm", "soc_at_full"]
    assert result.consistency.correlation[0][2] == pytest.approx(0.88, abs=0.06)
    distances = result.consistency.distances
    assert result.consistency.copula == min(distances, key=distances.get)
    for row in pack_eue(as_estimates(cells), MODEL):
        stepped = stepped_eue(cells, MODEL.curves, 60 * row.c_rate)
        assert row.actual == pytest.approx(stepped, abs=1e-3)
        assert result.expected[row.c_rate].low < row.actual < result.expected[row.c_rate].high
        assert row.balanced > row.actual + 0.1


def test_a_seed_repeats_exactly_and_another_moves_it_under_a_tenth_of_a_point():
    cells = healthy_cells()
    cells.soc_at_full[5] = 0.8
    first, other = fit(cells), fit(cells, seed=1)
    assert fit(cells) == first
    for rate in C_RATES:
        assert 0 < abs(first.expected[rate].value - other.expected[rate].value) < 1e-3


def test_a_few_unknown_cells_are_left_out_of_the_fit_and_stood_in_for():
    cells = healthy_cells()
    whole = pack_eue(as_estimates(cells), MODEL)[0].actual
    cells.capacity_ah[[3, 4]] = cells.soc_at_full[[4, 5]] = np.nan
    assert fit(cells).consistency.cell_count == 93
    assert pack_eue(as_estimates(cells), MODEL)[0].actual == pytest.approx(whole, abs=1e-3)


def test_an_unknown_quantity_leaves_a_copula_of_the_others_and_no_eue():
    cells = healthy_cells()
    cells.resistance_ohm[:30] = np.nan
    result = fit(cells)
    assert result.consistency.variables == ["capacity_ah", "soc_at_full"]
    assert result.expected == {}
    assert "resistance" in result.unknown["eue"]
    rows = pack_eue(as_estimates(cells), MODEL)
    assert [(row.c_rate, row.actual, row.balanced) for row in rows] == [
        (rate, None, None) for rate in C_RATES
    ]


def test_with_nothing_known_every_null_has_a_reason():
    result = fit(Cells(*np.full((3, 24), np.nan)))
    assert (result.consistency, result.expected) == (None, {})
    assert set(result.unknown) == {"consistency", "eue", "eue.expected"}


def test_four_cells_have_an_eue_but_no_copula():
    cells = healthy_cells(count=4)
    assert "too few" in fit(cells).unknown["consistency"]
    assert 0.9 < pack_eue(as_estimates(cells), MODEL)[0].actual < 1


def test_identical_ideal_cells_expect_an_eue_of_one():
    result = fit(Cells(np.full(20, 60.0), np.zeros(20), np.ones(20)))
    assert result.consistency is None
    assert [each.value for each in result.expected.values()] == pytest.approx([1] * 4)


def test_a_profiles_measured_tables_are_used():
    cells = Cells(np.full(4, 10.0), np.full(4, 0.01), np.ones(4))
    linear = {"rated_capacity_ah": 10, "ocv": {"soc": [0, 1], "voltage_v": [3, 4]}}
    flat = {"resistance": {"soc": [0, 1], "ratio": [1, 1]}}
    surface = {"c_rate": [0.1, 1.2], "resistance_ohm": [0.005, 0.02], "ocv_v": [[3, 3], [3.5, 3.5]]}

    def fastest(**tables):
        return pack_eue(as_estimates(cells), cell_model(Profile(**linear, **tables)))[-1].actual

    assert fastest(**flat) == pytest.approx((3.5 - 0.12) / 3.5, abs=1e-3)
    halved = 0.5 * (3.75 - 0.12) / 3.5
    assert fastest(**flat, cutoff_surface=surface) == pytest.approx(halved, abs=1e-3)


def noisy(cells, seed, errors=(0.012, 0.04, 0.004), absolute=True):
    """Estimates whose errors of capacity and SOC have a correlation of -0.8."""
    covariance = np.outer(errors, errors) * [[1, 0, -0.8], [0, 1, 0], [-0.8, 0, 1]]
    units = np.array([np.median(cells.capacity_ah), np.median(cells.resistance_ohm), 1])
    count, rng = len(cells.capacity_ah), np.random.default_rng(seed)
    relative = np.column_stack(cells) / units + rng.multivariate_normal([0] * 3, covariance, count)
    shown = relative * units * ([1, 1, 1] if absolute else [np.nan, np.nan, 1])
    estimates = as_estimates(Cells(*shown.T), error=0.02)
    return replace(estimates, relative=relative, covariance=np.tile(covariance, (count, 1, 1)))


def related_cells(seed, count=192):
    correlation = [[1, -0.6, 0.5], [-0.6, 1, -0.3], [0.5, -0.3, 1]]
    scores = np.random.default_rng(seed).multivariate_normal([0] * 3, correlation, count)
    return Cells(*([55, 0.002, 0.95] * (1 + [0.02, 0.06, 0.006] * scores)).T)


def test_the_copula_is_the_cells_and_not_their_errors():
    for seed in range(4):
        true, estimates = fit(related_cells(seed)), noisy(related_cells(seed), seed + 10)
        miss, raw_miss = (
            np.subtract(found.consistency.correlation, true.consistency.correlation)
            for covariance in (estimates.covariance, None)
            for found in [fit_consistency(replace(estimates, covariance=covariance), MODEL, 0)]
        )
        assert np.abs(miss).max() < 0.15 < 0.25 < np.abs(raw_miss).max()


def test_errors_of_the_estimates_do_not_lower_the_eue():
    misses = []
    for seed in range(40):
        cells = related_cells(seed)
        estimates, true = noisy(cells, seed + 50, (0.02, 0.04, 0.002)), as_estimates(cells)
        found = estimates, replace(estimates, covariance=None), true
        clean, raw, true = (pack_eue(each, MODEL)[0].actual for each in found)
        misses.append([clean - true, raw - true])
    clean, raw = np.mean(misses, axis=0)
    assert abs(clean) < 0.003
    assert raw < -0.01


def test_cells_that_differ_only_by_error_show_no_correlation_and_a_fault_stays_whole():
    cells = Cells(np.full(96, 55.0), np.full(96, 0.002), np.full(96, 0.95))
    cells.capacity_ah[7] *= 0.85
    estimates = noisy(cells, 0)
    found = fit_consistency(estimates, MODEL, 0).consistency
    assert abs(found.correlation[0][2]) < 0.2
    assert found.correlation_error[0][2] > 0.3
    assert found.family_clear is False
    true = pack_eue(as_estimates(cells), MODEL)[0].actual
    assert pack_eue(estimates, MODEL)[0].actual == pytest.approx(true, abs=0.015)


def test_the_family_is_clear_only_where_the_cells_rule_the_other_out():
    def drawn(count, degrees):
        scores = stats.multivariate_t(shape=0.5 + 0.5 * np.eye(3), df=degrees, seed=0).rvs(count)
        found = fit(Cells(*([55, 0.002, 0.9] * (1 + 0.02 * stats.t.cdf(scores, degrees))).T))
        return found.consistency.copula, found.consistency.family_clear

    assert drawn(400, 2.5) == ("t", True)
    assert not drawn(16, 8)[1]


def test_ratios_alone_give_a_copula_that_says_so():
    cells = related_cells(0)
    result = fit_consistency(noisy(cells, 1, absolute=False), MODEL, 0)
    whole = fit_consistency(noisy(cells, 1), MODEL, 0).consistency
    assert result.consistency.ratios == ["capacity_ah", "resistance_ohm"]
    assert np.allclose(result.consistency.correlation, whole.correlation, atol=0.001)
    assert (result.expected, whole.ratios) == ({}, [])


def test_small_packs_of_a_profile_share_a_copula():
    packs = [noisy(related_cells(seed, count=6), seed + 100) for seed in range(30)]
    peers = gather([], [lesson_of(None, estimates) for estimates in packs])
    assert fit_consistency(packs[0], MODEL, 0).consistency is None
    result = fit_consistency(packs[0], MODEL, 0, peers)
    assert (result.consistency.cell_count, result.consistency.pack_count) == (180, 30)
    assert result.consistency.correlation[0][1:] == pytest.approx([-0.6, 0.5], abs=0.2)
    assert (
        result.expected[0.3].low < pack_eue(packs[0], MODEL)[1].actual < result.expected[0.3].high
    )


def test_expected_eue_is_as_doubtful_as_the_estimates():
    cells = healthy_cells()
    sure, unsure = (
        fit_consistency(as_estimates(cells, e), MODEL, 0).expected[0.3] for e in (0, 0.03)
    )
    assert unsure.value == sure.value
    assert sure.high - sure.low < 0.02
    assert unsure.high - unsure.low == pytest.approx(2 * 0.03, rel=0.2)
