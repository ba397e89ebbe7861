"""The plots of `packwatch model --plots`, after the copula paper's Figs. 8 and 9."""

from itertools import combinations
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from packwatch.cli.model_summary import MODEL_NAMES
from packwatch.lab.bench import BenchReport, model_samples
from packwatch.methods.curves import Floats
from packwatch.methods.eue import Cells
from packwatch.telemetry.errors import BadInput

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = {
    "measured": "#000000",
    "copula": "#0072b2",
    "independent": "#e69f00",
    "normal": "#cc79a7",
}
_AXES = {
    "capacity_ah": ("Capacity, Ah", 1),
    "resistance_ohm": ("Resistance, mΩ", 1000),
    "soc_at_full": ("SOC at full charge, %", 100),
}


def write_plots(report: BenchReport, cells: Cells, folder: Path) -> list[Path]:
    """Write PNG files and return their paths. The comparison is left out without a copula."""
    figures = {"eue": _eue(report), "gra": _gra(report)}
    if drawn := model_samples(cells):
        variables, measured, samples = drawn
        labels, scales = zip(*(_AXES[name] for name in variables), strict=True)
        shown = {name: repeats[0] * scales for name, repeats in samples.items()}
        figures["marginals"] = _marginals(labels, measured * scales, shown)
        figures["dependence"] = _dependence(labels, measured * scales, shown)
    paths = [folder / f"{name}.png" for name in figures]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, figure in zip(paths, figures.values(), strict=True):
            figure.savefig(path, dpi=120)
    except OSError as error:
        raise BadInput(f"cannot write plots to {folder}: {error.strerror}") from None
    return paths


def _marginals(labels: tuple[str, ...], measured: Floats, samples: dict[str, Floats]) -> Figure:
    figure = Figure((4.5 * len(labels), 4), layout="constrained")
    for column, label in enumerate(labels):
        axes = figure.add_subplot(1, len(labels), column + 1, xlabel=label)
        for name, cells in (samples | {"measured": measured}).items():
            axes.ecdf(cells[:, column], color=_COLOURS[name], label=MODEL_NAMES[name], lw=1.3)
    figure.axes[0].set_ylabel("Share of cells at or below")
    handles, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside upper center", ncols=len(names), frameon=False)
    return figure


def _dependence(labels: tuple[str, ...], measured: Floats, samples: dict[str, Floats]) -> Figure:
    pairs = list(combinations(range(len(labels)), 2))
    figure = Figure((11, 0.6 + 3.2 * len(pairs)), layout="constrained")
    figure.suptitle("Cells drawn from each model, behind the measured ones (black)")
    grid = figure.subplots(len(pairs), len(samples), sharex="row", sharey="row", squeeze=False)
    for row, (x, y) in zip(grid, pairs, strict=True):
        row[0].set_ylabel(labels[y])
        for axes, (name, cells) in zip(row, samples.items(), strict=True):
            axes.scatter(cells[:, x], cells[:, y], s=8, color=_COLOURS[name], alpha=0.4, lw=0)
            axes.scatter(measured[:, x], measured[:, y], s=9, color=_COLOURS["measured"], lw=0)
            axes.set(xlabel=labels[x], title=MODEL_NAMES[name])
    return figure


def _eue(report: BenchReport) -> Figure:
    figure = Figure((7, 4.2), layout="constrained")
    axes = figure.add_subplot(xlabel="Discharge rate, C", ylabel="Energy utilisation efficiency, %")
    rates = [row.c_rate for row in report.eue]
    axes.set_xticks(rates)
    if drawn := [row.expected for row in report.eue if row.expected]:
        value, low, high = 100 * np.array([(each.value, each.low, each.high) for each in drawn]).T
        colour = _COLOURS["copula"]
        axes.fill_between(rates, low, high, color=colour, alpha=0.15, label="90% of drawn packs")
        axes.plot(rates, value, "o-", color=colour, label="Expected")
    actual, balanced = 100 * np.array([(row.actual, row.balanced) for row in report.eue]).T
    axes.plot(rates, actual, "o-", color=_COLOURS["measured"], label="These cells")
    axes.plot(rates, balanced, "x--", color=_COLOURS["independent"], label="Balanced")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def _gra(report: BenchReport) -> Figure:
    figure = Figure((9, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="Cell", ylabel="GRA score (positive is worse)", ylim=(-1, 1))
    scores = np.array([cell.gra_score for cell in report.cells])
    axes.bar(np.arange(1, len(scores) + 1), scores, color=_COLOURS["copula"])
    axes.locator_params(axis="x", integer=True)
    worst = int(scores.argmax())
    if scores[worst] > 0:
        axes.annotate(f"cell {worst + 1}", (worst + 1, scores[worst]), ha="center", va="bottom")
    return figure
