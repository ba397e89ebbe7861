"""What telemetry has shown about each cell."""

from dataclasses import dataclass, field

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.telemetry.readings import Floats


@dataclass(frozen=True, slots=True)
class PerCell:
    """One quantity for every cell with its 90% interval, each (cells,), NaN where unknown."""

    value: Floats
    low: Floats
    high: Floats

    @classmethod
    def unknown(cls, cells: int) -> "PerCell":
        nothing = np.full(cells, np.nan)
        return cls(nothing, nothing, nothing)


@dataclass(frozen=True, slots=True)
class CellEstimates:
    capacity_ah: PerCell
    resistance_ohm: PerCell  # 10 s, half charge, 25 °C
    soc_at_full: PerCell
    # Value, low, high. Errors that all cells share do not average out, so this is not derivable.
    mean_capacity_ah: tuple[float, float, float] | None = None
    # Report key (`cells.capacity_ah`) to why it is unknown and what data would fill it.
    unknown: dict[str, str] = field(default_factory=dict)
    # (cells, 3): capacity over the median cell's, resistance over the median cell's, and SOC at
    # full. NaN where unknown. The ratios may be known while the figures above are not.
    relative: Floats | None = None
    # (cells, 3, 3): the error covariance of `relative`, without the error that all cells share.
    covariance: Floats | None = None
    measured_s: float | None = None  # event time of the newest evidence behind `mean_capacity_ah`
    curve_v: Floats | None = None  # the pack's own, at `cell_model.SHARED_SOC`
    # (cells, 3): the share of each relative figure that is the data's, and not the median cell's.
    seen: Floats | None = None


@dataclass(frozen=True, slots=True)
class Measurement:
    """What the papers' figures are computed from."""

    model: CellModel
    estimates: CellEstimates
    current_sign: float  # -1 if the current is sent positive on charge
