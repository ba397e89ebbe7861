import numpy as np
import pytest

from packwatch.health.cells.cell_model import cell_model
from packwatch.health.figures.consistency import C_RATES, fit_consistency, pack_eue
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
