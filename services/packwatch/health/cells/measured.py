"""A figure for every cell, with its error."""

from dataclasses import dataclass

from packwatch.telemetry.readings import Floats


@dataclass(frozen=True, eq=False)
class Measured:
    """A value for each cell and its standard error."""

    value: Floats
    error: Floats

    def __neg__(self) -> "Measured":
        return Measured(-self.value, self.error)

    def at_least(self, sigmas: float) -> Floats:
        return self.value - sigmas * self.error

    def at_most(self, sigmas: float) -> Floats:
        return self.value + sigmas * self.error
