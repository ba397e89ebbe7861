from dataclasses import replace

import numpy as np
import pytest

from packwatch.health.cells.cell_model import cell_model
from packwatch.health.figures.ageing import Ageing
from packwatch.health.figures.capacity_log import MAX_ROWS
from packwatch.health.figures.life import forecast_life
from packwatch.store.codec import encode
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.profile import Profile, load_profile
from tests.support.fade import aged
from tests.support.real_fade import peers_of, score, service_forecasts

MODEL = cell_model(Profile(rated_capacity_ah=100))


def fade_ah(days=300, cells=24, per_day=0.02):
    """(days, cells), from 98 Ah: at the default rate, 80 Ah is reached on day 900."""
    return 98 - per_day * np.arange(days)[:, None] + np.zeros(cells)


def life_days(true_ah):
    return forecast_life(aged(true_ah), MODEL).remaining_life_days.value


def test_steady_fade_is_dated_and_its_interval_covers():
    forecasts = [forecast_life(aged(fade_ah(), seed=seed), MODEL) for seed in range(10)]
    lives = [forecast.remaining_life_days for forecast in forecasts]
    assert [life.value for life in lives] == pytest.approx([600] * 10, rel=0.15)
    assert sum(life.low < 600 < life.high for life in lives) >= 8
    assert not any(f.fade_accelerating or f.peers for f in forecasts)
    assert all("own trend alone" in f.note for f in forecasts)


def kneed_ah(days, pace=1.0):
    """As `fade_ah` down to 90 Ah and then five times as fast: 80 Ah on day 500 / `pace`."""
    day = pace * np.arange(days)[:, None]
    return 98 - 0.02 * day - 0.08 * np.maximum(day - 400, 0) + np.zeros(24)


def test_older_packs_teach_a_knee_that_this_one_has_not_shown():
    older = [aged(kneed_ah(round(520 / pace), pace), seed=1) for pace in np.linspace(0.8, 1.3, 8)]
    young = aged(kneed_ah(300))
    alone, taught = forecast_life(young, MODEL), forecast_life(young, MODEL, peers_of(older, MODEL))
    assert alone.remaining_life_days.value > 500
    life = taught.remaining_life_days
    assert life.value == pytest.approx(200, rel=0.2)
    assert life.low < 200 < life.high < 450
    assert taught.peers == 8
    assert f"rests {taught.peer_share:.0%} on older packs" in taught.note


def test_younger_packs_and_a_packs_own_lesson_teach_nothing():
    pack = aged(fade_ah())
    peers = peers_of([pack, aged(fade_ah(100))], MODEL)
    assert forecast_life(pack, MODEL, peers) == forecast_life(pack, MODEL)


def test_a_profile_names_reference_histories_in_cycles_of_another_size_of_cell(tmp_path):
    rows = [
        f"c{pace},{cycle},{capacity_ah / 50}\n"
        for pace in (0.18, 0.2, 0.22, 0.25)
        for cycle, capacity_ah in enumerate(kneed_ah(3000, pace)[:, 0])
        if cycle % 50 == 0 and capacity_ah > 60
    ]
    (tmp_path / "fade.csv").write_text("cell,cycle,capacity_ah\n" + "".join(rows))
    profile = tmp_path / "bus.toml"
    text = 'rated_capacity_ah = 100\n[life]\nhistories = "fade.csv"\nrated_capacity_ah = '
    profile.write_text(text + "2")
    forecast = forecast_life(aged(kneed_ah(300)), cell_model(load_profile(profile)))
    assert forecast.remaining_life_days.value == pytest.approx(200, rel=0.25)
    assert forecast.peers == 4

    profile.write_text(text + "100")
    with pytest.raises(BadInput, match=r"life\.histories: .* not all of a type rated 100 Ah"):
        load_profile(profile)
    (tmp_path / "fade.csv").unlink()
    with pytest.raises(BadInput, match=r"bus\.toml: life\.histories: .*fade\.csv"):
        load_profile(profile)


@pytest.mark.parametrize("with_peers", [True, False])
def test_intervals_hold_for_packs_that_fade_as_real_cells_did(with_peers):
    error, held, _ = score(service_forecasts("hust", 0.5, with_peers, most=12))
    assert held >= 0.8
    assert error < 0.15 or not with_peers


def test_the_noise_of_400_cells_does_not_shorten_the_life():
    assert life_days(fade_ah(cells=400)) == pytest.approx(600, rel=0.15)


def test_a_pack_that_lists_no_cells_has_the_life_of_its_mean_cell():
    ageing = aged(fade_ah())
    ageing.capacity = replace(ageing.capacity, deviation=ageing.capacity.deviation[:, :0])
    forecast = forecast_life(ageing, MODEL)
    assert forecast.remaining_life_days.value == pytest.approx(600, rel=0.15)
    assert "mean cell" in forecast.note
    assert peers_of([ageing], MODEL).lessons[0].soh[0] == pytest.approx(0.98, abs=0.01)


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
