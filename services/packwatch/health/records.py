"""What the workshop says about a pack: the work that was done, and what came of each alert."""

from datetime import UTC, datetime
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, Field, model_validator

from packwatch.telemetry.frame import as_datetime
from packwatch.telemetry.limits import MAX_ID_LENGTH

MAX_TEXT_LENGTH = 2000

RecordKind = Literal["cells_replaced", "balanced", "capacity_test", "note", "retired"]
_OWN_FIELDS: dict[RecordKind, str] = {"cells_replaced": "cells", "capacity_test": "capacity_ah"}


def _in_utc(time: datetime) -> datetime:
    if not 1970 < time.year < 9999:
        raise ValueError("the year is impossible")
    return as_datetime((time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp())


Moment = Annotated[datetime, AfterValidator(_in_utc)]
Name = Annotated[str | None, Field(max_length=MAX_ID_LENGTH, description="Who says so.")]
Text = Annotated[str | None, Field(max_length=MAX_TEXT_LENGTH)]


class NewRecord(BaseModel):
    """Work on a pack, as it is entered."""

    kind: RecordKind
    at: Moment | None = Field(
        None, description="When it was done; UTC without an offset. By default, the newest frame's."
    )
    by: Name = None
    cells: list[Annotated[int, Field(ge=1, strict=True)]] = Field(
        [], description="For `cells_replaced`: numbered from 1."
    )
    capacity_ah: float | None = Field(
        None, gt=0, allow_inf_nan=False, description="For `capacity_test`: from full to empty."
    )
    text: Text = None

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        for kind, name in _OWN_FIELDS.items():
            if bool(getattr(self, name)) != (self.kind == kind):
                raise ValueError(f"the kind {kind}, and no other, needs {name}")
        if self.kind == "note" and not (self.text or "").strip():
            raise ValueError("the kind note needs text")
        self.cells = sorted(set(self.cells))
        return self


class Gain(BaseModel):
    """What a repair did for the pack's usable energy."""

    promised_kwh: float | None = Field(None, description="By the estimates from before it.")
    before_kwh: float | None = Field(None, description="Usable energy before it.")
    gained_kwh: float | None = Field(None, description="By the estimates from after it.")
    unknown: str | None = Field(None, description="Why a figure is null.")


class Record(NewRecord):
    """Work on a pack, as it is kept."""

    id: str
    pack_id: str
    at: Moment
    entered_at: datetime
    gain: Gain | None = Field(None, description="For `cells_replaced` and `balanced`.")
