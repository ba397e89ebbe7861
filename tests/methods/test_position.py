import numpy as np
import pytest

from packwatch.methods.position import pattern_of_place


def test_a_warm_middle_is_found_and_a_fault_is_left_to_its_cell():
    own, warm = np.random.default_rng(0).normal(0, 0.03, 96), np.sin(np.linspace(0, np.pi, 96))
    own[40], own[41] = 0.8, np.nan
    found = pattern_of_place(1 + own - 0.12 * warm)
    assert found == pytest.approx(-0.12 * (warm - warm.mean()), abs=0.03)


def test_cells_in_no_order_have_next_to_no_pattern_and_a_few_have_none():
    values = np.random.default_rng(1).normal(1, 0.03, (50, 96))
    assert np.std([pattern_of_place(each) for each in values]) < 0.005
    assert not pattern_of_place(np.linspace(1, 2, 8)).any()
