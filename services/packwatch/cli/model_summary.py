"""The readable form of `packwatch model`."""

from rich import box
from rich.table import Table

from packwatch.cli.console import out
from packwatch.health.report import Advice, Consistency, Estimate
from packwatch.lab.bench import BenchReport, Comparison

WORST_SHOWN = 5
MODEL_NAMES = {
    "measured": "Measured",
    "copula": "Copula",
    "independent": "Model #1 (independent)",
    "normal": "Model #2 (normal)",
}
_SYMBOLS = {"capacity_ah": "Q", "resistance_ohm": "R", "soc_at_full": "SOC"}


def print_summary(report: BenchReport) -> None:
    _heading(f"{report.cell_count} cells")
    if report.advice:
        _print_advice(report.advice)
    _print_eue(report)
    _print_worst_cells(report)
    if report.consistency and report.comparison:
        _print_consistency(report.consistency, report.comparison)
    _heading("\nAssumed")
    for note in report.notes:
        out.print(f"- {note}")
    if report.unknown:
        _heading("\nUnknown")
        for key, reason in report.unknown.items():
            out.print(f"- {key}: {reason}")


def _print_advice(advice: Advice) -> None:
    out.print(advice.summary)
    losses = {
        "ageing": advice.lost.ageing_kwh,
        "imbalance": advice.lost.imbalance_kwh,
        "weak cells": advice.lost.weak_cells_kwh,
    }
    known = [f"{1000 * kwh:,.0f} Wh to {cause}" for cause, kwh in losses.items() if kwh is not None]
    out.print(f"Lost: {', '.join(known)}.")


def _print_eue(report: BenchReport) -> None:
    _heading("\nEnergy utilisation efficiency")
    table = _table("Rate", "These cells", "Balanced", "Expected", "90% of drawn packs")
    for row in report.eue:
        drawn = ["unknown", ""]
        if expected := row.expected:
            drawn = [f"{expected.value:.1%}", f"{expected.low:.1%} to {expected.high:.1%}"]
        table.add_row(f"{row.c_rate:g}C", f"{row.actual:.1%}", f"{row.balanced:.1%}", *drawn)
    out.print(table)


def _print_worst_cells(report: BenchReport) -> None:
    _heading("\nWorst cells by GRA score")
    table = _table("Cell", "Score", "Paper's form", "Capacity, Ah", "Resistance, mΩ", "SOC")
    for cell in sorted(report.cells, key=lambda cell: -(cell.gra_score or 0))[:WORST_SHOWN]:
        table.add_row(
            str(cell.cell),
            f"{cell.gra_score:+.2f}",
            f"{report.gra_paper.scores[cell.cell - 1]:+.2f}",
            _figure(cell.capacity_ah),
            _figure(cell.resistance_ohm, scale=1000),
            _figure(cell.soc_at_full),
        )
    out.print(table)
    weights = ", ".join(f"{name} {weight:.2f}" for name, weight in report.gra.weights.items())
    out.print(f"Range {report.gra.range:.2f}, ε_z {report.gra.epsilon_z:.2f}. Weights: {weights}.")


def _print_consistency(consistency: Consistency, comparison: Comparison) -> None:
    df = consistency.degrees_of_freedom
    family = "Gaussian copula" if df is None else f"t copula, {df:.1f} degrees of freedom"
    _heading(f"\nConsistency: {family}")
    gaussian, t = consistency.distances["gaussian"], consistency.distances["t"]
    out.print(f"Squared distance to the empirical copula: Gaussian {gaussian:.4f}, t {t:.4f}.")
    if consistency.estimator == "kendall":
        out.print("Its correlation is taken from Kendall's τ, which the likelihood's fit missed.")
    table = _table("", *(MODEL_NAMES[name].replace(" (", "\n(") for name in comparison.models))
    measures = comparison.models.values()
    for index, variable in enumerate(comparison.variables):
        distances = (f"{each.marginal_distances[index]:.3f}" for each in measures)
        table.add_row(f"Marginal distance, {_SYMBOLS[variable]}", *distances)
    for index, pair in enumerate(comparison.pairs):
        name = "–".join(_SYMBOLS[variable] for variable in pair)
        table.add_row(f"Correlation, {name}", *(f"{m.correlations[index]:+.3f}" for m in measures))
        table.add_row(f"Kendall τ, {name}", *(f"{m.kendall_taus[index]:+.3f}" for m in measures))
    out.print(table)


def _heading(text: str) -> None:
    out.print(text, style="bold")


def _table(label: str, *figures: str) -> Table:
    table = Table(label, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in figures:
        table.add_column(name, justify="right")
    return table


def _figure(estimate: Estimate | None, scale: float = 1) -> str:
    return "unknown" if estimate is None else f"{estimate.value * scale:#.4g}"
