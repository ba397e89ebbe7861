"""Energy utilisation efficiency of a series string: Jiang et al. (2019), Eqs. 16 to 20."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from packwatch.methods.curves import Curves, Floats, in_pieces, on_even_grid

_STEPS = 2000
_SOC = np.linspace(0, 1, _STEPS + 1)
MONTE_CARLO_PACKS = 400


class Cells(NamedTuple):
    """Arrays of one shape, (..., cells). The last axis is a string."""

    capacity_ah: Floats
    resistance_ohm: Floats  # at half charge
    soc_at_full: Floats


@dataclass(frozen=True, eq=False)
class CutoffSurface:
    """h(I, R) of Eq. 17, as measured: the OCV of a cell that was discharged to the cut-off."""

    current_a: Floats
    resistance_ohm: Floats
    ocv_v: Floats  # (currents, resistances)

    def at(self, current_a: float, resistance_ohm: Floats) -> Floats:
        """Bilinear, and held at the edges of what was measured."""
        row_v = [np.interp(current_a, self.current_a, column) for column in self.ocv_v.T]
        return np.asarray(np.interp(resistance_ohm, self.resistance_ohm, np.array(row_v)))


class Discharge:
    """Constant-current discharges of one cell type, in closed form."""

    def __init__(self, curves: Curves, surface: CutoffSurface | None = None) -> None:
        self._curves = curves
        self._surface = surface
        ocv_v = curves.ocv(_SOC)
        ratio = np.interp(_SOC, curves.soc, curves.resistance_ratio)
        self._ocv_integral_v = _running_integral(ocv_v)
        self._ratio_integral = _running_integral(ratio)
        # The I·R at which a cell meets the cut-off at each SOC. A discharge stops at the first
        # meeting, which is the highest, hence the running minimum from the top.
        fatal_drop_v = (ocv_v - curves.voltage_min_v) / ratio
        self._fatal_drop_v = np.minimum.accumulate(fatal_drop_v[::-1])[::-1]

    def deliverable_ah(self, cells: Cells, current_a: float) -> Floats:
        """What each cell could give before its own cut-off: (..., cells). Eqs. 16, 17 and 19."""
        if self._surface is None:
            end_soc = np.interp(current_a * cells.resistance_ohm, self._fatal_drop_v, _SOC)
        else:
            end_soc = self._curves.soc_at(self._surface.at(current_a, cells.resistance_ohm))
        return np.maximum(cells.soc_at_full - end_soc, 0.0) * cells.capacity_ah

    def energy_wh(self, cells: Cells, current_a: float, charge_ah: Floats | None = None) -> Floats:
        """What each string gives until its first cell is empty: (...). Eq. 18's numerator.

        `charge_ah` (..., 1) is what that cell delivers, if the caller knows it already.
        """
        if charge_ah is None:
            charge_ah = self.deliverable_ah(cells, current_a).min(axis=-1, keepdims=True)
        drop_v = current_a * cells.resistance_ohm
        given_v = self._stored_v(cells.soc_at_full, drop_v)
        given_v -= self._stored_v(cells.soc_at_full - charge_ah / cells.capacity_ah, drop_v)
        return np.asarray(np.vecdot(cells.capacity_ah, given_v))

    def eue(self, cells: Cells, current_a: float, charge_ah: Floats | None = None) -> Floats:
        """Eq. 18 for each string: (...)."""
        most_wh = cells.capacity_ah.sum(axis=-1) * self._ocv_integral_v[-1]
        return np.asarray(self.energy_wh(cells, current_a, charge_ah) / most_wh).clip(0.0, 1.0)

    def _stored_v(self, soc: Floats, drop_v: Floats) -> Floats:
        """The integral of f − I·R·g from empty to `soc`: watt-hours per ampere-hour of capacity."""
        ocv_v, ratio = on_even_grid(soc, (0, 1), self._ocv_integral_v, self._ratio_integral)
        return ocv_v - drop_v * ratio


def simulate_eue(
    discharge: Discharge, pool: Cells, cell_count: int, current_a: float, seed: int
) -> Floats:
    """The EUE of packs of `cell_count` cells drawn from a large pool. Their mean is Eq. 20."""
    deliverable_ah = discharge.deliverable_ah(pool, current_a)
    drawn = np.argsort(deliverable_ah).take(_ranks(len(deliverable_ah), cell_count, seed))
    eue = np.empty(len(drawn))
    for some in in_pieces(*drawn.shape):
        packs = Cells(*(values.take(drawn[some]) for values in pool))
        eue[some] = discharge.eue(packs, current_a, deliverable_ah[drawn[some, :1]])
    return eue


@lru_cache(maxsize=4)
def _ranks(pool_cells: int, cell_count: int, seed: int) -> NDArray[np.intp]:
    """(packs, cells): the ranks in the pool of each pack's cells, beginning with its weakest.

    Nearly all the variance comes from the weakest cell, so the packs are stratified on it: its
    rank is set to evenly spaced quantiles of the lowest of `cell_count` draws, and the other
    cells are drawn from those that outlast it.
    """
    rng = np.random.default_rng(seed)
    strata = (np.arange(MONTE_CARLO_PACKS) + 0.5) / MONTE_CARLO_PACKS
    weakest = 1 - (1 - strata[:, np.newaxis]) ** (1 / cell_count)
    others = weakest + (1 - weakest) * rng.random((MONTE_CARLO_PACKS, cell_count - 1))
    return np.asarray(np.hstack([weakest, others]) * pool_cells, np.intp)


def _running_integral(values: Floats) -> Floats:
    return np.concatenate([[0.0], np.cumsum(values[1:] + values[:-1]) / (2 * _STEPS)])
