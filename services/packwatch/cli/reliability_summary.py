"""A reliability study, laid out for a person."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.table import Table

from packwatch.cli.console import err, out, printable
from packwatch.lab.cell_life import CellLife, Life
from packwatch.lab.reliability import Study


def print_summary(study: Study, unit: str) -> None:
    """`unit` is that of the histories' time, in the singular."""
    _print_table(
        "Cells",
        ["cell", f"SOH points lost per 100 {unit}s", f"{unit} of reaching 80%", "fade", "rests on"],
        (
            [
                printable(cell.cell),
                f"{1e4 * cell.drift:.3g}",
                _end(cell),
                "speeding up" * cell.fade_accelerating,
                _basis(cell),
            ]
            for cell in study.cells
        ),
    )
    layout = study.layout
    wiring = f"{layout.series} in series by {layout.parallel} in parallel"
    theta = "" if study.clayton_theta is None else f"; Clayton θ = {study.clayton_theta:.3g}"
    _print_table(
        f"A new pack, {wiring}{theta}",
        ["model", f"reliability at {unit} {study.horizon:.0f}", f"life in {unit}s (5% to 95%)"],
        (
            [name, f"{study.reliability[name]:.4f}", _span(life)]
            for name, life in study.life.items()
        ),
    )
    if study.regressions:
        _print_table(
            "Regressions on the observed pack",
            ["model", "a", "b", "c", "R²", "F", "p"],
            (
                [
                    fit.model,
                    *(f"{fit.coefficients[k]:.3g}" if k in fit.coefficients else "" for k in "abc"),
                    f"{fit.r_squared:.3f}",
                    f"{fit.f_statistic:.3g}",
                    f"{fit.p_value:.2g}",
                ]
                for fit in study.regressions
            ),
        )
    if study.designs:
        _print_table(
            "Layouts, most reliable first",
            ["parallel", "per module", "modules", "V", "kWh", "reliability", "5% failed by"],
            (
                [
                    *map(str, (design.cells_per_brick, design.bricks_per_module, design.modules)),
                    f"{design.voltage_v:.0f}",
                    f"{design.energy_kwh:.1f}",
                    f"{design.reliability:.4f}",
                    _time(design.life_5_percent),
                ]
                for design in study.designs
            ),
        )
    for note in study.notes:
        err.print(printable(note))


def _print_table(title: str, heads: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(*heads, box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*row)
    out.print(title, table)


def _end(cell: CellLife) -> str:
    return _span(cell.life) if cell.life else f"{_time(cell.reached_at)} (measured)"


def _basis(cell: CellLife) -> str:
    if cell.life is None:
        return ""
    return f"{cell.peers} peers, {cell.peer_share:.0%}" if cell.peers else "its own trend"


def _span(life: Life) -> str:
    if life.low is None:
        return "too far off to say"
    return f"{_time(life.value)} ({_time(life.low)} to {_time(life.high)})"


def _time(time: float | None) -> str:
    return "unknown" if time is None else f"{time:.0f}"
