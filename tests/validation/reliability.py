"""Wiener life, Clayton θ and the regression models, on simulated and on measured fade.

Fitted on whole histories, a knee counts as diffusion and shortens a new pack's life. The measured
packs' own cells were not tested, so separately tested ones of the same type stand in, in series.
"""

from fnmatch import filter as matching

import numpy as np

from packwatch.cli.lab_files import read_histories
from packwatch.lab.reliability import study
from packwatch.methods import clayton, dependency, wiener
from packwatch.methods.block_diagram import Layout, dependent_reliability
from tests.support.fade import clayton_fade, first_of_clayton, first_passages
from tests.support.needs import shared_data
from tests.validation.markdown import table

RWTH_RATED_AH = 1.85
PATHS = 100_000
# Rated ampere-hours. The table gives no wiring, so a pack is taken as these cells in series.
BATICM = {"ESSL1": 102.0, "ESSL2": 105.0, "PBSL1": 4.0}


def passages():
    for drift, diffusion in ((1e-3, 1e-3), (1e-3, 1e-2), (1e-3, 1e-4)):
        life = first_passages(drift, diffusion, 0.2, PATHS)
        time = np.arange(1, life.max())
        fade = wiener.Wiener(*np.array([[drift], [diffusion], [0], [0], [0]]))
        survived = 1 - np.searchsorted(np.sort(life), time, side="right") / PATHS
        error = np.abs(wiener.reliability(time, np.array([0.2]), fade)[:, 0] - survived).max()
        yield [drift, diffusion, f"{2 * drift * 0.2 / diffusion**2:.0f}", f"{error:.4f}"]


def thetas():
    for theta in (0.5, 2, 8):
        found = (
            [clayton.theta_of_fade(*clayton_fade(theta, 200, cells, seed)) for seed in range(20)]
            for cells in (4, 96, 400)
        )
        yield [theta, *(f"{np.mean(each):.2f} ± {np.std(each):.2f}" for each in found)]


def strings():
    working = np.array([0.9999, 0.999, 0.99, 0.9, 0.5, 0.05])
    for theta in (0.5, 2, 8):
        gaps = []
        for cells in (2, 12, 96, 400):
            first = first_of_clayton(theta, cells, 4_000_000, np.random.default_rng(cells))
            found = dependent_reliability(np.tile(working[:, None], cells), Layout(cells), theta)
            gaps.append(np.abs(found - (first[:, None] > 1 - working).mean(axis=0)).max())
        yield [theta, *(f"{gap:.4f}" for gap in gaps)]


def rwth():
    _, histories = read_histories(shared_data("cells/rwth-sanyo48/capacity.csv"))
    series = Layout(len(histories))
    whole = study(histories, RWTH_RATED_AH, series, None, None, None)
    lives = [cell.reached_at for cell in whole.cells]
    print(f"Measured lives: {min(lives):.0f} to {max(lives):.0f} cycles.")
    for name, life in whole.life.items():
        print(f"All in series, {name}: {life.value:.0f} ({life.low:.0f} to {life.high:.0f}).")
    print(f"θ = {whole.clayton_theta:.2f}\n")


def regressions():
    _, histories = read_histories(shared_data("cells/baticm-cell-pack/capacity.csv"))
    for kind, rated_ah in BATICM.items():
        cells = {name: histories[name] for name in matching(histories, f"{kind}_cell*")}
        found = study(cells, rated_ah, Layout(len(cells)), histories[f"{kind}_pack"], None, None)
        yield [kind, len(cells), *(f"{fit.r_squared:.2f}" for fit in found.regressions)]


if __name__ == "__main__":
    table("Drift | Diffusion | Exponent in Eq. 2 | Largest gap in reliability", passages())
    table("True θ | 4 cells | 96 cells | 400 cells", thetas())
    table("θ | 2 cells | 12 cells | 96 cells | 400 cells", strings())
    rwth()
    table(f"Pack | Cells | {' | '.join(dependency.MODELS)}", regressions())
