"""`packwatch reliability`: life from capacity histories, and the search over layouts."""

import math
import sys
from pathlib import Path
from typing import Annotated

import typer

from packwatch.telemetry.errors import BadInput

MAX_LAYOUT_CELLS = 10_000
MAX_PACK_V = 5000.0
MAX_DESIGNS = 300_000
MOST_CAPACITY_RATIO = 2.0
_SEARCH = "Search over layouts"


def reliability(
    histories: Annotated[
        Path, typer.Argument(help="A table of cell, capacity_ah, and cycle or day.")
    ],
    rated_capacity_ah: Annotated[
        float | None, typer.Option(help="Of one cell. By default, the median first capacity.")
    ] = None,
    cells: Annotated[str, typer.Option(help="Use the cells whose names match, as in 'A*'.")] = "*",
    series: Annotated[
        int | None, typer.Option(min=1, help="Cells in series. By default, as many as there are.")
    ] = None,
    parallel: Annotated[int, typer.Option(min=1, help="Cells in parallel.")] = 1,
    strings: Annotated[
        bool, typer.Option("--strings", help="Strings in parallel, and not groups in series.")
    ] = False,
    pack: Annotated[
        str | None,
        typer.Option(help="The history, per cell, of a real pack of this layout: fits the models."),
    ] = None,
    horizon: Annotated[
        float | None, typer.Option(help="Give reliability at this age. By default, the history's.")
    ] = None,
    voltage_v: Annotated[
        tuple[float, float] | None,
        typer.Option(help="Least and most nominal pack voltage.", rich_help_panel=_SEARCH),
    ] = None,
    energy_kwh: Annotated[
        tuple[float, float] | None,
        typer.Option(help="Least and most pack energy.", rich_help_panel=_SEARCH),
    ] = None,
    cell_v: Annotated[
        float, typer.Option(min=1, max=5, help="Nominal cell voltage.", rich_help_panel=_SEARCH)
    ] = 3.6,
    module_max_v: Annotated[
        float, typer.Option(help="Most nominal module voltage.", rich_help_panel=_SEARCH)
    ] = 50.0,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with the curves.")] = False,
) -> None:
    """Fit each cell's fade, and find the life of packs made of such cells."""
    from fnmatch import fnmatchcase
    from statistics import median

    from packwatch.cli.lab_files import read_histories
    from packwatch.cli.reliability_summary import print_summary
    from packwatch.lab.reliability import study
    from packwatch.methods.block_diagram import Layout
    from packwatch.methods.layout_search import Requirements

    _require_positive(rated_capacity_ah=rated_capacity_ah, horizon=horizon, cell_v=cell_v)
    _require_positive(voltage_v=voltage_v, energy_kwh=energy_kwh, module_max_v=module_max_v)
    if (voltage_v is None) != (energy_kwh is None):
        raise BadInput("the search over layouts needs both --voltage-v and --energy-kwh")
    if voltage_v and max(voltage_v) > MAX_PACK_V:
        raise BadInput(f"--voltage-v is limited to {MAX_PACK_V:.0f}")
    unit, table = read_histories(histories)
    if pack is not None and pack not in table:
        raise BadInput(f"{histories}: no history is named {pack!r}")
    chosen = {name: table[name] for name in table if name != pack and fnmatchcase(name, cells)}
    if not chosen:
        raise BadInput(f"{histories}: no cell with a history matches {cells!r}")
    layout = Layout(series or max(len(chosen) // parallel, 1), parallel, strings)
    if layout.cells > MAX_LAYOUT_CELLS:
        raise BadInput(f"a layout is limited to {MAX_LAYOUT_CELLS} cells")

    first_ah = [float(ah[0]) for _, ah in chosen.values()]
    if max(first_ah) > MOST_CAPACITY_RATIO * min(first_ah):
        raise BadInput(
            f"{histories}: the cells start at {min(first_ah):.4g} to {max(first_ah):.4g} Ah, so "
            "they are not of one type; choose some with --cells"
        )
    rated_ah = rated_capacity_ah or median(first_ah)
    needs = None
    if voltage_v and energy_kwh:
        needs = Requirements(voltage_v, energy_kwh, module_max_v, cell_v, rated_ah)
        if needs.most_designs > MAX_DESIGNS:
            raise BadInput("too many layouts to search; narrow --voltage-v or --energy-kwh")
    result = study(chosen, rated_ah, layout, None if pack is None else table[pack], horizon, needs)
    if rated_capacity_ah is None:
        result.notes.append(f"Rated capacity is taken as the median first one, {rated_ah:.4g} Ah.")
    if as_json:
        sys.stdout.write(result.model_dump_json(indent=2) + "\n")
    else:
        print_summary(result, unit)


def _require_positive(**options: float | tuple[float, float] | None) -> None:
    for name, given in options.items():
        values = given if isinstance(given, tuple) else (given,)
        if any(value is not None and not 0 < value < math.inf for value in values):
            raise BadInput(f"--{name.replace('_', '-')} must be a number above 0")
