"""`/metrics`: the service's own meters, and the health of the fleet."""

import asyncio
import gzip
import time

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from packwatch.store.connection import STORE_ERRORS
from packwatch.store.fleet_snapshot import Fleet
from packwatch.web.auth import require
from packwatch.web.backend import Backend
from packwatch.web.fleet_gauges import battery_metrics
from packwatch.web.outcomes import TrackRecord, outcome_metrics, track_records
from packwatch.web.problems import documented

# Well inside Prometheus's 10 s: the service's own meters matter most when Redis hangs.
FLEET_WAIT_S = 4.0

router = APIRouter(tags=["probes"])


@router.get(
    "/metrics",
    dependencies=[Depends(require("read"))],
    response_class=PlainTextResponse,
    responses=documented(401, 403),
)
async def metrics(request: Request) -> Response:
    """Prometheus's text format. While Redis is away it holds the service's own metrics only."""
    state = request.app.state
    body = generate_latest(state.meters.registry)
    if state.backend:
        fleet, outcomes = await _fleet_if_available(state.backend)
        max_packs = state.settings.metrics.max_packs
        body += await asyncio.to_thread(battery_metrics, fleet, max_packs, time.time())
        body += outcome_metrics(outcomes)
    headers = {"Vary": "Accept-Encoding"}
    if "gzip" in request.headers.get("accept-encoding", ""):
        body = await asyncio.to_thread(gzip.compress, body, compresslevel=1)
        headers["Content-Encoding"] = "gzip"
    return Response(body, headers=headers, media_type=CONTENT_TYPE_PLAIN_0_0_4)


async def _fleet_if_available(backend: Backend) -> tuple[Fleet | None, list[TrackRecord]]:
    try:
        async with asyncio.timeout(FLEET_WAIT_S):
            return await backend.view.snapshot(), track_records(await backend.view.outcomes())
    except (TimeoutError, *STORE_ERRORS):
        return None, []
