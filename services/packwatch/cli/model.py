"""`packwatch model`: GRA, the copula and EUE from a table of bench measurements."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from packwatch.cli.console import err
from packwatch.telemetry.errors import BadInput


def model(
    cells: Annotated[
        Path, typer.Argument(help="A table of capacity_ah, resistance_ohm and maybe soc_at_full.")
    ],
    profile: Annotated[
        Path | None, typer.Option(help="The cells' chemistry, rated capacity and curves (TOML).")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    plots: Annotated[
        Path | None, typer.Option(help="Draw the model comparison and EUE into this folder.")
    ] = None,
) -> None:
    """Grade bench-measured cells, model their consistency, and find their EUE in series."""
    import numpy as np

    from packwatch.cli.model_summary import print_summary
    from packwatch.health.cells.cell_model import cell_model
    from packwatch.lab.bench import as_string, assess_bench
    from packwatch.logs.table import read_columns
    from packwatch.methods.eue import Cells
    from packwatch.telemetry.profile import Profile, load_profile

    assumed = cell_model(load_profile(profile) if profile else Profile())
    columns = read_columns(cells, ("capacity_ah", "resistance_ohm"), ("soc_at_full",))
    columns.setdefault("soc_at_full", np.full_like(columns["capacity_ah"], np.nan))
    table = Cells(**columns)
    try:
        report = assess_bench(table, assumed)
    except BadInput as error:
        raise BadInput(f"{cells}: {error}") from None

    if plots:
        from packwatch.cli.model_plots import write_plots

        for path in write_plots(report, as_string(table), plots):
            err.print(f"Wrote {path}")
    if as_json:
        sys.stdout.write(report.model_dump_json(indent=2) + "\n")
    else:
        print_summary(report)
