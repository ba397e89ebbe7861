"""From frames to report: each paper's figure against a calculation of its own, from the truth.

`tests.validation.mutations` checks that these tests catch mistakes in the connections.
"""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from packwatch.health.offline import Analysis
from packwatch.health.views.report import digest_of
from packwatch.methods.eue import Cells
from packwatch.simulate.pack import as_block
from tests.health.simulated import analysed
from tests.support.plain_pack import NMC, PROFILE, RATED_AH, Outing, drawn_cells, frames_of
from tests.support.series_packs import stepped_eue

SCATTERED = drawn_cells(60)
SMALL, RESISTIVE, LOW = 4, 11, 18


def faulty_cells():
    cells = drawn_cells(24, seed=1, spreads=(0.006, 0.03, 0.003))
    cells.capacity_ah[SMALL] *= 0.88
    cells.resistance_ohm[RESISTIVE] *= 1.7
    cells.soc_at_full[LOW] -= 0.1
    return cells


def three_days(cells, **conditions):
    """The last ends at rest, about half full."""
    outings = [Outing(cells, day, **conditions) for day in range(3)]
    return [*outings, Outing(cells, 3, **conditions | {"driven_ah": 40, "charges": False})]


def fleet_of(packs):
    analysis = Analysis(PROFILE)
    for name, outings in packs.items():
        analysis.add(as_block(name, frames_of(outings)))
    return analysis, {report.pack_id: report for report in analysis.finish()}


@cache
def scattered():
    return analysed(frames_of(three_days(SCATTERED)), PROFILE)


@cache
def faulty():
    analysis, reports = fleet_of({"p": three_days(faulty_cells())})
    return reports["p"], digest_of(analysis.packs["p"], analysis.rules)


def worn(soh, growth=2.0):
    cells = drawn_cells(4, spreads=(0.002, 0.01, 0.002))
    return Cells(
        cells.capacity_ah * soh * RATED_AH / cells.capacity_ah.mean(),
        cells.resistance_ohm * (1 + growth * (1 - soh)),
        cells.soc_at_full,
    )


def shunting(cells, day):
    return Outing(cells._replace(soc_at_full=cells.soc_at_full - 0.4), day, driven_ah=0)


def test_sob_is_the_squared_variation_of_the_newest_frame_and_of_the_cells_at_rest():
    (report, digest), last = faulty(), three_days(faulty_cells())[-1]
    newest_v, full_v = last.readings().cells_v[-1], np.interp(last.soc()[0], NMC.soc, NMC.ocv_v)
    assert report.balance.sob == pytest.approx(stats.variation(newest_v) ** 2, rel=1e-3)
    # The last few rests were at full and at the end.
    least, most = sorted(stats.variation([full_v, newest_v], axis=1) ** 2)
    assert 0.9 * least < report.balance.rest_sob < 1.1 * most
    assert digest.rest_sob == report.balance.rest_sob


def test_gra_scores_each_fault_as_the_equations_do():
    (report, digest), cells = faulty(), faulty_cells()
    slope_v = np.ptp(np.interp([0.05, 0.15], NMC.soc, NMC.ocv_v)) / 0.1
    lowest_v = slope_v * Outing(cells).soc().min(axis=0)
    worse = np.array(
        [
            (1 - cells.capacity_ah / np.median(cells.capacity_ah)) / 0.1,
            (cells.resistance_ohm / np.median(cells.resistance_ohm) - 1) / 0.5,
            (np.median(lowest_v) - lowest_v) / 0.1,
        ]
    )
    worse *= np.abs(worse) / np.hypot(worse, 0.6)
    information = 1 - stats.entropy(1 + np.abs(worse), axis=1) / np.log(24)
    weights = information / information.sum()
    scores = weights @ (worse / (np.abs(worse) + 0.5))
    np.testing.assert_allclose([cell.gra_score for cell in report.cells], scores, atol=0.15)
    assert list(report.gra.weights.values()) == pytest.approx(weights, abs=0.06)
    assert report.gra.epsilon_z == pytest.approx(scores.std(), rel=0.15)
    assert digest.gra_worst_cell == scores.argmax() + 1
    assert digest.gra_max == pytest.approx(scores.max(), abs=0.05)


def test_the_copula_and_its_samples_are_like_the_true_cells():
    fit, true = scattered().consistency, np.column_stack(SCATTERED)
    normal_scores = stats.norm.ppf(stats.rankdata(true, axis=0) / (len(true) + 1))
    assert fit.variables == list(Cells._fields)
    assert np.allclose(fit.correlation, np.corrcoef(normal_scores.T), atol=0.11)
    assert np.allclose(np.corrcoef(np.transpose(fit.samples)), fit.correlation, atol=0.11)
    assert np.mean(fit.samples, axis=0) == pytest.approx(true.mean(axis=0), rel=0.2)
    variation = stats.variation(fit.samples, axis=0)
    assert variation == pytest.approx(stats.variation(true, axis=0), rel=0.25)


def test_eue_is_that_of_a_stepped_discharge_of_the_true_cells():
    level = SCATTERED._replace(soc_at_full=np.full(60, SCATTERED.soc_at_full.max()))
    for row in scattered().eue:
        reach = 0.005 + 0.015 * row.c_rate  # the mean resistance is known to about a tenth
        actual, balanced = (stepped_eue(c, NMC, row.c_rate * RATED_AH) for c in (SCATTERED, level))
        assert (row.actual, row.balanced) == pytest.approx((actual, balanced), abs=reach)


