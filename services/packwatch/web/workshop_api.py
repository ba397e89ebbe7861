"""The API for the workshop: records, silences, outcomes, and the frames around an alert."""

from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Query, Response
from pydantic import BaseModel, Field

from packwatch.health.records import NewOutcome, NewRecord, NewSilence, Outcome, Record, Silence
from packwatch.health.report import KeptFrame
from packwatch.health.watch.recorder import MOST_CLIPS, SAFETY_TYPES
from packwatch.telemetry.limits import MAX_ID_LENGTH
from packwatch.web.auth import require
from packwatch.web.backend import PackId, UseBackend, UseWorkshop, no_such_pack
from packwatch.web.frame_csv import frame_csv
from packwatch.web.packs_api import CsvResponse, attachment, get_report
from packwatch.web.problems import documented

router = APIRouter(prefix="/v1", tags=["workshop"], responses=documented(401, 403, 503))
READ = [Depends(require("read"))]
OPERATE = [Depends(require("operate"))]


class RecordList(BaseModel):
    records: list[Record]


class SilenceList(BaseModel):
    silences: list[Silence]


class FrameList(BaseModel):
    frames: list[KeptFrame]
    unknown: str | None = Field(None, description="Why there are none.")


@router.post("/records/{pack_id:text}", dependencies=OPERATE, responses=documented(404))
async def add_record(
    backend: UseBackend, workshop: UseWorkshop, pack_id: PackId, body: NewRecord
) -> Record:
    """Record work on a pack. Needs the operate right."""
    return await workshop.record(await get_report(backend, pack_id), body)


@router.get("/records/{pack_id:text}", dependencies=READ, responses=documented(404))
async def list_records(workshop: UseWorkshop, pack_id: PackId) -> RecordList:
    """A pack's records in order of time, each repair with its gain."""
    if (records := await workshop.records(pack_id)) is None:
        raise no_such_pack(pack_id)
    return RecordList(records=records)


@router.post("/silences", dependencies=OPERATE)
async def add_silence(workshop: UseWorkshop, body: NewSilence) -> Silence:
    """Hold back alerts until a time. They are still raised and listed. Needs the operate right."""
    return await workshop.silence(body)


@router.get("/silences", dependencies=READ)
async def list_silences(workshop: UseWorkshop) -> SilenceList:
    """The silences in force, the first to end first."""
    return SilenceList(silences=await workshop.silences())


@router.delete("/silences/{id}", dependencies=OPERATE, responses=documented(404))
async def end_silence(
    workshop: UseWorkshop,
    id: str,
    by: Annotated[str | None, Query(max_length=MAX_ID_LENGTH)] = None,
) -> Silence:
    """End a silence now. What it held and still fires is sent. Needs the operate right."""
    if silence := await workshop.end_silence(id, by):
        return silence
    raise HTTPException(404, f"no silence in force has the id {id!r}")


@router.post("/alerts/{alert_id}/outcome", dependencies=OPERATE, responses=documented(404))
async def set_outcome(
    backend: UseBackend, workshop: UseWorkshop, alert_id: str, body: NewOutcome
) -> Outcome:
    """Say what was found. It replaces an earlier outcome. Needs the operate right."""
    return await workshop.judge(await backend.alert(alert_id), body)


@router.get(
    "/alerts/{alert_id}/frames",
    dependencies=READ,
    response_model=FrameList,
    responses={200: {"content": {"text/csv": {}}}, **documented(404)},
)
async def get_frames(
    backend: UseBackend, alert_id: str, format: Literal["json", "csv"] = "json"
) -> FrameList | Response:
    """The frames before and after a safety alert, oldest first."""
    alert = await backend.alert(alert_id)
    page = await backend.packs.page(alert.pack_id)
    frames = page[1].alert_frames.get(alert_id, []) if page else []
    if format == "csv":
        return CsvResponse(frame_csv(frames), headers=attachment(f"alert-{alert.id}.csv"))
    if frames:
        return FrameList(frames=frames)
    if alert.type not in SAFETY_TYPES:
        return FrameList(frames=[], unknown="Frames are kept only around safety alerts.")
    why = f"None were kept. A pack keeps the frames of {MOST_CLIPS} alerts at most."
    return FrameList(frames=[], unknown=why)
