"""Reports as a person reads them in a terminal: the verdict first, then the figures."""

from collections.abc import Sequence

from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from packwatch.cli.console import out, printable
from packwatch.health.alert import SEVERITY_RANK, Alert
from packwatch.health.report import Estimate, Report

WORST_CELLS = 5
_STYLES = {"critical": "bold red", "warning": "bold yellow", "info": "bold"}
# The reasons that are worth a line here; the JSON has them all.
_TOPICS = {
    "cells": "Single cells",
    "capacity_ah": "Mean capacity",
    "resistance_ohm": "Mean resistance",
    "cells.capacity_ah": "Capacity",
    "cells.resistance_ohm": "Resistance",
    "cells.soc_at_full": "SOC at full",
    "soh": "SOH",
    "eue": "EUE",
    "reliability": "Remaining life",
}


def print_summary(reports: Sequence[Report]) -> None:
    for number, report in enumerate(reports):
        if number:
            out.print()
        frames = report.frames
        out.print(Text(printable(report.pack_id), "bold"))
        cells = [f"{report.cell_count} cells"] * bool(report.cell_count)
        cells += ["only the highest and lowest cell"] * report.of_extremes
        _line(
            f"{', '.join(cells)}; {frames.accepted} frames up to "
            f"{report.last_timestamp:%F %T} UTC "
            f"({frames.duplicate} repeated, {frames.rejected} rejected)"
        )
        _alerts(report.alerts)
        _figures(report)
        _cells(report)
        _section("Advice", [report.advice.summary] if report.advice else [])
        unknown = report.unknown
        _section(
            "Unknown", [f"{t}: {unknown[key]}" for key, t in _TOPICS.items() if key in unknown]
        )
        _section("Notes", report.notes)


def _line(text: str | Text | Table, indent: int = 2) -> None:
    out.print(Padding(text, (0, 0, 0, indent), expand=False))


def _section(title: str, lines: Sequence[str]) -> None:
    if lines:
        out.print()
        _line(Text(title, "bold"))
        for line in lines:
            _line(printable(line), 4)


def _alerts(alerts: Sequence[Alert]) -> None:
    out.print()
    if not alerts:
        _line(Text("No alerts.", "bold green"))
    for alert in sorted(alerts, key=lambda a: (a.status != "firing", -SEVERITY_RANK[a.severity])):
        when = f"since {alert.started_at:%F %R}"
        if alert.resolved_at:
            when = f"from {alert.started_at:%F %R}, resolved {alert.resolved_at:%F %R}"
        style = _STYLES[alert.severity] if alert.status == "firing" else "dim"
        _line(Text.assemble((f"{alert.severity.upper()} {alert.type}", style), f"  {when}"))
        _line(alert.summary, 4)
        if alert.status == "firing":
            _line(alert.action, 4)


def _figures(report: Report) -> None:
    lines, balance = [], report.balance
    if report.soh:
        soh = report.soh
        lines.append(f"SOH {soh.value:.1%} (90% interval {soh.low:.1%} to {soh.high:.1%})")
    if report.capacity_ah:
        lines.append(f"Mean cell capacity {_estimate(report.capacity_ah, 1, 1)} Ah")
    if report.resistance_ohm:
        lines.append(f"Mean cell resistance {_estimate(report.resistance_ohm, 1e3, 3)} mΩ")
    if balance.spread_v is not None:
        sob = "" if balance.sob is None else f"SOB {balance.sob:.2e}, "
        lines.append(f"Newest frame: {sob}spread {balance.spread_v * 1e3:.0f} mV")
    if balance.rest_spread_v is not None:
        lines.append(f"Spread without load {balance.rest_spread_v * 1e3:.0f} mV")
    if rates := [f"{e.actual:.1%} at {e.c_rate:g}C" for e in report.eue if e.actual is not None]:
        lines.append(f"EUE {', '.join(rates)}")
    if report.reliability and (life := report.reliability.remaining_life_days):
        lines.append(f"Remaining life {life.value:.0f} days ({life.low:.0f} to {life.high:.0f})")
    _section("Pack", lines)


def _cells(report: Report) -> None:
    scored = [cell for cell in report.cells if cell.gra_score is not None]
    if not scored:
        return
    _section("Cells", ["The worst by GRA score, with 90% intervals."])
    table = Table(box=None, pad_edge=False)
    for heading in ("cell", "GRA", "capacity Ah", "resistance mΩ", "SOC at full %"):
        table.add_column(heading, justify="right")
    for cell in sorted(scored, key=lambda cell: -(cell.gra_score or 0))[:WORST_CELLS]:
        table.add_row(
            str(cell.cell),
            f"{cell.gra_score:+.2f}",
            _estimate(cell.capacity_ah, 1, 1),
            _estimate(cell.resistance_ohm, 1e3, 2),
            _estimate(cell.soc_at_full, 100, 1),
        )
    _line(table, 4)


def _estimate(estimate: Estimate | None, scale: float, digits: int) -> str:
    if estimate is None:
        return "unknown"
    half_width = (estimate.high - estimate.low) / 2
    return f"{estimate.value * scale:.{digits}f} ± {half_width * scale:.{digits}f}"
