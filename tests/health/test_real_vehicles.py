import pytest

from tests.validation import real_vehicles as real

# docs/accuracy.md gives these misses and their causes.
MISSED = ("relative `resistance_ohm`, RMS",)


@pytest.mark.parametrize(
    "figures",
    [
        real.commuter,
        real.charge_tests,
        real.months,
        real.rack,
        lambda: real.commuter_with_faults(2),
    ],
    ids=["commuter", "charge tests", "months", "rack", "overlaid faults"],
)
def test_real_vehicles_meet_their_targets(figures):
    judged = [figure for figure in figures() if figure.target and figure.name not in MISSED]

    assert judged
    assert [figure for figure in judged if not figure.met] == []
