"""The frame: one pack's readings at one instant."""

import math
from datetime import UTC, datetime
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import from_json

from packwatch.telemetry.errors import Unreadable, explain
from packwatch.telemetry.limits import MAX_CELLS, MAX_ID_LENGTH, MAX_PROBES, MAX_RECORD_BYTES
from packwatch.telemetry.nested import parse_json

# As seconds this is the year 5138, as milliseconds 1973: no real timestamp is ambiguous.
_MILLISECONDS_FROM = 1e11
EXTREME_KEYS = ("cell_voltage_max_v", "cell_voltage_min_v", "pack_voltage_v")


def epoch_seconds(value: object) -> float:
    """Read RFC 3339 (UTC where it has no offset), a datetime, or epoch seconds or milliseconds."""
    if type(value) is float and 0 <= value < _MILLISECONDS_FROM:
        return value
    if isinstance(value, str):
        try:
            value = float(value) if ":" not in value else datetime.fromisoformat(value.upper())
        except ValueError:
            raise ValueError("expected RFC 3339, or epoch seconds or milliseconds") from None
    if isinstance(value, datetime):
        return (value if value.tzinfo else value.replace(tzinfo=UTC)).timestamp()
    if isinstance(value, (int, float)) and not isinstance(value, bool) and abs(value) < 1e15:
        return value / 1000 if value >= _MILLISECONDS_FROM else float(value)
    raise ValueError("expected RFC 3339, or epoch seconds or milliseconds")


def as_datetime(time_s: float) -> datetime:
    """Epoch seconds as a UTC datetime, to the millisecond."""
    return datetime.fromtimestamp(round(time_s, 3), UTC)


Timestamp = Annotated[
    float,
    BeforeValidator(epoch_seconds),
    WithJsonSchema({"anyOf": [{"type": "string", "format": "date-time"}, {"type": "number"}]}),
]
Name = Annotated[str, Field(max_length=MAX_ID_LENGTH)]
Reading = Annotated[float, Field(strict=True)] | None


class Frame(BaseModel):
    """One pack's readings at one instant. Unknown keys are ignored; `null` is a missing reading."""

    model_config = ConfigDict(
        coerce_numbers_to_str=True,
        json_schema_extra={
            "anyOf": [
                {
                    "required": ["cell_voltages_v"],
                    "properties": {"cell_voltages_v": {"minItems": 1}},
                },
                {"required": ["cell_voltage_max_v"]},
                {"required": ["cell_voltage_min_v"]},
                {"required": ["pack_voltage_v"]},
                {
                    "required": ["temperatures_c"],
                    "properties": {"temperatures_c": {"type": "array", "minItems": 1}},
                },
            ]
        },
    )

    pack_id: Name = Field(min_length=1, description="Required.")
    timestamp: Timestamp = Field(
        description="Required: RFC 3339, or epoch seconds or milliseconds."
    )
    cell_voltages_v: list[Reading] = Field(
        default_factory=list,
        max_length=MAX_CELLS,
        description="One per series element, from cell 1.",
    )
    cell_voltage_max_v: Reading = Field(
        None, description="The highest cell, if cells are not listed."
    )
    cell_voltage_min_v: Reading = Field(
        None, description="The lowest cell, if cells are not listed."
    )
    pack_voltage_v: Reading = Field(None, description="The whole pack, if cells are not listed.")
    current_a: Reading = Field(None, description="Positive on discharge.")
    temperatures_c: Annotated[list[Reading], Field(max_length=MAX_PROBES)] | None = Field(
        None, description="One per probe."
    )
    soc_percent: Reading = Field(None, description="The BMS's own figure.")
    profile: Name | None = Field(None, description="The name of the pack's profile.")
    vehicle_id: Name | None = Field(None, description="Shown with the pack.")
    fleet: Name | None = Field(None, description="A label for lists and receivers.")

    @model_validator(mode="after")
    def _has_readings(self) -> Self:
        listed = self.cell_voltages_v or self.temperatures_c
        if not listed and self.model_fields_set.isdisjoint(EXTREME_KEYS):
            others = ", ".join(EXTREME_KEYS)
            raise ValueError(f"cell_voltages_v is required, or else {others} or temperatures_c")
        return self


def as_reading(value: object) -> float | None:
    """A finite number, also when it is quoted; anything else is a missing reading."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def frame_from_object(fields: Any) -> Frame:
    """Build a frame from parsed JSON, masking each bad reading. Raises `Unreadable`."""
    if not isinstance(fields, dict):
        raise Unreadable("expected a JSON object")
    fields = dict(fields)
    for key in ("current_a", "soc_percent", *fields.keys() & EXTREME_KEYS):
        fields[key] = as_reading(fields.get(key))
    for key in ("cell_voltages_v", "temperatures_c"):
        if isinstance(fields.get(key), list):
            fields[key] = [as_reading(value) for value in fields[key]]
    if not isinstance(fields.get("temperatures_c"), list):
        fields["temperatures_c"] = None
    try:
        return Frame.model_validate(fields)
    except ValidationError as error:
        raise Unreadable(explain(error)) from None


_validate_json = Frame.__pydantic_validator__.validate_json


def frame_from_json(record: bytes) -> Frame:
    """Decode one JSON record, masking each bad reading. Raises `Unreadable`."""
    if len(record) > MAX_RECORD_BYTES:
        raise Unreadable(f"record of {len(record)} bytes is over the limit of {MAX_RECORD_BYTES}")
    try:
        frame: Frame = _validate_json(record)
    except ValidationError:
        try:
            fields = from_json(record.removeprefix(b"\xef\xbb\xbf"))
        except ValueError as error:
            raise Unreadable(f"not JSON: {error}") from None
        return frame_from_object(fields)
    return frame


def pack_named_in(record: bytes) -> str | None:
    """The pack that an unreadable record counts against, if it names one."""
    try:
        fields = parse_json(record)
    except Unreadable:
        return None
    name = fields.get("pack_id") if isinstance(fields, dict) else None
    return name if isinstance(name, str) and 0 < len(name) <= MAX_ID_LENGTH else None
