"""What the workshop enters: the work that was done, what came of an alert, and silences."""

import glob
from datetime import UTC, datetime, timedelta
from fnmatch import fnmatchcase
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, Field, model_validator

from packwatch.health.alert import Alert, AlertType, OutcomeKind
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.frame import as_datetime
from packwatch.telemetry.limits import MAX_ID_LENGTH

# What people type is read with every load of its pack, and travels in alerts.
MAX_TEXT_LENGTH = 2000
# A local time that was taken for UTC is less than this far ahead.
_MOST_AHEAD = timedelta(days=1)
# A capacity test outside these shares of the pack's size is a slip, such as kWh for Ah.
_PLAUSIBLE_SHARES = (0.2, 1.5)

RecordKind = Literal["cells_replaced", "balanced", "capacity_test", "note", "retired", "reinstated"]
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


def check_record(record: Record, cell_count: int, size_ah: float | None, now: datetime) -> None:
    """Raises `BadInput` for a record that cannot be true of this pack."""
    if record.at > now + _MOST_AHEAD:
        raise BadInput("at: it lies in the future; enter work once it is done")
    if cell_count and max(record.cells, default=0) > cell_count:
        raise BadInput(f"cells: this pack has cells 1 to {cell_count}")
    least, most = _PLAUSIBLE_SHARES
    if record.capacity_ah and size_ah and not least <= record.capacity_ah / size_ah <= most:
        raise BadInput(f"capacity_ah: this is a pack of about {size_ah:.3g} Ah; check the unit")


class NewOutcome(BaseModel):
    """What the workshop found when it looked into an alert."""

    outcome: OutcomeKind
    text: Text = None
    by: Name = None


class Outcome(NewOutcome):
    id: str
    alert_id: str
    pack_id: str
    type: AlertType
    entered_at: datetime


class NewSilence(BaseModel):
    """Alerts that are not to be sent for a while. A thermal event always is."""

    pack_id: str = Field(
        min_length=1, max_length=3 * MAX_ID_LENGTH, description="An id, or a pattern: `bus-*`."
    )
    types: list[AlertType] | None = Field(None, max_length=64, description="By default, all.")
    until: Moment = Field(description="By the wall clock; UTC without an offset.")
    reason: Text = None
    by: Name = None

    def names(self, pack_id: str) -> bool:
        """Whether it is for this pack alone."""
        return self.pack_id in (pack_id, glob.escape(pack_id))

    def fits(self, pack_id: str) -> bool:
        return self.names(pack_id) or fnmatchcase(pack_id, self.pack_id)

    def covers(self, alert: Alert) -> bool:
        of_type = not self.types or alert.type in self.types
        return of_type and alert.type != "thermal_event" and self.fits(alert.pack_id)


class Silence(NewSilence):
    id: str
    entered_at: datetime
    ended_by: str | None = Field(None, description="Who ended it early.")
