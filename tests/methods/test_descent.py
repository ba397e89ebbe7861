import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der

from packwatch.methods.descent import descend


@pytest.mark.parametrize("highest", [2.0, 0.7, -0.5])
def test_it_ends_where_scipy_does_in_a_bent_valley_whether_or_not_a_bound_holds(highest):
    start, low, high = np.array([0.2, 0.5, -1.0]), np.full(3, -2.0), np.array([2, 2, highest])
    found = descend(lambda at: (rosen(at), rosen_der(at)), start, low, high)
    theirs = minimize(rosen, start, jac=rosen_der, bounds=list(zip(low, high, strict=True)))
    np.testing.assert_allclose(found, theirs.x, atol=1e-3)
