import numpy as np
import pytest

from packwatch.methods import builtin_curves as shipped
from packwatch.methods.builtin_curves import builtin_curves
from tests.validation import curves as derivation


@pytest.mark.parametrize(
    ("chemistry", "nominal_v"),
    [("nmc", 3.7), ("nca", 3.65), ("lfp", 3.25), ("lco", 3.8), ("lto", 2.3)],
)
def test_each_chemistry_has_a_physical_invertible_curve(chemistry, nominal_v):
    curves = builtin_curves(chemistry)
    assert np.trapezoid(curves.ocv_v, curves.soc) == pytest.approx(nominal_v, abs=0.06)
    assert curves.voltage_min_v < curves.ocv_v[0] < curves.ocv_v[-1] < curves.voltage_max_v
    soc = np.linspace(0, 1, 333)
    np.testing.assert_allclose(curves.soc_at(curves.ocv(soc)), soc, atol=1e-9)
    assert np.interp(0.5, curves.soc, curves.resistance_ratio) == 1
    assert (curves.hysteresis_v > 0).all()


def test_a_caller_cannot_spoil_the_shared_tables():
    with pytest.raises(ValueError, match="read-only"):
        builtin_curves("nmc").ocv_v[0] = 0


def test_the_shipped_tables_are_what_the_measurements_give():
    for name, table in derivation.tables().items():
        for chemistry, values in table.items():
            np.testing.assert_allclose(getattr(shipped, name)[chemistry], values, rtol=1e-4)
