"""`packwatch replay`: logged frames, sent on as if a gateway had sent them."""

import time
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from packwatch.cli.console import err, printable
from packwatch.cli.interrupt import INTERRUPTED
from packwatch.cli.options import refuse_overwrite
from packwatch.cli.sending import (
    ConfigOption,
    Destination,
    HttpOption,
    KafkaOption,
    OutOption,
    SpeedOption,
    TopicOption,
    schedule_for,
)
from packwatch.telemetry.errors import BadInput

if TYPE_CHECKING:
    from packwatch.simulate.feed.rows import Row
    from packwatch.telemetry.input_spec import InputSpec

REJECTIONS_SHOWN = 3


def replay(
    files: Annotated[list[Path], typer.Argument(help="Logs, in any format that analyze reads.")],
    profile: Annotated[
        Path | None, typer.Option(help="A profile whose input table says how to read them.")
    ] = None,
    speed: SpeedOption = None,
    kafka: KafkaOption = None,
    config: ConfigOption = None,
    topic: TopicOption = None,
    http: HttpOption = None,
    out: OutOption = None,
    backfill: Annotated[
        bool, typer.Option("--backfill", help="As history, which pages nobody as it is read.")
    ] = False,
) -> None:
    """Send the frames of log files to Kafka, HTTP or a file, with their own timestamps."""
    from packwatch.telemetry.profile import Profile, load_profile

    destination = Destination(kafka, config, topic, http, out, backfill)
    schedule = schedule_for(speed)
    spec = (load_profile(profile) if profile else Profile()).input
    for path in files:
        if not path.exists():
            raise BadInput(f"cannot read {path}: no such file")
    refuse_overwrite("--out", out, files)
    rows = chain.from_iterable(_rows(path, spec) for path in files)
    # Read before the destination is opened, so that a bad log leaves an existing --out alone.
    first = next(rows, None)
    if first is None:
        raise BadInput("the files hold no readable frame")
    if not destination.send(chain([first], rows), schedule):
        raise typer.Exit(INTERRUPTED)


def _rows(path: Path, spec: "InputSpec") -> Iterator["Row"]:
    from packwatch.logs.log import LogFile
    from packwatch.simulate.feed.rows import rows_in_order

    log, skipped = LogFile(path, spec, time.time()), 0
    for chunk in log:
        for rejection in chunk.rejected[: max(REJECTIONS_SHOWN - skipped, 0)]:
            err.print(printable(f"warning: {path}, line {rejection.position}: {rejection.reason}"))
        skipped += len(chunk.rejected)
        yield from rows_in_order(chunk.blocks)
    for assumption in log.assumptions:
        err.print(f"note: {path}: {printable(assumption)}")
    if skipped:
        err.print(f"warning: {path}: unreadable rows that were not sent: {skipped:,}")
