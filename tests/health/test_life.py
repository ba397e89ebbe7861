import numpy as np
import pytest

from packwatch.health.cells.cell_model import cell_model
from packwatch.health.cells.estimates import CellEstimates, PerCell
from packwatch.health.figures.ageing import Ageing
from packwatch.health.figures.capacity_log import MAX_ROWS, log_capacity
from packwatch.health.figures.life import forecast_life
from packwatch.store.codec import encode
from packwatch.telemetry.profile import Profile

MODEL = cell_model(Profile(rated_capacity_ah=100))


def fade_ah(days=300, cells=24, per_day=0.02):
    """(days, cells), from 98 Ah: at the default rate, 80 Ah is reached on day 900."""
    return 98 - per_day * np.arange(days)[:, None] + np.zeros(cells)


def aged(true_ah, shared_ah=0.3, own_ah=0.05, seed=0):
    """The log of daily estimates, whose shared error lingers for ten days."""
    rng, ageing = np.random.default_rng(seed), Ageing()
    errors_ah = np.repeat(rng.normal(0, shared_ah, len(true_ah)), 10)
    for day, cells_ah in enumerate(true_ah):
        value = cells_ah + errors_ah[day] + rng.normal(0, own_ah, len(cells_ah))
        mean_ah, reach_ah = np.nanmean(value), 2 * shared_ah
        unknown, bounds = PerCell.unknown(len(value)), (mean_ah - reach_ah, mean_ah + reach_ah)
        found = CellEstimates(PerCell(value, value, value), unknown, unknown, (mean_ah, *bounds))
        ageing.newest_s = day * 86400.0
        ageing.capacity = log_capacity(ageing.capacity, ageing.newest_s, found)
    return ageing


def life_days(true_ah):
    return forecast_life(aged(true_ah), MODEL).remaining_life_days.value


def test_steady_fade_is_dated_and_its_interval_covers():
    forecasts = [forecast_life(aged(fade_ah(), seed=seed), MODEL) for seed in range(10)]
    lives = [forecast.remaining_life_days for forecast in forecasts]
    assert [life.value for life in lives] == pytest.approx([600] * 10, rel=0.15)
    assert sum(life.low < 600 < life.high for life in lives) >= 8
    assert all(life.high < 1.6 * life.low for life in lives)
    assert not any(f.fade_accelerating or f.end_of_life_probability > 0.01 for f in forecasts)


def test_the_noise_of_400_cells_does_not_shorten_the_life():
    assert life_days(fade_ah(cells=400)) == pytest.approx(600, rel=0.15)


def test_one_fast_cell_ends_the_pack():
    true_ah = fade_ah(cells=96)
    true_ah[:, 7] = fade_ah(per_day=0.04)[:, 0]
    forecast = forecast_life(aged(true_ah), MODEL)
    assert forecast.remaining_life_days.value == pytest.approx(150, rel=0.15)
    assert forecast.end_of_life_probability > 0.99


def test_a_cell_that_failed_and_was_replaced_leaves_no_mark():
    true_ah = fade_ah()
    true_ah[100:200, 7] -= 20
    true_ah[200:220, 7] = np.nan
    assert life_days(true_ah) == pytest.approx(600, rel=0.15)
    spent = forecast_life(aged(true_ah[:200]), MODEL)
    assert spent.remaining_life_days.value == 0
    assert "cell 8 the lowest" in spent.note


def test_a_few_wild_estimates_are_passed_over():
    true_ah = fade_ah()
    true_ah[250:270] -= 15
    assert life_days(true_ah) == pytest.approx(600, rel=0.15)


def test_a_renewed_pack_starts_a_new_history():
    assert "too short" in forecast_life(aged(np.vstack([fade_ah(), fade_ah(40)])), MODEL)


@pytest.mark.parametrize("knee_day", [160, 250])
def test_a_knee_is_reported_and_shortens_the_forecast(knee_day):
    past_days = np.maximum(np.arange(300) - knee_day, 0)[:, None]
    forecast = forecast_life(aged(fade_ah() - 6 * past_days / past_days.max()), MODEL)
    assert forecast.fade_accelerating
    assert "speeding up" in forecast.note
    assert forecast.remaining_life_days.value < 200


def test_no_fade_gives_a_chance_and_no_date():
    forecast = forecast_life(aged(fade_ah(per_day=0)), MODEL)
    assert forecast.remaining_life_days is None
    assert forecast.end_of_life_probability < 0.001
    assert "too slow" in forecast.note


def test_what_cannot_be_forecast_has_a_reason():
    assert "needs 8 over at least 60 days" in forecast_life(Ageing(), MODEL)
    assert "over 29 days" in forecast_life(aged(fade_ah(30)), MODEL)
    assert "for its noise" in forecast_life(aged(fade_ah(70), shared_ah=2), MODEL)
    assert "rated_capacity_ah" in forecast_life(aged(fade_ah(70)), cell_model(Profile()))


def test_ten_years_of_192_cells_fit_the_state_budget():
    ageing = aged(fade_ah(3650, 192, per_day=0.004))
    assert MAX_ROWS / 2 <= len(ageing.capacity.time_s) <= MAX_ROWS
    assert ageing.capacity.time_s[0] < 130 * 86400
    assert len(encode(ageing)) < 25_000
