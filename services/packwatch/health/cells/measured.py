"""A figure for every cell, with its error."""

from dataclasses import dataclass, field

import numpy as np

from packwatch.health.memory.robust import middle
from packwatch.health.memory.rows import no_floats
from packwatch.telemetry.readings import Floats


@dataclass(frozen=True, eq=False)
class Measured:
    """A value for each cell and its standard error, NaN where the data does not show it."""

    value: Floats = field(default_factory=no_floats)
    error: Floats = field(default_factory=no_floats)

    def within(self, most_error: Floats | float) -> "Measured":
        known = self.error <= most_error
        return Measured(np.where(known, self.value, np.nan), np.where(known, self.error, np.nan))

    def centred(self) -> "Measured":
        return Measured(self.value - middle(self.value), self.error)
