"""How one topic's messages are to be read."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    HttpUrl,
    SecretStr,
    model_validator,
)

from packwatch.telemetry.formats.paths import parse_path
from packwatch.telemetry.input_spec import Sign, TimeZone
from packwatch.telemetry.limits import MAX_CELLS, MAX_PROBES


def _valid_path(path: str) -> str:
    parse_path(path)
    return path


FieldPath = Annotated[str, AfterValidator(_valid_path)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class _Source(_Table):
    """Where a value is. A bare path stands for a table with nothing else."""

    path: FieldPath

    @model_validator(mode="before")
    @classmethod
    def _from_bare_path(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str) else given


class TimeSource(_Source):
    unit: Literal["s", "ms", "us", "ns"] | None = Field(None, description="Of a number.")
    format: str | None = Field(None, description="For `strptime`, where it is not RFC 3339.")
    timezone: TimeZone = Field("UTC", description="Of text that has no offset.")


class Quantity(_Source):
    """The reading is `raw × scale + offset`, in `unit`. A raw sentinel is a missing reading."""

    scale: float = 1.0
    offset: float = 0.0
    sentinels: frozenset[float] = frozenset()


class Current(Quantity):
    unit: Literal["A", "mA"] = "A"
    positive: Sign = "discharge"


class Soc(Quantity):
    unit: Literal["percent", "ratio"] = "percent"


class Voltages(Quantity):
    unit: Literal["V", "mV"] = "V"


class Temperatures(Quantity):
    unit: Literal["C", "F", "K"] = "C"


class Parts(_Table):
    """For a frame that is sent as one message per cell or per module."""

    index: FieldPath = Field(description="The number of the cell or module.")
    first_index: int = Field(1, ge=0)
    cell_count: int = Field(ge=1, le=MAX_CELLS, description="In the whole pack.")
    cells_per_part: Annotated[int, Field(ge=1)] | list[Annotated[int, Field(ge=1)]] = 1
    probe_count: int = Field(0, ge=0, le=MAX_PROBES)
    probes_per_part: int = Field(1, ge=1)
    within_s: float = Field(1.0, gt=0, description="Timestamps closer than this are one frame's.")

    @model_validator(mode="after")
    def _adds_up(self) -> Self:
        if isinstance(self.cells_per_part, list) and sum(self.cells_per_part) != self.cell_count:
            raise ValueError("cells_per_part must add up to cell_count")
        return self


class Mapping(_Table):
    """Where a message holds each field of the frame."""

    records: FieldPath | None = Field(None, description="A list of samples within one message.")
    pack_id: FieldPath | Annotated[list[FieldPath], Field(min_length=1)] = "pack_id"
    timestamp: TimeSource = TimeSource(path="timestamp")
    cells: Voltages | None = None
    cell_max: Voltages | None = Field(None, description="Where the cells are not listed.")
    cell_min: Voltages | None = None
    pack_voltage: Voltages | None = None
    current: Current | None = None
    temperatures: Temperatures | None = None
    temperature_max: Temperatures | None = Field(None, description="Where they are not listed.")
    temperature_min: Temperatures | None = None
    soc: Soc | None = None
    profile: FieldPath | None = None
    vehicle_id: FieldPath | None = None
    fleet: FieldPath | None = None
    parts: Parts | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if not (self.cells or self.cell_max or self.cell_min or self.pack_voltage):
            raise ValueError("cells is required, or else cell_max, cell_min or pack_voltage")
        if self.parts and not self.cells:
            raise ValueError("parts go with cells")
        if self.parts and bool(self.temperatures) != bool(self.parts.probe_count):
            raise ValueError("parts.probe_count and temperatures go together")
        return self


class Registry(_Table):
    """A schema registry with Confluent's HTTP API."""

    url: HttpUrl
    username: str | None = None
    password: SecretStr = SecretStr("")
    ca_file: Path | None = None


class FormatSettings(_Table):
    """Avro and Protobuf records need no mapping if their fields are named as the frame's."""

    format: Literal["frame", "json", "vss", "gbt32960", "avro", "protobuf"] = "frame"
    mapping: Mapping | None = None
    schema_file: Path | None = Field(None, description=".avsc, .proto or a descriptor set.")
    message: str | None = Field(None, description="The message or record to read, of several.")
    registry: Registry | None = None
    backfill: bool = Field(False, description="The topic holds history, not live frames.")

    @model_validator(mode="after")
    def _fits_the_format(self) -> Self:
        has_schema = self.format in ("avro", "protobuf")
        if self.format == "json" and not self.mapping:
            raise ValueError('format = "json" needs a mapping')
        if self.mapping and self.format != "json" and not has_schema:
            raise ValueError('a mapping needs format = "json", "avro" or "protobuf"')
        if has_schema != bool(self.schema_file or self.registry):
            raise ValueError('a schema_file or a registry goes with format "avro" or "protobuf"')
        if self.schema_file and self.registry:
            raise ValueError("give a schema_file or a registry, not both")
        if self.message and not has_schema:
            raise ValueError('message goes with format "avro" or "protobuf"')
        return self
