"""The API for packs: list, report, cell table, export and erase."""

import asyncio
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import APIRouter, Depends, Query, Response

from packwatch.health.report import Report
from packwatch.store.fleet_snapshot import Attention, Order
from packwatch.web.auth import require
from packwatch.web.backend import PackId, UseBackend, UseWorkshop, no_such_pack
from packwatch.web.cell_csv import cell_csv
from packwatch.web.listings import DEFAULT_LIMIT, Limit, Offset, PackList, PackSummary, next_offset
from packwatch.web.problems import documented

router = APIRouter(prefix="/v1", tags=["packs"], responses=documented(401, 403, 503))
_READ = [Depends(require("read"))]
_ADMIN = [Depends(require("admin"))]


class CsvResponse(Response):
    media_type = "text/csv"


@router.get("/packs", dependencies=_READ, response_model=PackList)
async def list_packs(
    backend: UseBackend,
    q: Annotated[str, Query(description="Part of a pack id, vehicle id or fleet name.")] = "",
    fleet: str | None = None,
    attention: Attention | None = None,
    offset: Offset = 0,
    limit: Limit = DEFAULT_LIMIT,
    sort: Annotated[Order, Query(description="Worst first; unknown last.")] = "attention",
) -> Response:
    """Packs, worst first: by default the gravest firing alert, then the lowest SOH."""
    snapshot = await backend.view.snapshot()

    def body() -> str:
        packs, total = snapshot.packs(offset, limit, q, fleet, attention, sort)
        return PackList(
            packs=[PackSummary.of(pack) for pack in packs],
            total=total,
            next_offset=next_offset(offset, limit, total),
        ).model_dump_json()

    return Response(await asyncio.to_thread(body), media_type="application/json")


@router.get("/packs/{pack_id:text}", dependencies=_READ, responses=documented(404))
async def get_report(backend: UseBackend, pack_id: PackId) -> Report:
    """All that is known about a pack."""
    if report := await backend.packs.report(pack_id):
        return report
    raise no_such_pack(pack_id)


# Not /packs/{id}/cells, which could as well be the report of a pack whose id ends in "/cells".
@router.get(
    "/cells/{pack_id:text}",
    dependencies=_READ,
    response_class=CsvResponse,
    responses=documented(404),
)
async def get_cells(backend: UseBackend, pack_id: PackId) -> CsvResponse:
    """A pack's cell estimates as CSV."""
    report = await get_report(backend, pack_id)
    return CsvResponse(cell_csv(report), headers=attachment(f"{pack_id}-cells.csv"))


@router.get("/exports/{pack_id:text}", dependencies=_ADMIN, responses=documented(404))
async def export_pack(workshop: UseWorkshop, pack_id: PackId, response: Response) -> dict[str, Any]:
    """Everything that is stored about a pack. Needs the admin right."""
    export = await workshop.export(pack_id)
    if export is None:
        raise no_such_pack(pack_id)
    response.headers.update(attachment(f"{pack_id}.json"))
    return export


@router.delete(
    "/packs/{pack_id:text}", dependencies=_ADMIN, status_code=204, responses=documented(404)
)
async def erase_pack(workshop: UseWorkshop, pack_id: PackId) -> None:
    """Resolve a pack's alerts and forget it. Its next frame starts it afresh. Needs admin."""
    if not await workshop.erase(pack_id):
        raise no_such_pack(pack_id)


def attachment(filename: str) -> dict[str, str]:
    return {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(filename, safe='')}"}
