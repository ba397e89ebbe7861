"""The HTTP application."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from importlib.metadata import version
from typing import Any

from fastapi import APIRouter, FastAPI
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from packwatch.config import Settings
from packwatch.meters import Meters
from packwatch.store.connection import STORE_ERRORS, Store
from packwatch.store.fleet import FleetView
from packwatch.stream.packs import Packs
from packwatch.stream.readiness import Readiness
from packwatch.telemetry.errors import BadInput
from packwatch.web import (
    alerts_api,
    certificate,
    fleet_site,
    metrics,
    packs_api,
    probes,
    problems,
    site,
    workshop_api,
    workshop_site,
)
from packwatch.web.backend import Backend


def create_app(
    settings: Settings,
    store: Store,
    packs: Packs,
    meters: Meters,
    readiness: Readiness,
    routers: Sequence[APIRouter] = (),
    *,
    fleet: bool = True,
) -> FastAPI:
    """The probes, `/metrics` and `routers`; with `fleet`, also the read API, the pages and the
    battery metrics, for which the process holds a view of the whole fleet."""
    app = _routes(routers, fleet)
    app.state.settings = settings
    app.state.meters = meters
    app.state.readiness = readiness
    app.state.backend = Backend(packs, FleetView(store)) if fleet else None
    return app


def openapi_schema(routers: Sequence[APIRouter] = ()) -> dict[str, Any]:
    """The OpenAPI document. Needs nothing to be running."""
    return _routes(routers, fleet=True).openapi()


def _routes(routers: Sequence[APIRouter], fleet: bool) -> FastAPI:
    app = FastAPI(
        title="Packwatch",
        summary="Battery health for vehicle fleets.",
        version=version("packwatch"),
        # Both documentation pages would load scripts from other sites.
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
        lifespan=_keeping_warm if fleet else None,
    )
    parts = packs_api, alerts_api, workshop_api, site, workshop_site, certificate, fleet_site
    fleet_routers = [part.router for part in parts] if fleet else []
    for router in (*routers, probes.router, metrics.router, *fleet_routers):
        app.include_router(router)
    for error in (HTTPException, RequestValidationError, BadInput, *STORE_ERRORS):
        app.add_exception_handler(error, problems.answer)
    return app


@asynccontextmanager
async def _keeping_warm(app: FastAPI) -> AsyncIterator[None]:
    task = asyncio.create_task(app.state.backend.view.keep_warm())
    try:
        yield
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task
