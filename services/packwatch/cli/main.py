"""The `packwatch` command."""

import atexit
import codecs
import gc
import io
import json
import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from packwatch.cli import alerts, calibrate, dead_letters
from packwatch.cli.analyze import analyze
from packwatch.cli.check import check
from packwatch.cli.console import err
from packwatch.cli.demo import demo
from packwatch.cli.model import model
from packwatch.cli.reliability import reliability
from packwatch.cli.replay import replay
from packwatch.cli.serve import serve
from packwatch.cli.simulate import simulate
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.tuning import tune_memory

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (demo, serve, analyze, replay, simulate, model, reliability, check):
    app.command()(command)
app.add_typer(calibrate.app, name="calibrate")
app.add_typer(alerts.app, name="alerts")
app.add_typer(dead_letters.app, name="dead-letters")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"packwatch {version('packwatch')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Battery health for vehicle fleets: names the cell, the cause and the repair."""


def _escaped(error: UnicodeError) -> tuple[str, int]:
    """Letters that the output's encoding lacks, spelt so that people and JSON can read them."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return json.dumps(error.object[error.start : error.end])[1:-1], error.end


def main() -> None:
    # The matrices are small, so BLAS threads only spin. This must come before numpy is imported.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    tune_memory()
    atexit.register(gc.freeze)  # nothing needs collecting at the end
    codecs.register_error("as_json", _escaped)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="as_json")
    try:
        app(prog_name="packwatch")
    except BadInput as error:
        err.print(f"error: {error}")
        sys.exit(2)
