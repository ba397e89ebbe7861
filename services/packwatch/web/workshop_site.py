"""The workshop's forms, and the page of silences."""

import glob
import re
import time
from typing import Annotated

from fastapi import APIRouter, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from pydantic import BaseModel, Field

from packwatch.health.records import Name, NewOutcome, NewRecord, NewSilence
from packwatch.stream.writeback import pack_path
from packwatch.web import workshop_api
from packwatch.web.backend import PackId, UseBackend, UseWorkshop
from packwatch.web.forms import Form, filled
from packwatch.web.pages import PAGE_HEADERS, render
from packwatch.web.workshop_api import OPERATE, READ

router = APIRouter(include_in_schema=False)


class _Length(BaseModel):
    hours: Annotated[float, Field(gt=0, le=24 * 366)]


class _Ending(BaseModel):
    by: Name = None


@router.post("/records/{pack_id:text}", dependencies=OPERATE)
async def record_form(
    backend: UseBackend, workshop: UseWorkshop, pack_id: PackId, form: Form
) -> Response:
    words = form.get("cells", "").replace(",", " ").split()
    cells = [int(word) if re.fullmatch("[0-9]{1,9}", word) else word for word in words]
    record = filled(NewRecord, {**form, "cells": cells})
    await workshop_api.add_record(backend, workshop, pack_id, record)
    return _back(pack_id, "workshop")


@router.post("/alerts/{alert_id}/outcome", dependencies=OPERATE)
async def outcome_form(
    backend: UseBackend, workshop: UseWorkshop, alert_id: str, form: Form
) -> Response:
    outcome = await workshop_api.set_outcome(backend, workshop, alert_id, filled(NewOutcome, form))
    return _back(outcome.pack_id, "alerts")


@router.get("/silences", dependencies=READ)
async def silences_page(workshop: UseWorkshop) -> Response:
    html = render("silences.html", silences=await workshop.silences(), served=True)
    return HTMLResponse(html, headers=PAGE_HEADERS)


@router.post("/silences", dependencies=OPERATE)
async def silence_form(workshop: UseWorkshop, form: Form, pack: str = "") -> Response:
    """From a pack's own page the silence is for that `pack`, whatever its id holds."""
    fields = {
        **form,
        "pack_id": glob.escape(pack) or form.get("pack_id"),
        "types": [form["type"]] if "type" in form else None,
        "until": time.time() + 3600 * filled(_Length, form).hours,
    }
    await workshop.silence(filled(NewSilence, fields))
    return _back(pack, "workshop")


@router.post("/silences/{id}/end", dependencies=OPERATE)
async def end_silence_form(workshop: UseWorkshop, id: str, form: Form, pack: str = "") -> Response:
    await workshop_api.end_silence(workshop, id, filled(_Ending, form).by)
    return _back(pack, "workshop")


def _back(pack_id: str, section: str) -> Response:
    place = f"{pack_path('/packs', pack_id)}#pack-1-{section}" if pack_id else "/silences"
    return RedirectResponse(place, status_code=303)
