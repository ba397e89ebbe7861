"""Reports and frames for the tests of what people see."""

from packwatch.health.report import Balance, CellReport, Estimate, FrameCounts, Report

# Each is text in one place and something else in another: a page, a URL, a label or a sheet.
HOSTILE_NAMES = [
    '<img src=x onerror="alert(1)"></title><b id=injected>',
    'it\'s "quoted" \\ `and` {{ 7*7 }} {tag}',
    "<!channel> &amp; 50% #1?x=y",
    "depot/7/cells.csv",
    "/rooted//twice/",
    "../../metrics",
    "..",
    ".",
    "=HYPERLINK(A1);=1+1",
    "two\nlines",
    "电池 \u202ertl",
]


def extremes_report(cell_count=96):
    """Of a pack that reports only its highest and lowest cell."""
    return bare_report(cell_count=0).model_copy(
        update={
            "cell_count": cell_count,
            "capacity_ah": Estimate(value=138, low=130, high=146),
            "resistance_ohm": Estimate(value=5e-4, low=4e-4, high=6e-4),
            "soh": Estimate(value=0.92, low=0.87, high=0.97),
            "balance": Balance(soc_spread=0.038),
            "unknown": {"cells": "the pack lists no cells"},
        }
    )


def bare_report(pack_id="bus-1", cell_count=2, **fields):
    """A report in which nothing is known."""
    return Report(
        pack_id=pack_id,
        cell_count=cell_count,
        last_timestamp=None,
        frames=FrameCounts(),
        balance=Balance(),
        cells=[CellReport(cell=n + 1) for n in range(cell_count)],
        **fields,
    )
