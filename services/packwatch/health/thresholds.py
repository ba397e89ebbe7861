"""How bad a thing must be before it is worth an alert."""

from pydantic import BaseModel, ConfigDict, Field


class Thresholds(BaseModel):
    """The `[thresholds]` table. Ratios run from 0 to 1, and "the pack" is its median cell."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    low_capacity: float = Field(0.06, gt=0, lt=1, description="A cell's shortfall in capacity.")
    high_resistance: float = Field(0.3, gt=0, description="A cell's excess of resistance.")
    self_discharge_per_day: float = Field(
        0.003, gt=0, lt=1, description="A cell's extra loss of charge in a day."
    )
    sensor_offset_v: float = Field(
        0.015, gt=0, description="Opposite shift of two neighbours' readings."
    )
    outlier_v: float = Field(0.03, gt=0, description="Distance from the pack, cause not known.")
    imbalance_soc: float = Field(
        0.06, gt=0, lt=1, description="Spread of state of charge among the cells."
    )
    low_soh: float = Field(0.8, gt=0, lt=1, description="Mean capacity over rated.")
    low_eue: float = Field(
        0.8, gt=0, lt=1, description="Usable energy over that of a uniform pack."
    )
