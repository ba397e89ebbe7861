"""A pack's cell estimates as a table for spreadsheets."""

import csv
import io

from packwatch.health.report import CellReport, Estimate, Report

_ESTIMATES = ("capacity_ah", "resistance_ohm", "soc_at_full", "leak_ma")
_FORMULA_STARTS = ("=", "+", "-", "@")


def cell_csv(report: Report) -> str:
    """One row a cell, or one for the mean cell if none is listed. Unknown is an empty field."""
    out = io.StringIO()
    # A spreadsheet that splits on semicolons must not find a formula inside a pack id either.
    rows = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC)
    columns = [f"{name}{end}" for name in _ESTIMATES for end in ("", "_low", "_high")]
    csv.writer(out).writerow(["pack_id", "cell", *columns, "gra_score"])
    mean = CellReport(cell=0, capacity_ah=report.capacity_ah, resistance_ohm=report.resistance_ohm)
    for cell in [mean] if report.of_extremes else report.cells:
        figures = [figure for name in _ESTIMATES for figure in _figures(getattr(cell, name))]
        rows.writerow([as_text(report.pack_id), cell.cell or "mean", *figures, cell.gra_score])
    return out.getvalue()


def _figures(estimate: Estimate | None) -> tuple[float | None, ...]:
    return (estimate.value, estimate.low, estimate.high) if estimate else (None, None, None)


def as_text(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running the field as a formula."""
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
