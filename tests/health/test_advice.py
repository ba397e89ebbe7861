import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packwatch.health.cells.cell_model import cell_model
from packwatch.health.figures.advice import advise
from packwatch.methods.eue import Cells
from packwatch.telemetry.profile import Profile
from tests.support.series_packs import (
    as_estimates,
    healthy_cells,
    paper_like_cells,
    stepped_energy_wh,
)

MODEL = cell_model(Profile(chemistry="nmc", rated_capacity_ah=110))


def stepped_kwh(cells):
    return stepped_energy_wh(cells, MODEL.curves, 11, step_s=5) / 1000


def test_a_sound_pack_needs_no_work():
    advice = advise(as_estimates(healthy_cells()), MODEL)
    assert "In energy alone, neither balancing nor" in advice.summary
    assert advice.lost.ageing_kwh == pytest.approx(0.1 * advice.usable_kwh, rel=0.06)


def test_a_low_cell_is_to_be_charged_and_the_gain_is_real():
    cells = healthy_cells()
    cells.soc_at_full[81] = 0.82
    advice = advise(as_estimates(cells), MODEL)
    step = advice.balance_first
    assert (step.cell, step.direction) == (82, "charge")
    assert step.charge_ah == pytest.approx(15, abs=0.4)
    assert "first charge cell 82" in advice.summary
    assert "Replacing" not in advice.summary
    balanced = cells._replace(soc_at_full=np.full(96, cells.soc_at_full.max()))
    gain_kwh = stepped_kwh(balanced) - stepped_kwh(cells)
    assert advice.balancing_gain_kwh == pytest.approx(gain_kwh, abs=0.02)


def test_cells_that_end_the_charge_early_are_to_be_discharged():
    cells = healthy_cells()
    cells.soc_at_full[:] -= 0.1
    cells.soc_at_full[[6, 20]] = 0.98, 0.975
    step = advise(as_estimates(cells), MODEL).balance_first
    assert (step.cell, step.direction) == (7, "discharge")


def test_two_weak_cells_are_to_be_replaced_together():
    cells = healthy_cells()
    cells.capacity_ah[[13, 50]] = 85, 85.2
    advice = advise(as_estimates(cells), MODEL)
    assert "Replacing cells 14 and 51" in advice.summary
    assert advice.replacements[0].cells == [14, 51]
    before = cells._replace(soc_at_full=np.full(96, cells.soc_at_full.max()))
    after = before._replace(capacity_ah=np.where(cells.capacity_ah < 90, 100, cells.capacity_ah))
    gain_kwh = stepped_kwh(after) - stepped_kwh(before)
    assert advice.replacements[0].gain_kwh == pytest.approx(gain_kwh, abs=0.02)


def test_loose_estimates_name_no_cell():
    cells = healthy_cells()
    cells.capacity_ah[13], cells.soc_at_full[30] = 92, 0.85
    assert advise(as_estimates(cells, error=0.01), MODEL).summary.count("cell ") == 2
    loose = cells._replace(resistance_ohm=np.full(96, 1e-3))
    assert "cell " not in advise(as_estimates(loose, error=0.2), MODEL).summary


def test_what_is_unknown_is_said_and_not_invented():
    cells = healthy_cells()
    cells.resistance_ohm[:] = cells.capacity_ah[[16, 17]] = np.nan
    advice = advise(as_estimates(cells), cell_model(Profile(chemistry="nmc")))
    assert advice.lost.ageing_kwh is None
    assert "median for what is unknown of cells 17 and 18" in advice.summary
    assert advise(as_estimates(Cells(*np.full((3, 8), np.nan))), MODEL) is None


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 10**6), st.integers(2, 40))
def test_the_losses_add_up_to_a_new_pack(seed, count):
    cells = paper_like_cells(seed, count)
    advice = advise(as_estimates(cells), MODEL)
    new_cell = Cells(*np.array([[110], [cells.resistance_ohm.mean()], [cells.soc_at_full.max()]]))
    total_kwh = advice.usable_kwh + sum(advice.lost.model_dump().values())
    assert total_kwh == pytest.approx(count * stepped_kwh(new_cell), rel=1e-3)
