import numpy as np
import pytest
from scipy.stats import siegelslopes

from packwatch.methods.resistant_line import repeated_median


@pytest.mark.parametrize("count", [2, 7, 40])
def test_the_slope_is_scipys_even_where_points_share_an_x(count):
    rng = np.random.default_rng(count)
    x, y = np.append(rng.integers(0, 12, count - 1), 12.0), rng.normal(size=count)
    assert repeated_median(x, y) == pytest.approx(siegelslopes(y, x).slope)
