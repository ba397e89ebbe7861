import numpy as np
import pytest

from packwatch.health.cells.curve import GRID, Shape
from packwatch.methods.builtin_curves import builtin_curves
from tests.support.frames import frame, run_engine


def test_a_shape_interpolates_its_grid_and_is_level_beyond_it():
    shape = Shape.of(builtin_curves("lfp"))
    places = np.concatenate([GRID, np.random.default_rng(0).uniform(-1, 2, 1000)])
    volts, slope = shape.at_and_slope(places)
    assert volts == pytest.approx(np.interp(places, GRID, shape.volts), abs=1e-12)
    reach = 2 * (GRID[1] - GRID[0])
    nearest = GRID[np.abs(places[:, None] - GRID).argmin(axis=1).clip(2, len(GRID) - 3)]
    assert slope == pytest.approx(
        (shape.at(nearest + reach) - shape.at(nearest - reach)) / 2 / reach
    )


def test_a_cell_without_readings_has_no_say_in_the_median_cell():
    def at(second):
        cells = {cell: 3.9 - second / 5e4 + cell**2 / 3000 for cell in range(1, 9)}
        return frame(second, cells | {3: None}, current=20.0 + second // 60 % 3 * 10)

    frames = [at(second) for second in (*range(0, 3600, 10), 20_000)]
    terms = run_engine(frames)["p"].memory.history.fit.terms
    read = np.delete(terms, 2, axis=0)
    assert np.ptp(read) > 0
    assert np.median(read, axis=0) == pytest.approx(0, abs=1e-12)
