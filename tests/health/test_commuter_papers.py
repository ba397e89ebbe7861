"""The papers' figures on a real car."""

import numpy as np
import pytest
from scipy.stats import spearmanr

from tests.support import commuter


def test_erl_gives_soh_through_a_week_with_no_charge():
    soh = commuter.without_late_charges().soh_methods["erl"]
    assert soh.value == pytest.approx(commuter.COUNTED_SOH, abs=0.04)
    assert soh.high - soh.low <= 0.15


def test_gra_and_the_copula_repeat_from_one_week_to_the_next():
    halves = commuter.halves()
    assert spearmanr(*map(commuter.gra_scores, halves)).statistic >= 0.85
    first, second = (half.consistency for half in halves)
    assert first.variables == second.variables
    assert np.allclose(first.correlation, second.correlation, atol=0.15)
