"""Measured capacity histories with their lives, and forecasts of them from a part of each."""

from fnmatch import filter as matching
from functools import cache

import numpy as np

from packwatch.cli.lab_files import read_histories
from packwatch.health.cells.cell_model import cell_model
from packwatch.health.cells.estimates import CellEstimates, PerCell
from packwatch.health.figures.life import fade_curve, forecast_life
from packwatch.health.figures.peers import gather, lesson_of
from packwatch.lab.cell_life import Fade, cell_lives
from packwatch.telemetry.profile import Profile
from tests.support.fade import aged
from tests.support.needs import shared_data

# File, the cells in it, and their rated ampere-hours.
SETS = {
    "hust": ("fade/hust.csv.gz", "*", 1.1),
    "tju-nca": ("fade/tju-nca.csv.gz", "*", 3.5),
    "xjtu": ("fade/xjtu.csv.gz", "*", 2.0),
    "rwth-sanyo48": ("rwth-sanyo48/capacity.csv", "*", 1.85),
    "calce-cs2": ("calce-cs2/capacity.csv", "*", 1.1),
    "nasa-pcoe": ("nasa-pcoe/capacity.csv", "B00[01]*", 2.0),
    "baticm ESSL1": ("baticm-cell-pack/capacity.csv", "ESSL1_cell*", 102.0),
    "baticm ESSL2": ("baticm-cell-pack/capacity.csv", "ESSL2_cell*", 105.0),
    "baticm PBSL1": ("baticm-cell-pack/capacity.csv", "PBSL1_cell*", 4.0),
}
# Many tests were stopped as the cell neared 80%. Up to here, their last cycle is the life.
NEARLY_SPENT = 0.825


@cache
def measured(name):
    """Each cell's cycles, SOH and life; the life is None if its test stopped early."""
    file, pattern, rated_ah = SETS[name]
    _, histories = read_histories(shared_data(f"cells/{file}"))
    cells = []
    for cycles, capacity_ah in map(histories.get, matching(histories, pattern)):
        soh = capacity_ah / rated_ah
        last = np.flatnonzero(soh > 0.8)[-1]
        life = np.interp(-0.8, -soh[last : last + 2], cycles[last : last + 2])
        cells.append(
            (cycles, soh, life if soh[last + 1 :].size or soh[-1] < NEARLY_SPENT else None)
        )
    return cells


def bench_forecasts(name, share, with_peers, first=0):
    """(true, low, value, high) lives of every second cell, cut at `share` of its life."""
    cut, whole = [], []
    for index, (cycles, soh, life) in enumerate(measured(name)):
        if index % 2 != first:
            whole.append(Fade.of("", (cycles, soh), 1.0))
        elif life:
            seen = cycles <= share * life
            cut += [(fade, life) for fade in [Fade.of("", (cycles[seen], soh[seen]), 1.0)] if fade]
    fades = [fade for fade, _ in cut]
    if with_peers:
        found = cell_lives(fades + [fade for fade in whole if fade])
    else:
        found = [cell_lives([fade])[0] for fade in fades]
    return [
        (life, *(_or_never(getattr(cell.life, key)) for key in ("low", "value", "high")))
        for (_, life), cell in zip(cut, found, strict=False)
        if cell.life
    ]


def peers_of(ageings, model):
    none = CellEstimates(*[PerCell.unknown(1)] * 3)
    return gather([], [lesson_of(fade_curve(ageing, model), none) for ageing in ageings])


def service_forecasts(name, share, with_peers, first=0, most=None):
    """The same for packs of 8 such cells, whose estimates have a lingering error of half a point.

    The set's median life is put at 1,000 days. The peers are packs that have lived theirs.
    """
    cells = [cell for cell in measured(name) if cell[2]]
    pace = np.median([life for *_, life in cells]) / 1000
    model = cell_model(Profile(rated_capacity_ah=100))

    def pack(index, share):
        cycles, soh, life = cells[index]
        true = np.interp(pace * np.arange(share * life / pace), cycles, soh)
        return aged(100 * true[:, None] + np.zeros(8), shared_ah=0.5, seed=index, every=5)

    older = range(1 - first, len(cells), 2) if with_peers else []
    peers, forecasts = peers_of([pack(index, 1) for index in older], model), []
    for index in range(first, len(cells), 2)[:most]:
        ageing = pack(index, share)
        if not isinstance(found := forecast_life(ageing, model, peers), str):
            left, age = found.remaining_life_days, ageing.newest_s / 86400
            if left:
                days = age + left.low, age + left.value, age + left.high
                forecasts.append((cells[index][2] / pace, *days))
    return forecasts


def _or_never(time):
    return np.inf if time is None else time


def score(forecasts):
    """The mean error, the share of intervals that hold, and their median width over the life."""
    true, low, value, high = np.array(forecasts).T
    held = (low <= true) & (true <= high)
    return np.abs(value / true - 1).mean(), held.mean(), np.median((high - low) / true)
