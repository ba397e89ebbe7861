"""The API for alerts: list and acknowledge."""

from datetime import UTC, datetime
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Query
from pydantic import BaseModel, Field

from packwatch.health.alert import Alert, AlertType, Severity
from packwatch.store.fleet_snapshot import AlertFilter
from packwatch.telemetry.limits import MAX_ID_LENGTH
from packwatch.web.auth import require
from packwatch.web.backend import UseBackend
from packwatch.web.listings import DEFAULT_LIMIT, AlertList, Limit, Offset, next_offset
from packwatch.web.problems import documented

router = APIRouter(prefix="/v1", tags=["alerts"], responses=documented(401, 403, 503))


class Acknowledgement(BaseModel):
    by: str | None = Field(None, max_length=MAX_ID_LENGTH, description="Who is seeing to it.")


@router.get("/alerts", dependencies=[Depends(require("read"))])
async def list_alerts(
    backend: UseBackend,
    status: Literal["firing", "resolved"] | None = None,
    type: Annotated[list[AlertType] | None, Query(description="May be repeated.")] = None,
    severity: Annotated[list[Severity] | None, Query(description="May be repeated.")] = None,
    pack_id: str | None = None,
    fleet: str | None = None,
    acknowledged: bool | None = None,
    since: Annotated[
        datetime | None, Query(description="Started at or after; UTC where it has no offset.")
    ] = None,
    offset: Offset = 0,
    limit: Limit = DEFAULT_LIMIT,
) -> AlertList:
    """Alerts, resolved ones too: those firing first, the gravest of them first, then the newest."""
    wanted = AlertFilter(
        pack_id=pack_id,
        fleet=fleet,
        status=status,
        types=type or (),
        severities=severity or (),
        acknowledged=acknowledged,
        since=since and since.replace(tzinfo=since.tzinfo or UTC),
    )
    alerts, total = await backend.view.alerts(wanted, offset, limit)
    return AlertList(alerts=alerts, total=total, next_offset=next_offset(offset, limit, total))


@router.post(
    "/alerts/{alert_id}/acknowledge",
    dependencies=[Depends(require("operate"))],
    responses=documented(404),
)
async def acknowledge_alert(
    backend: UseBackend, alert_id: str, body: Acknowledgement | None = None
) -> Alert:
    """Record that someone is seeing to an alert. It fires on. Needs the operate right."""
    return await backend.acknowledge(alert_id, body.by if body else None)
