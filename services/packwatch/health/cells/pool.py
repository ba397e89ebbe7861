"""The curve that the packs of a profile share: those that cycle deeply teach those that do not."""

from collections.abc import Sequence

import numpy as np
from pydantic import BaseModel, ConfigDict

from packwatch.health.cells.cell_model import SHARED_SOC
from packwatch.health.cells.curve import Shape
from packwatch.health.cells.matching import Reference
from packwatch.health.report import Digest
from packwatch.methods.curves import Curves

# A pack teaches if it has been seen over this much of its charge, and knows its capacity this well.
TEACHING_RANGE, TEACHING_ERROR = 0.45, 0.05


class PooledCurve(BaseModel):
    model_config = ConfigDict(frozen=True)

    voltage_v: list[float]  # at `SHARED_SOC`
    packs: int
    error: float  # of the capacities behind it; the packs share their gauge's and curve's errors

    def reference(self, curves: Curves) -> Reference:
        error = float(np.hypot(self.error, 0.02))
        return Reference("the curve of other packs of the profile", Shape.of(curves), 0.3, error)


def pool_curves(digests: Sequence[Digest]) -> PooledCurve | None:
    teachers = [(d.curve_mv, d.curve_error) for d in digests if d.curve_mv and d.curve_error]
    if not teachers:
        return None
    curves_mv, errors = zip(*teachers, strict=True)
    voltage_v = np.median(curves_mv, axis=0) / 1000 + 1e-4 * SHARED_SOC
    return PooledCurve(voltage_v=voltage_v.tolist(), packs=len(errors), error=np.median(errors))
