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

    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = Field(
        None, description="The text's encoding."
    )
    sheet: str | None = Field(None, description="The worksheet to read.")
    header: int | None = Field(None, ge=0, description="Line of the column names; 0 for none.")

    pack_id: str | None = Field(None, description="The column that names the pack.")
    pack_name: Annotated[str, Field(min_length=1, max_length=MAX_ID_LENGTH)] | None = Field(
        None, description="One name for all rows and files."
    )
    timestamp: str | Annotated[list[str], Field(min_length=1)] | None = Field(
        None, description="A column, or several to join."
    )
    current: str | None = Field(None, description="A column.")
    soc: str | None = Field(None, description="A column.")
    cells: Pattern | None = Field(None, description="A regular expression for the columns.")
    cell_max: str | None = Field(None, description="A column.")
    cell_min: str | None = Field(None, description="A column.")
    pack_voltage: str | None = Field(None, description="A column.")
    temperatures: Pattern | None = Field(None, description="A regular expression for the columns.")
    cell_number: str | list[str] | None = Field(
        None, description="The columns that number a row's cell or module."
    )

    timezone: TimeZone | None = Field(None, description="A name such as `Europe/Berlin`.")
    date_order: Annotated[DateOrder, _any_case("dmy", "mdy", "ymd")] | None = Field(
        None, description="The order of day, month and year."
    )
    start: datetime | None = Field(None, description="When a log without dates began.")
    time_unit: TimeUnit | None = Field(None, description="Of a time counted from the start.")
    interval_s: float | None = Field(None, gt=0, description="Between rows that have no time.")
    positive_current: Sign | None = Field(None, description="What a positive current means.")
    current_scale: float | None = Field(None, gt=0, description="To give A.")
    current_offset: float = Field(0.0, description="In A.")
    voltage_unit: Annotated[Literal["V", "mV"], _any_case("V", "mV")] | None = Field(
        None, description="The cells' unit."
    )
    voltage_scale: float | None = Field(None, gt=0, description="To give V.")
    pack_voltage_scale: float | None = Field(None, gt=0, description="To give V.")
    temperature_scale: float | None = Field(None, gt=0, description="To give °C.")
    temperature_offset: float | None = Field(None, description="In °C.")
