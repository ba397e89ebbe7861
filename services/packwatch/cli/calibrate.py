"""`packwatch calibrate`: fit a profile from lab data."""

import json
import math
import sys
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from packwatch.cli.console import err
from packwatch.cli.options import refuse_overwrite
from packwatch.telemetry.errors import BadInput

if TYPE_CHECKING:
    from packwatch.telemetry.profile import Profile

app = typer.Typer(help="Fit a profile from lab data.", no_args_is_help=True)

Base = Annotated[
    Path | None, typer.Option("--profile", help="A profile to add to; its other keys are kept.")
]
Output = Annotated[
    Path | None, typer.Option("--output", "-o", help="Write the profile here, and not to stdout.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the fit and the profile as JSON.")]


@app.command()
def ecm(
    tests: Annotated[
        list[Path],
        typer.Argument(help="HPPC logs of one cell: time_s,current_a,voltage_v[,temp_c,ah_out]."),
    ],
    validate: Annotated[
        Path | None, typer.Option(help="A log to predict, such as a drive cycle. Never fitted.")
    ] = None,
    rated_capacity_ah: Annotated[
        float | None, typer.Option(help="Of the pack that the profile is for.")
    ] = None,
    base: Base = None,
    output: Output = None,
    as_json: AsJson = False,
) -> None:
    """Identify the circuit model, OCV and g(SOC) from pulse tests at one or more temperatures."""
    from packwatch.cli.lab_files import read_bench_log
    from packwatch.lab.circuit import calibrate_circuit, validate_circuit
    from packwatch.methods.bench_log import UnfitLog

    refuse_overwrite("--output", output, [*tests, validate])
    start = _base_profile(base, rated_capacity_ah)
    logs = [read_bench_log(path) for path in tests]
    drive = read_bench_log(validate) if validate else None
    try:
        fit = calibrate_circuit(logs, start)
    except UnfitLog as error:
        raise BadInput(f"{', '.join(map(str, tests))}: {error}") from None
    errors = validate_circuit(fit.table, drive) if drive else None

    lowest, highest = fit.soc_tested
    err.print(
        f"Capacity {fit.table.capacity_ah:.4g} Ah, tested from {highest:.0%} to {lowest:.0%} "
        f"charge. Error on the tests: {fit.fit_rmse_v * 1000:.1f} mV RMS."
    )
    for at in fit.conditions:
        err.print(
            f"At {at.temp_c:.1f} °C: {at.resistance_ohm * 1000:.3g} mΩ over 10 s at half charge; "
            f"{at.capacity_ah[1.0]:.4g} Ah at 1C."
        )
    if errors:
        err.print(
            f"Error on {validate}: {errors.rmse_v * 1000:.1f} mV RMS, "
            f"{errors.max_error_v * 1000:.0f} mV at most."
        )
    results = {
        "capacity_ah": fit.table.capacity_ah,
        "soc_tested": fit.soc_tested,
        "fit": {"rmse_v": fit.fit_rmse_v},
        "validation": asdict(errors) if errors else None,
        "temperatures": [asdict(at) for at in fit.conditions],
    }
    _deliver(fit.profile, results, fit.notes, output, as_json)


@app.command()
def soh(
    discharges: Annotated[
        list[Path],
        typer.Argument(
            help="Discharges from full: [cell,cycle,]time_s,current_a,voltage_v[,temp_c]."
        ),
    ],
    capacity: Annotated[
        Path | None,
        typer.Option(help="A table of cell,cycle,capacity_ah. Without it, current is integrated."),
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(help="Use only rows of --capacity where this column is not 0. May repeat."),
    ] = None,
    rated_capacity_ah: Annotated[float | None, typer.Option(help="Of the tested cells.")] = None,
    min_soh: Annotated[
        float, typer.Option(min=0, max=1, help="Leave out discharges under this SOH.")
    ] = 0.5,
    base: Base = None,
    output: Output = None,
    as_json: AsJson = False,
) -> None:
    """Fit SOH to ERL and to the first 40% of a discharge, scoring both on cells left out."""
    from packwatch.cli.lab_files import read_discharges
    from packwatch.lab.soh import calibrate_soh

    refuse_overwrite("--output", output, [*discharges, capacity])
    if only and capacity is None:
        raise BadInput("--only names a column of the --capacity table; give that table too")
    start = _base_profile(base, None)
    tested_ah = _base_profile(base, rated_capacity_ah).rated_capacity_ah
    found = read_discharges(discharges, capacity, only or ())
    notes = []
    if tested_ah is None:
        tested_ah = round(max(discharge.capacity_ah for discharge in found), 4)
        notes.append(f"No rated capacity was given, so the largest, {tested_ah} Ah, is SOH 1.")
    if not (found := [d for d in found if d.capacity_ah >= min_soh * tested_ah]):
        raise BadInput(
            f"no discharge reaches {min_soh:.0%} of {tested_ah:g} Ah; give the tested cells' own "
            "--rated-capacity-ah"
        )
    fit = calibrate_soh(found, tested_ah)

    for name, score in fit.held_out.items():
        err.print(
            f"{name}: off by {100 * score.mean_error:.2f} points on average and "
            f"{100 * score.peak_error:.1f} at most, over {score.discharges} discharges of "
            f"{score.cells} cells, each left out in turn (the mean alone: "
            f"{100 * score.baseline_error:.2f})."
        )
    if start.rated_capacity_ah is None:
        notes.append("rated_capacity_ah is the tested cells'. Set it to the pack's.")
    fitted = {"soh": fit.table, "rated_capacity_ah": start.rated_capacity_ah or tested_ah}
    results = {"validation": {name: asdict(score) for name, score in fit.held_out.items()}}
    _deliver(start.model_copy(update=fitted), results, notes + fit.notes, output, as_json)


def _base_profile(path: Path | None, rated_ah: float | None) -> "Profile":
    from packwatch.telemetry.profile import Profile, load_profile

    profile = load_profile(path) if path else Profile()
    if rated_ah is None:
        return profile
    if not 0 < rated_ah < math.inf:
        raise BadInput("--rated-capacity-ah must be a number above 0")
    return profile.model_copy(update={"rated_capacity_ah": rated_ah})


def _deliver(
    profile: "Profile",
    results: Mapping[str, object],
    notes: list[str],
    output: Path | None,
    as_json: bool,
) -> None:
    import tomli_w

    for note in notes:
        err.print(note)
    keys = profile.model_dump(mode="json", exclude_defaults=True, exclude_none=True)
    if output:
        try:
            output.write_text(tomli_w.dumps(keys), encoding="utf-8")
        except OSError as error:
            raise BadInput(f"cannot write {output}: {error.strerror}") from None
        err.print(f"Wrote {output}")
    if as_json:
        sys.stdout.write(json.dumps({**results, "notes": notes, "profile": keys}, indent=2) + "\n")
    elif not output:
        sys.stdout.write(tomli_w.dumps(keys))
