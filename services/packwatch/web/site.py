"""The routes of the pages."""

import asyncio
import time
from typing import Annotated
from urllib.parse import urlencode

from fastapi import APIRouter, Depends, Query, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from packwatch.store.fleet_snapshot import Attention, Order
from packwatch.stream.writeback import pack_path
from packwatch.telemetry.limits import MAX_ID_LENGTH
from packwatch.web.auth import require
from packwatch.web.backend import PackId, UseBackend, UseWorkshop, no_such_pack
from packwatch.web.forms import Form
from packwatch.web.outcomes import track_records
from packwatch.web.pages import PAGE_HEADERS, pack_html, render

PACKS_PER_PAGE = 50

router = APIRouter(include_in_schema=False)


@router.get("/", dependencies=[Depends(require("read"))])
async def fleet_page(
    backend: UseBackend,
    q: str = "",
    fleet: str | None = None,
    attention: Attention | None = None,
    page: Annotated[int, Query(ge=1)] = 1,
    sort: Order = "attention",
) -> Response:
    snapshot = await backend.view.snapshot()
    outcomes = track_records(await backend.view.outcomes())
    chosen = {
        "q": q,
        "fleet": fleet,
        "attention": attention,
        "sort": None if sort == "attention" else sort,
    }

    def link(**changes: object) -> str:
        query = urlencode({key: value for key, value in (chosen | changes).items() if value})
        return f"/?{query}" if query else "/"

    def html() -> str:
        offset = (page - 1) * PACKS_PER_PAGE
        packs, total = snapshot.packs(offset, PACKS_PER_PAGE, q.strip(), fleet, attention, sort)
        return render(
            "fleet.html",
            **chosen,
            served=True,
            packs=packs,
            total=total,
            offset=offset,
            page=page,
            counts=snapshot.attention_counts(),
            now_s=time.time(),
            link=link,
            track_records=outcomes,
            pack_path=pack_path,
        )

    return HTMLResponse(await asyncio.to_thread(html), headers=PAGE_HEADERS)


@router.get("/packs/{pack_id:text}", dependencies=[Depends(require("read"))])
async def pack_page(backend: UseBackend, workshop: UseWorkshop, pack_id: PackId) -> Response:
    found = await backend.packs.page(pack_id)
    if found is None:
        raise no_such_pack(pack_id)
    silences = [silence for silence in await workshop.silences() if silence.fits(pack_id)]
    html = await asyncio.to_thread(pack_html, *found, pack_path("/v1/cells", pack_id), silences)
    return HTMLResponse(html, headers=PAGE_HEADERS)


@router.post("/alerts/{alert_id}/acknowledge", dependencies=[Depends(require("operate"))])
async def acknowledge_form(backend: UseBackend, alert_id: str, form: Form) -> Response:
    alert = await backend.acknowledge(alert_id, form.get("by", "")[:MAX_ID_LENGTH] or None)
    return RedirectResponse(pack_path("/packs", alert.pack_id), status_code=303)
