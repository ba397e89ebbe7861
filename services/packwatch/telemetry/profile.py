"""The profile: what is known about a kind of pack before any telemetry arrives."""

import math
import tomllib
from itertools import pairwise
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, PositiveFloat, ValidationError, field_validator, model_validator

from packwatch.telemetry.calibration import CircuitTable, SohTable, Table
from packwatch.telemetry.errors import BadInput, explain
from packwatch.telemetry.histories import LifeTable
from packwatch.telemetry.input_spec import InputSpec
from packwatch.telemetry.limits import MAX_CELLS

Chemistry = Literal["nmc", "nca", "lfp", "lco", "lto"]


class OcvTable(Table):
    """Open-circuit voltage against state of charge."""

    soc: list[float] = Field(min_length=2)
    voltage_v: list[float] = Field(min_length=2)

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        if len(self.soc) != len(self.voltage_v):
            raise ValueError("soc and voltage_v must have the same length")
        if self.soc[0] < 0 or self.soc[-1] > 1 or any(b <= a for a, b in pairwise(self.soc)):
            raise ValueError("soc must rise, within 0 to 1")
        if any(b < a for a, b in pairwise(self.voltage_v)):
            raise ValueError("voltage_v must not fall as soc rises")
        if not 0 < self.voltage_v[0] < self.voltage_v[-1] <= 5:
            raise ValueError("voltage_v must be one cell's, in volts, and higher when it is full")
        return self


class ResistanceTable(Table):
    """g(SOC): the 10 s resistance over its value at half charge."""

    soc: list[float] = Field(min_length=2)
    ratio: list[PositiveFloat] = Field(min_length=2)

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        if len(self.soc) != len(self.ratio):
            raise ValueError("soc and ratio must have the same length")
        if self.soc[0] < 0 or self.soc[-1] > 1 or any(b <= a for a, b in pairwise(self.soc)):
            raise ValueError("soc must rise, within 0 to 1")
        return self


class CutoffSurfaceTable(Table):
    """h(I, R): the voltage at which a cell comes to rest after a discharge to the cut-off."""

    c_rate: list[PositiveFloat] = Field(min_length=2)
    resistance_ohm: list[PositiveFloat] = Field(min_length=2)
    ocv_v: list[list[PositiveFloat]]  # a row for each rate, a column for each resistance

    @model_validator(mode="after")
    def _is_a_grid(self) -> Self:
        if any(b <= a for axis in (self.c_rate, self.resistance_ohm) for a, b in pairwise(axis)):
            raise ValueError("c_rate and resistance_ohm must rise")
        if [len(row) for row in self.ocv_v] != [len(self.resistance_ohm)] * len(self.c_rate):
            raise ValueError("ocv_v needs a row for each c_rate and a column for each resistance")
        return self


class Profile(Table):
    """A kind of pack. With no chemistry, it is told from the voltages where they allow."""

    chemistry: Chemistry | None = Field(None, description="Selects the built-in curves and limits.")
    rated_capacity_ah: float | None = Field(
        None, gt=0, description="Needed for SOH and remaining life."
    )
    voltage_min_v: float | None = Field(
        None, gt=0, lt=5, description="The maker's lower limit for a cell."
    )
    voltage_max_v: float | None = Field(
        None, gt=0, lt=5, description="The maker's upper limit for a cell."
    )
    temperature_max_c: float | None = Field(None, description="The maker's limit for a probe.")
    series_cells: int | None = Field(
        None, ge=1, le=MAX_CELLS, description="For packs that report only their extremes."
    )
    current_max_a: float | None = Field(
        None, gt=0, description="The limit for `over_current`, in either direction."
    )
    thresholds: dict[str, float] = Field({}, description="Over the configuration's `[thresholds]`.")
    safety: dict[str, float] = Field({}, description="Over the configuration's `[safety]`.")
    ocv: OcvTable | None = Field(
        None, description="The cell's open-circuit curve, as lists `soc` and `voltage_v`."
    )
    resistance: ResistanceTable | None = Field(
        None, description="Resistance over that at half charge, as lists `soc` and `ratio`."
    )
    cutoff_surface: CutoffSurfaceTable | None = Field(
        None, description="The measured h(I, R), for EUE."
    )
    circuit: CircuitTable | None = Field(None, description="Written by `calibrate ecm`.")
    soh: SohTable | None = Field(None, description="Written by `calibrate soh`.")
    life: LifeTable | None = Field(
        None, description="Reference histories that teach remaining life."
    )
    input: InputSpec = Field(InputSpec(), description="How to read log files.")

    @field_validator("chemistry", mode="before")
    @classmethod
    def _in_any_case(cls, chemistry: object) -> object:
        return chemistry.lower() if isinstance(chemistry, str) else chemistry

    @model_validator(mode="after")
    def _limits_are_in_order(self) -> Self:
        if (self.voltage_min_v or 0) >= (self.voltage_max_v or math.inf):
            raise ValueError("voltage_min_v must be below voltage_max_v")
        return self


def load_profile(path: Path) -> Profile:
    """Read a TOML profile. Raises `BadInput`, naming the file and the key."""
    try:
        profile = Profile.model_validate(tomllib.loads(path.read_text(encoding="utf-8-sig")))
    except OSError as error:
        raise BadInput(f"cannot read profile {path}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise BadInput(f"profile {path} is not valid UTF-8 TOML: {error}") from None
    except ValidationError as error:
        raise BadInput(f"profile {path}: {explain(error)}") from None
    if profile.life is None:
        return profile
    life = profile.life.model_copy(
        update={"histories": path.resolve().parent / profile.life.histories}
    )
    try:
        _ = life.soh
    except BadInput as error:
        raise BadInput(f"profile {path}: life.histories: {error}") from None
    return profile.model_copy(update={"life": life})
