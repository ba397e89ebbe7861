"""The cells that the copula and EUE work on: the estimates, with their errors taken out."""

from dataclasses import dataclass, replace

import numpy as np

from packwatch.health.cells.estimates import CellEstimates
from packwatch.health.cells.reported import SEEN_SHARE
from packwatch.health.figures.series import is_known, measured_cells
from packwatch.methods.curves import Floats
from packwatch.methods.denoising import FEWEST_USUAL, Denoised, denoise
from packwatch.methods.eue import Cells
from packwatch.methods.position import pattern_of_place


@dataclass(frozen=True, eq=False)
class CellTable:
    """Capacity and resistance as ratios to the median cell's, and SOC at full."""

    values: Floats  # (cells, 3), NaN where unknown
    covariance: Floats | None  # (cells, 3, 3); None if they are exact
    units: Floats  # (3,): what a value of 1 is; NaN where only the ratio is known

    @classmethod
    def of(cls, estimates: CellEstimates) -> "CellTable":
        measured = np.column_stack(measured_cells(estimates))
        if estimates.relative is None:
            return cls(measured, None, np.ones(3))
        units = np.array(
            [_unit(*pair) for pair in zip(measured.T, estimates.relative.T, strict=True)]
        )
        units[2] = 1.0
        values, covariance = estimates.relative.copy(), estimates.covariance
        if covariance is not None and estimates.seen is not None:
            # Undo the estimator's pull towards the median cell: the population is fitted here.
            gain = 1 / np.maximum(estimates.seen, SEEN_SHARE)
            values[:, :2] = 1 + (values[:, :2] - 1) * gain[:, :2]
            gain[:, 2] = 1
            covariance = covariance * np.sqrt(gain[:, :, None] * gain[:, None])
        values[:, 1] -= pattern_of_place(values[:, 1])
        return cls(values, covariance, units)

    @property
    def known(self) -> list[int]:
        """The columns that most cells have."""
        return [column for column, values in enumerate(self.values.T) if is_known(values)]

    def complete(self, columns: list[int]) -> list[int]:
        """The cells that have all these columns."""
        whole = self.values[:, columns].sum(axis=1)
        if self.covariance is not None:
            whole += self.covariance[:, columns][:, :, columns].sum(axis=(1, 2))
        return [int(row) for row in np.flatnonzero(np.isfinite(whole))]

    def denoised(self, columns: list[int]) -> tuple["CellTable", Denoised | None]:
        rows = self.complete(columns)
        if self.covariance is None or not columns or len(rows) < FEWEST_USUAL:
            return self, None
        block = np.ix_(rows, columns)
        found = denoise(self.values[block], self.covariance[np.ix_(rows, columns, columns)])
        values = self.values.copy()
        values[block] = found.cells
        return replace(self, values=values), found

    def cells(self) -> Cells:
        """Within their physical bounds; in Ah and ohms where those are known, else as ratios."""
        capacity, resistance, soc = (self.values * np.nan_to_num(self.units, nan=1.0)).T
        return Cells(np.where(capacity > 0, capacity, np.nan), resistance.clip(0), soc.clip(0, 1))


def _unit(absolute: Floats, ratios: Floats) -> float:
    both = np.isfinite(absolute) & (ratios > 0)
    return float(np.median(absolute[both] / ratios[both])) if both.any() else np.nan


def likely_cells(estimates: CellEstimates) -> Cells:
    """`measured_cells`, scattered as the cells are and not as their estimates are."""
    measured, table = measured_cells(estimates), CellTable.of(estimates)
    cleaned = table.denoised(table.known)[0].cells()
    return Cells(
        *(
            np.where(np.isfinite(raw + clean + unit), clean, raw)
            for raw, clean, unit in zip(measured, cleaned, table.units, strict=True)
        )
    )
