"""A profile's `[input]` table: how to read files whose columns are not recognised."""

import re
from datetime import datetime
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from packwatch.telemetry.limits import MAX_ID_LENGTH


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError('expected a time zone such as "Europe/Berlin" or "UTC"') from None
    return name


def _known_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise ValueError('expected a text encoding such as "gbk" or "cp1252"') from None
    return name


def _valid_pattern(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"not a regular expression: {error}") from None
    return pattern


def _any_case(*words: str) -> BeforeValidator:
    spellings = {word.lower(): word for word in words}
    return BeforeValidator(lambda value: spellings.get(str(value).lower(), value))


TimeZone = Annotated[str, AfterValidator(_known_zone)]
Pattern = Annotated[str, AfterValidator(_valid_pattern)]
Sign = Annotated[Literal["discharge", "charge"], _any_case("discharge", "charge")]
DateOrder = Literal["dmy", "mdy", "ymd"]
TimeUnit = Literal["us", "ms", "s", "min", "h"]


class InputSpec(BaseModel):
    """Each key overrides what would be recognised. A reading is `raw × scale + offset`."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    sheet: str | None = None
    header: int | None = Field(None, ge=0, description="Line of the column names; 0 for none.")

    pack_id: str | None = None
    pack_name: Annotated[str, Field(min_length=1, max_length=MAX_ID_LENGTH)] | None = None
    timestamp: str | Annotated[list[str], Field(min_length=1)] | None = None
    current: str | None = None
    soc: str | None = None
    cells: Pattern | None = None
    cell_max: str | None = Field(None, description="Where the cells are not listed.")
    cell_min: str | None = None
    pack_voltage: str | None = None
    temperatures: Pattern | None = None
    cell_number: str | list[str] | None = Field(None, description="For a row per cell or module.")

    timezone: TimeZone | None = None
    date_order: Annotated[DateOrder, _any_case("dmy", "mdy", "ymd")] | None = None
    start: datetime | None = Field(None, description="When a log without dates began.")
    time_unit: TimeUnit | None = Field(None, description="Of a time counted from the start.")
    interval_s: float | None = Field(None, gt=0, description="Between rows that have no time.")
    positive_current: Sign | None = None
    current_scale: float | None = Field(None, gt=0)
    current_offset: float = 0.0
    voltage_unit: Annotated[Literal["V", "mV"], _any_case("V", "mV")] | None = None
    voltage_scale: float | None = Field(None, gt=0)
    pack_voltage_scale: float | None = Field(None, gt=0)
    temperature_scale: float | None = Field(None, gt=0)
    temperature_offset: float | None = None
