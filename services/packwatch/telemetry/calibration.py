"""The tables of a profile that `packwatch calibrate` writes. All hold for a cell of any size."""

from itertools import pairwise
from typing import Self

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, PositiveFloat, model_validator


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class CircuitAtTemperature(Table):
    """One value for each of the circuit's `soc`. Resistances are referred to 25 °C."""

    temp_c: float = Field(ge=-60, le=100)
    ocv_v: list[PositiveFloat]
    hysteresis_v: list[NonNegativeFloat]
    discharge_ohm: list[NonNegativeFloat]
    charge_ohm: list[NonNegativeFloat]
    transfer_ohm: list[NonNegativeFloat]
    rc_ohm: list[list[NonNegativeFloat]]  # a row for each time constant

    def rows(self) -> list[list[float]]:
        ohmic = [self.discharge_ohm, self.charge_ohm, self.transfer_ohm]
        return [self.ocv_v, self.hysteresis_v, *ohmic, *self.rc_ohm]


class CircuitTable(Table):
    """The S-ECM of the cell that was tested. It is scaled to the pack's capacity when used."""

    capacity_ah: PositiveFloat
    activation_k: float = Field(ge=0, le=20_000)
    self_discharge_per_day: float = Field(0, ge=0, le=0.1)
    charge_efficiency: float = Field(1, ge=0.5, le=1)
    core_heating_k: float = Field(0, ge=0, le=10)
    time_constants_s: list[PositiveFloat] = Field(min_length=1, max_length=8)
    soc: list[float] = Field(min_length=2, max_length=200)
    at: list[CircuitAtTemperature] = Field(min_length=1)

    @model_validator(mode="after")
    def _is_a_grid(self) -> Self:
        axes = {"soc": self.soc, "time_constants_s": self.time_constants_s}
        axes["temp_c"] = [table.temp_c for table in self.at]
        axes |= {f"ocv_v at {table.temp_c} °C": table.ocv_v for table in self.at}
        for name, axis in axes.items():
            if any(b <= a for a, b in pairwise(axis)):
                raise ValueError(f"{name} must rise")
        if (self.soc[0], self.soc[-1]) != (0, 1):
            raise ValueError("soc must run from 0 to 1")
        for table in self.at:
            if len(table.rc_ohm) != len(self.time_constants_s):
                raise ValueError("rc_ohm needs a row for each of time_constants_s")
            if any(len(row) != len(self.soc) for row in table.rows()):
                raise ValueError(f"each table at {table.temp_c} °C needs a value for each soc")
        return self


class ErlTable(Table):
    """SOH(λ) = intercept + slope · x, where x is ERL times rated capacity, in volts per C."""

    lam: float = Field(ge=-5, le=5)
    intercept: float
    slope: float
    x_min: PositiveFloat
    x_max: PositiveFloat
    rmse: PositiveFloat


class WindowTable(Table):
    """SOH = intercept + weights · the shape of the first 40% of a discharge, in volts."""

    intercept: float
    weights: list[float] = Field(min_length=2, max_length=100)
    soh_min: PositiveFloat
    soh_max: PositiveFloat
    rmse: PositiveFloat


class SohTable(Table):
    """Lab calibrations of SOH, and the discharge that they hold for."""

    full_v: PositiveFloat  # a cell that rests at or above this is fully charged
    rate_c: PositiveFloat  # mean, over the first 120 s
    swing_c: NonNegativeFloat  # standard deviation, over the same
    temp_c: float | None = None
    erl: ErlTable | None = None
    window: WindowTable | None = None
