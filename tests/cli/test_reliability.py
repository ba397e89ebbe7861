import json

import numpy as np
import pytest

from tests.support.needs import shared_data
from tests.support.real_fade import bench_forecasts, score

HEADER = "cell,cycle,capacity_ah\n"


@pytest.fixture
def histories(tmp_path):
    """From 2 Ah, cells a to d reach 1.6 Ah near cycles 400, 500, 800 and 1000, and `pack` 450."""
    rng, rows = np.random.default_rng(0), []
    for name, life in {"a": 400, "b": 500, "c": 800, "d": 1000, "pack": 450}.items():
        steps_ah = rng.normal(4 / life, 3e-4, 30)
        rows += [f"{name},{10 * n},{2 - steps_ah[:n].sum()}" for n in range(31)]
    (tmp_path / "fade.csv").write_text(HEADER + "\n".join(rng.permutation(rows)))
    return tmp_path / "fade.csv"


def study(run, *arguments):
    return json.loads(run("reliability", *arguments, "--json").out)


def test_each_cell_is_forecast(run, histories):
    cells = {cell["cell"]: cell["life"] for cell in study(run, histories)["cells"]}
    for name, cycles in zip("abcd", (400, 500, 800, 1000), strict=True):
        assert cells[name]["value"] == pytest.approx(cycles, rel=0.03)
        assert cells[name]["low"] < cells[name]["value"] < cells[name]["high"]


def test_a_forecast_says_what_it_rests_on(run, histories):
    cells = {cell["cell"]: cell for cell in study(run, histories)["cells"]}
    assert (cells["a"]["peers"], cells["a"]["peer_share"]) == (0, 0)
    assert cells["d"]["peers"] > 0
    assert 0 < cells["d"]["peer_share"] < 1
    assert "its own trend" in run("reliability", histories).out


@pytest.mark.parametrize("name", ["hust", "tju-nca", "xjtu"])
def test_real_cells_cut_at_half_life_are_forecast_from_their_peers(name):
    error, held, width = score(bench_forecasts(name, 0.5, with_peers=True))
    assert (error <= 0.15, held >= 0.8, width < 1) == (True, True, True)
    assert score(bench_forecasts(name, 0.5, with_peers=False))[1] >= 0.8


def test_a_new_packs_life_has_the_knee_that_peers_taught(run, tmp_path):
    rows = [
        f"{name},{cycle},{2 - 0.4 * (cycle / life) ** 3}\n"
        for name, life, last in (
            ("a", 900, 950),
            ("b", 1000, 1050),
            ("c", 1100, 1150),
            ("d", 800, 500),
        )
        for cycle in range(0, last, 10)
    ]
    (tmp_path / "knees.csv").write_text(HEADER + "".join(rows))
    result = study(run, tmp_path / "knees.csv")
    assert result["cells"][3]["life"]["value"] == pytest.approx(800, rel=0.05)
    assert result["life"]["independent"]["value"] < 800


@pytest.mark.parametrize(("layout", "cycles"), [((), 400), (("--parallel", 4), 1000)])
def test_the_weakest_cell_ends_a_string_and_the_strongest_a_group(run, histories, layout, cycles):
    lives = study(run, histories, "--cells", "?", *layout)["life"]
    assert [lives[model]["value"] for model in ("independent", "clayton")] == pytest.approx(
        [cycles] * 2, rel=0.03
    )


def test_an_observed_pack_fits_the_models_and_limits_give_layouts(run, histories):
    arguments = (histories, "--pack", "pack", "--voltage-v", 340, 360, "--energy-kwh", 20, 22)
    result = study(run, *arguments)
    assert [fit["model"] for fit in result["regressions"]][::3] == ["1", "3-2", "3-5"]
    assert result["life"]["observed"]["value"] == pytest.approx(450, rel=0.03)
    assert len(result["designs"]) == 10
    for design in result["designs"]:
        series = design["bricks_per_module"] * design["modules"]
        assert 340 <= 3.6 * series <= 360
        assert 20 <= 3.6 * 2 * series * design["cells_per_brick"] / 1000 <= 22
        assert 3.6 * design["bricks_per_module"] <= 50
    printed = run("reliability", *arguments).out
    assert all(title in printed for title in ("Cells", "Clayton θ", "Regressions", "Layouts"))


def test_measured_cells_give_their_measured_lives_and_400_do_not_overflow(run):
    path = shared_data("cells/rwth-sanyo48/capacity.csv")
    result = study(run, path, "--rated-capacity-ah", 1.85, "--series", 400)
    # Its check-ups on either side of 1.48 Ah: 1.5158 at cycle 1092, and 1.4068 at 1252.
    assert result["cells"][0]["reached_at"] == pytest.approx(1092 + 160 * 358 / 1090)
    assert "would have failed at 968" in " ".join(result["notes"])
    for curve in result["curves"].values():
        assert (curve[0], curve[-1]) == pytest.approx((1, 0), abs=1e-6)
        assert (np.diff(curve) <= 1e-12).all()


def test_a_cell_that_does_not_fade_has_no_life_and_its_name_stays_text(run, tmp_path):
    (tmp_path / "flat.csv").write_text(HEADER + "".join(f"\x1b[2J,{n},2\n" for n in range(9)))
    assert study(run, tmp_path / "flat.csv")["life"]["independent"]["value"] is None
    printed = run("reliability", tmp_path / "flat.csv").out
    assert "too far off to say" in printed
    assert "\x1b" not in printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--cells", "z*"), "no cell with a history matches"),
        (("--pack", "bus"), "no history is named"),
        (("--voltage-v", 300, 400), "needs both"),
        (("--voltage-v", 400, 300, "--energy-kwh", 20, 30), "no layout meets"),
        (("--voltage-v", 10, 5000, "--energy-kwh", 1, 1e6), "too many layouts"),
        (("--horizon", "inf"), "above 0"),
        (("--rated-capacity-ah", 100), "under 4 measurements"),
        (("--series", 9999, "--parallel", 2), "limited to"),
    ],
)
def test_bad_options_are_refused(run, histories, options, message):
    result = run("reliability", histories, *options)
    assert (result.code, result.out) == (2, "")
    assert message in result.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cell,capacity_ah\na,2", "and cycle or day"),
        ("cycle,capacity_ah\n1,2", "no column cell"),
        (f"{HEADER}a,1,2\na,2,1.9", "under 4 measurements"),
        (f"{HEADER}a,1,0\na,2,-1", "no cell with a history"),
        (f"{HEADER}a,1,2\nb,1,100", "not of one type"),
        (f"{HEADER}a,one,2", "not a number"),
    ],
)
def test_bad_tables_are_refused(run, tmp_path, text, message):
    (tmp_path / "bad.csv").write_text(text)
    result = run("reliability", tmp_path / "bad.csv")
    assert (result.code, result.out) == (2, "")
    assert message in result.err
