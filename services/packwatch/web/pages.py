"""The pages as HTML text. They run no script and load nothing from anywhere."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from packwatch.health.records import Silence
from packwatch.health.report import Report, Trends
from packwatch.store.fleet_rows import ALERT_TYPES
from packwatch.stream.writeback import pack_path
from packwatch.web import wording
from packwatch.web.cell_csv import cell_csv
from packwatch.web.charts.cells import QUANTITIES, copula_plots, estimate_plots, gra_plot
from packwatch.web.charts.heat_map import EDGES_MV, HeatMap, heat_map
from packwatch.web.charts.incident import incident_plots
from packwatch.web.charts.pack import eue_plot, soh_plot
from packwatch.web.charts.plot import Plot
from packwatch.web.verdict import Verdict, verdict

# Should escaping ever fail, injected markup can still neither run nor send anything.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'"
PAGE_HEADERS = {
    "Content-Security-Policy": f"{_POLICY}; form-action 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}

_FILTERS: tuple[Callable[..., Any], ...] = (
    wording.ago,
    wording.by_reason,
    wording.cells,
    wording.count,
    wording.duration,
    wording.evidence,
    wording.figure,
    wording.moment,
    wording.name,
    wording.prose,
)
_templates = Environment(
    loader=PackageLoader("packwatch.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_templates.filters.update({function.__name__: function for function in _FILTERS})
_templates.globals.update(policy=_POLICY, quantities=QUANTITIES, heat_edges_mv=EDGES_MV)
_templates.globals.update(pack_path=pack_path, alert_types=ALERT_TYPES)


@dataclass(frozen=True, slots=True)
class _PackPage:
    report: Report
    verdict: Verdict
    of_extremes: bool
    csv_url: str
    heat_map: HeatMap | None
    cell_plots: list[Plot]
    unknown_quantities: list[str]
    copula_plots: list[Plot]
    soh_plot: Plot | None
    eue_plot: Plot | None
    incident_plots: dict[str, list[Plot]]  # by the id of the alert


def _pack_page(report: Report, trends: Trends, csv_url: str) -> _PackPage:
    judged = verdict(report, trends)
    named = judged.named_cells
    return _PackPage(
        report=report,
        verdict=judged,
        of_extremes=report.of_extremes,
        csv_url=csv_url,
        heat_map=None if report.of_extremes else heat_map(trends, named),
        cell_plots=[*estimate_plots(report, named), *filter(None, [gra_plot(report, named)])],
        unknown_quantities=[
            quantity.name.lower()
            for field, quantity in QUANTITIES.items()
            if not any(getattr(cell, field) for cell in report.cells)
        ],
        copula_plots=copula_plots(report, named),
        soh_plot=soh_plot(trends),
        eue_plot=eue_plot(report),
        incident_plots={
            alert.id: incident_plots(alert, trends.alert_frames.get(alert.id, []))
            for alert in report.alerts
        },
    )


def render(template: str, **values: object) -> str:
    return _templates.get_template(template).render(values)


def pack_html(
    report: Report, trends: Trends, csv_url: str, silences: Sequence[Silence] = ()
) -> str:
    """A pack's page as the service shows it, with its links and forms."""
    return render(
        "packs.html", pages=[_pack_page(report, trends, csv_url)], served=True, silences=silences
    )


def standalone_html(pages: list[tuple[Report, Trends]]) -> str:
    """The pages of these packs as one file, the gravest first and their CSV tables included."""
    packs = []
    for report, trends in pages:
        table = base64.b64encode(cell_csv(report).encode()).decode()
        packs.append(_pack_page(report, trends, f"data:text/csv;charset=utf-8;base64,{table}"))
    packs.sort(key=lambda page: -page.verdict.rank)
    return render("packs.html", pages=packs, served=False)


def problem_html(status: int, detail: str) -> str:
    return render("problem.html", title=HTTPStatus(status).phrase, detail=detail, served=True)
