"""The fleet as a whole: its page, and its work list as JSON and CSV."""

import asyncio
import time
from typing import Annotated
from urllib.parse import urlencode

import numpy as np
from fastapi import APIRouter, Depends, Query, Response
from fastapi.responses import HTMLResponse

from packwatch.store.fleet_snapshot import Fleet
from packwatch.web.auth import require
from packwatch.web.backend import UseBackend
from packwatch.web.charts.fleet import ageing_plots
from packwatch.web.listings import DEFAULT_LIMIT, Limit, Offset, next_offset
from packwatch.web.packs_api import CsvResponse
from packwatch.web.pages import PAGE_HEADERS, render
from packwatch.web.problems import documented
from packwatch.web.survey import Survey
from packwatch.web.work_list import WorkList, jobs, jobs_csv

JOBS_SHOWN = 25

router = APIRouter(
    tags=["fleet"], dependencies=[Depends(require("read"))], responses=documented(401, 403, 503)
)
FleetName = Annotated[str | None, Query(description="Only the packs of this fleet.")]


@router.get("/v1/work-list", response_model=WorkList)
async def get_work_list(
    backend: UseBackend, fleet: FleetName = None, offset: Offset = 0, limit: Limit = DEFAULT_LIMIT
) -> Response:
    """Packs that have a fault or much to gain: by risk, and then by the kWh to gain."""
    snapshot = await backend.view.snapshot()

    def body() -> str:
        survey = Survey.of(snapshot, fleet)
        work = survey.work().tolist()
        return WorkList(
            jobs=jobs(snapshot, survey, work[offset : offset + limit]),
            total=len(work),
            next_offset=next_offset(offset, limit, len(work)),
        ).model_dump_json()

    return Response(await asyncio.to_thread(body), media_type="application/json")


@router.get("/v1/work-list.csv", response_class=CsvResponse)
async def get_work_list_csv(backend: UseBackend, fleet: FleetName = None) -> CsvResponse:
    """The whole work list as CSV."""
    snapshot = await backend.view.snapshot()

    def body() -> str:
        survey = Survey.of(snapshot, fleet)
        return jobs_csv(jobs(snapshot, survey, survey.work().tolist()))

    headers = {"Content-Disposition": "attachment; filename=work-list.csv"}
    return CsvResponse(await asyncio.to_thread(body), headers=headers)


@router.get("/fleet", include_in_schema=False)
async def overview_page(backend: UseBackend, fleet: FleetName = None, pack: str = "") -> Response:
    html = await asyncio.to_thread(overview_html, await backend.view.snapshot(), fleet, pack)
    return HTMLResponse(html, headers=PAGE_HEADERS)


def overview_html(snapshot: Fleet, fleet: str | None, pack_id: str) -> str:
    survey = Survey.of(snapshot, fleet)
    work, chosen = survey.work(), survey.find(pack_id) if pack_id else None
    profiles = []
    for name, members in survey.profiles.items():
        figures, mark = survey.figures[members], None
        if chosen is not None and chosen in members:
            mark = survey.figures[chosen]
        soh = figures["soh"][~np.isnan(figures["soh"])]
        profiles.append(
            {
                "name": name,
                "packs": len(members),
                "known": len(soh),
                "median_soh": float(np.median(soh)) if len(soh) else None,
                "plots": ageing_plots(figures, mark),
                "chosen": mark is not None,
            }
        )
    gains_kwh = survey.figures["gain_kwh"][work]
    return render(
        "overview.html",
        served=True,
        fleet=fleet,
        pack_id=pack_id,
        found=chosen is not None,
        standing=None if chosen is None else survey.standing(chosen),
        packs=len(survey.rows),
        profiles=profiles,
        due=survey.due_by_quarter(time.time()),
        jobs=jobs(snapshot, survey, work[:JOBS_SHOWN].tolist()),
        job_count=len(work),
        gain_kwh=float(np.nansum(gains_kwh)),
        query=f"?{urlencode({'fleet': fleet})}" if fleet else "",
    )