def test_expected_eue_is_the_mean_over_packs_drawn_like_the_true_cells():
    true, rng = np.column_stack(SCATTERED), np.random.default_rng(0)
    packs = rng.multivariate_normal(true.mean(axis=0), np.cov(true.T), (30, 60))
    for row in scattered().eue[::3]:
        drawn = [stepped_eue(Cells(*pack.T), NMC, row.c_rate * RATED_AH) for pack in packs]
        assert row.expected.value == pytest.approx(np.mean(drawn), abs=0.012)


def test_the_circuit_follows_the_pack_with_its_imbalance_terms():
    (report, _), cells = faulty(), faulty_cells()
    soc, ohm = three_days(cells)[-1].soc()[-1], cells.resistance_ohm
    level_soc = (
        0.99 - np.mean((cells.soc_at_full - soc) * cells.capacity_ah) / cells.capacity_ah.mean()
    )
    lost_v = np.interp(level_soc, NMC.soc, NMC.ocv_v) - np.interp(soc, NMC.soc, NMC.ocv_v).mean()
    assert report.circuit.residual_rmse_v < 0.02
    assert report.circuit.soc == pytest.approx(level_soc, abs=0.03)
    assert report.circuit.u_delta_v == pytest.approx(lost_v, rel=0.35)
    assert report.circuit.r_delta_ohm == pytest.approx(ohm.mean() - np.median(ohm), rel=0.35)


@pytest.mark.parametrize("temp_c", [25, 5])
def test_erl_is_the_ratio_of_swings_at_25_degrees_and_soh_the_mean_cells(temp_c):
    cells = worn(0.9)
    report = analysed(frames_of(three_days(cells, temp_c=temp_c)), PROFILE)
    drive = Outing(cells).readings()
    stretches = (np.reshape(x[65:185], (-1, 6)) for x in (drive.cells_v[:, 0], drive.current_a))
    erl_ohm = np.median(np.divide(*(stretch.std(axis=1) for stretch in stretches)))
    assert report.erl_ohm.value == pytest.approx(erl_ohm, rel=0.08)
    assert report.soh.value == pytest.approx(0.9, abs=0.025)
    assert report.soh_methods["erl"].value == pytest.approx(0.9, abs=0.025)


def test_erl_carries_soh_through_a_year_of_shunting():
    measured = [Outing(worn(0.95, 2.2), day) for day in range(3)]
    later = zip(range(10, 400, 6), np.linspace(0.95, 0.8, 65), strict=True)
    shunted = [shunting(worn(soh, 2.2), day) for day, soh in later]
    report = analysed(frames_of(measured + shunted), PROFILE)
    assert report.soh.value == pytest.approx(0.8, abs=0.04)
    assert report.soh.low < 0.8 < report.soh.high < 0.98


@cache
def ageing_fleet():
    """Both lose 0.05 points a day, until a knee at 90% quadruples that."""

    def history(days):
        losses = (0.0005 * day + 0.0015 * max(day - 160, 0) for day in days)
        return [Outing(worn(0.98 - loss), day) for day, loss in zip(days, losses, strict=True)]

    return history(range(0, 121, 8)), history(range(0, 217, 8))


def test_remaining_life_is_the_margin_over_the_rate_of_fade():
    found = analysed(frames_of(ageing_fleet()[0]), PROFILE).reliability
    assert found.remaining_life_days.value == pytest.approx((0.92 - 0.8) / 0.0005, rel=0.2)
    assert found.end_of_life_probability > 0.5
    assert (found.history_days, found.peers) == (pytest.approx(120, abs=1), 0)


def test_an_older_pack_of_the_profile_teaches_its_knee():
    _, reports = fleet_of(dict(zip(("young", "old"), ageing_fleet(), strict=True)))
    found = reports["young"].reliability
    assert found.peers == 1
    assert found.remaining_life_days.value == pytest.approx(40 + 50, rel=0.4)


def test_small_packs_share_a_copula_and_one_never_measured_borrows_its_soh():
    packs = {f"p{seed}": three_days(drawn_cells(6, seed))[1:] for seed in range(4)}
    cells = drawn_cells(6, 9)
    packs["short"] = [shunting(cells, day) for day in range(5)]
    _, reports = fleet_of(packs)
    fit = reports["p0"].consistency
    assert fit.pack_count >= 4
    assert fit.correlation[0][2] == pytest.approx(0.85, abs=0.15)
    assert reports["short"].soh_methods["capacity"] is None
    assert reports["short"].soh_methods["erl"].value == pytest.approx(0.9, abs=0.03)


def test_an_alerts_evidence_quotes_the_figures_that_bear_on_it():
    (report, _), cells = faulty(), faulty_cells()
    evidence = {(alert.type, *alert.cells): alert.evidence for alert in report.alerts}
    low, resistive = evidence["imbalance", LOW + 1], evidence["high_resistance", RESISTIVE + 1]
    assert resistive["gra_score"] == pytest.approx(report.cells[RESISTIVE].gra_score, abs=0.15)
    assert "eue" not in resistive
    assert low["rest_sob"] > 0
    assert low["eue"] == pytest.approx(stepped_eue(cells, NMC, 0.1 * RATED_AH), abs=0.03)
    assert low["balanced_eue"] > low["eue"]

    alerts = analysed(frames_of(three_days(worn(0.74))), PROFILE).alerts
    (aged,) = [alert for alert in alerts if alert.type == "low_soh"]
    quoted = [aged.evidence[f"soh_by_{method}"] for method in ("capacity", "erl")]
    assert quoted == pytest.approx([0.74] * 2, abs=0.02)
