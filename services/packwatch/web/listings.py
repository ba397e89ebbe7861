"""The bodies of the API's paged lists."""

from datetime import datetime
from typing import Annotated

from fastapi import Query
from pydantic import BaseModel, Field

from packwatch.health.alert import Alert
from packwatch.health.report import Figures
from packwatch.store.fleet_snapshot import Attention, FleetPack
from packwatch.telemetry.frame import as_datetime

DEFAULT_LIMIT = 500
MAX_LIMIT = 2000

Offset = Annotated[int, Query(ge=0, description="How many to skip.")]
Limit = Annotated[int, Query(ge=1, le=MAX_LIMIT)]


class PackSummary(Figures):
    """One pack in the fleet list. Its report has the intervals, and why a figure is null."""

    cell_count: int | None  # type: ignore[assignment]
    attention: Attention = Field(description="Severity of the gravest firing alert.")
    last_timestamp: datetime | None = Field(description="Event time of the newest frame.")
    last_heard_at: datetime | None = Field(description="When a frame last arrived.")
    sob: float | None
    spread_v: float | None
    eue: float | None = Field(description="Actual EUE at 0.3C.")
    remaining_life_days: float | None

    @classmethod
    def of(cls, pack: FleetPack) -> "PackSummary":
        return cls(
            **(dict(pack.digest) if pack.digest else {"pack_id": pack.pack_id, "cell_count": None}),
            attention=pack.attention,
            last_timestamp=None if pack.newest_s is None else as_datetime(pack.newest_s),
            last_heard_at=None if pack.heard_s is None else as_datetime(pack.heard_s),
            sob=pack.sob,
            spread_v=pack.spread_v,
            eue=pack.outlook.headline_eue,
            remaining_life_days=pack.outlook.remaining_life_days,
        )


class Paged(BaseModel):
    total: int = Field(description="How many match, over all pages.")
    next_offset: int | None = Field(description="Of the next page; null on the last.")


class PackList(Paged):
    packs: list[PackSummary]


class AlertList(Paged):
    alerts: list[Alert]


def next_offset(offset: int, limit: int, total: int) -> int | None:
    return offset + limit if offset + limit < total else None
