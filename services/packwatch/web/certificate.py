"""A pack's certificate: what a buyer or a warranty desk keeps, on one printed page."""

import asyncio
import time
from collections import Counter
from dataclasses import dataclass
from importlib.metadata import version
from statistics import median
from typing import NamedTuple

from fastapi import APIRouter, Depends
from fastapi.responses import HTMLResponse

from packwatch.health.report import Report, Trends
from packwatch.telemetry.frame import as_datetime
from packwatch.web.auth import require
from packwatch.web.backend import PackId, UseBackend, no_such_pack
from packwatch.web.charts.cells import QUANTITIES
from packwatch.web.charts.pack import soh_plot
from packwatch.web.charts.plot import Plot
from packwatch.web.pages import PAGE_HEADERS, render
from packwatch.web.problems import documented
from packwatch.web.verdict import Verdict, verdict

router = APIRouter(tags=["packs"], responses=documented(401, 403, 404, 503))

# The figures that the certificate would give, by their keys in a report's `unknown`.
_CERTIFIED = {
    "soh": "state of health",
    "advice": "usable energy",
    "reliability": "remaining life",
    "reliability.remaining_life_days": "remaining life",
    "cells": "the single cells",
    "cells.capacity_ah": "cell capacity",
    "cells.resistance_ohm": "cell resistance",
    "cells.soc_at_full": "charge when full",
}
_SPREAD_OF = ("capacity_ah", "resistance_ohm", "soc_at_full")


class Spread(NamedTuple):
    """One quantity over the cells for which it is known. Each end is a value and its cell."""

    title: str
    decimals: int
    lowest: tuple[float, int]
    middle: float
    highest: tuple[float, int]
    doubt: float  # half the usual cell's interval
    known: int


@dataclass(frozen=True, slots=True)
class _Sheet:
    report: Report
    verdict: Verdict
    spreads: list[Spread]
    soh_plot: Plot | None
    past_faults: Counter[str]  # by type
    unknown: dict[str, list[str]]  # for each reason, the figures that it keeps unknown


@router.get(
    "/certificates/{pack_id:text}",
    dependencies=[Depends(require("read"))],
    response_class=HTMLResponse,
)
async def get_certificate(backend: UseBackend, pack_id: PackId) -> HTMLResponse:
    """A page to print: the pack's health, what that rests on, and what is unknown."""
    if (found := await backend.packs.page(pack_id)) is None:
        raise no_such_pack(pack_id)
    html = await asyncio.to_thread(certificates_html, [found], time.time(), served=True)
    return HTMLResponse(html, headers=PAGE_HEADERS)


def certificates_html(
    packs: list[tuple[Report, Trends]], now_s: float, served: bool = False
) -> str:
    """One sheet for each pack."""
    return render(
        "certificate.html",
        sheets=[_sheet(*pack) for pack in packs],
        issued=as_datetime(now_s),
        version=version("packwatch"),
        served=served,
    )


def _sheet(report: Report, trends: Trends) -> _Sheet:
    unknown: dict[str, list[str]] = {}
    for key, name in _CERTIFIED.items():
        if reason := report.unknown.get(key):
            unknown.setdefault(reason, []).append(name)
    past = [a.type for a in report.alerts if a.status == "resolved" and a.severity != "info"]
    return _Sheet(
        report=report,
        verdict=verdict(report, trends),
        spreads=[spread for field in _SPREAD_OF if (spread := _spread(report, field))],
        soh_plot=soh_plot(trends) if len(trends.soh) > 1 else None,
        past_faults=Counter(past),
        unknown=unknown,
    )


def _spread(report: Report, field: str) -> Spread | None:
    known = {cell.cell: each for cell in report.cells if (each := getattr(cell, field))}
    if not known:
        return None
    quantity = QUANTITIES[field]
    scale = quantity.scale
    values = [(scale * estimate.value, cell) for cell, estimate in known.items()]
    return Spread(
        title=quantity.title,
        decimals=quantity.decimals,
        lowest=min(values),
        middle=median(value for value, _ in values),
        highest=max(values),
        doubt=scale * median(estimate.high - estimate.low for estimate in known.values()) / 2,
        known=len(known),
    )
