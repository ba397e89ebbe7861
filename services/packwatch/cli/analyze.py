"""`packwatch analyze`."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from packwatch.cli.console import err, printable
from packwatch.cli.options import JsonOption, refuse_overwrite
from packwatch.telemetry.errors import BadInput

if TYPE_CHECKING:
    from packwatch.config import Settings
    from packwatch.health.offline import Analysis
    from packwatch.health.rules import Rules
    from packwatch.logs.log import LogFile

SHOWN_REJECTIONS = 5
# One process reads the files, and cannot keep many more busy.
MOST_JOBS = 8
# Where there is no terminal to draw a bar on, a line is printed this often instead.
PLAIN_PROGRESS_S = 5.0


def analyze(
    files: Annotated[list[Path], typer.Argument(help="Logs of one pack or of many.")],
    profile: Annotated[Path | None, typer.Option(help="The packs' profile, in TOML.")] = None,
    as_json: JsonOption = False,
    html: Annotated[
        Path | None, typer.Option(help="Also write the pack pages to this file.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option(help="Use this service configuration's profiles and limits.")
    ] = None,
    certificate: Annotated[
        Path | None, typer.Option(help="Also write each pack's certificate to this HTML file.")
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(min=1, help="Processes to share packs among. By default one a core, up to 8."),
    ] = None,
) -> None:
    """Run the service's engine over logs, and report on each pack."""
    from packwatch.health.parallel import ParallelAnalysis
    from packwatch.health.rules import DEFAULT_PROFILE
    from packwatch.logs.log import LogFile
    from packwatch.telemetry.input_spec import InputSpec

    settings = None
    if config:
        from packwatch.config import load_settings

        settings = load_settings(config)
    inputs = [*files, profile, config, *(settings.profiles.values() if settings else ())]
    for option, output in (("--html", html), ("--certificate", certificate)):
        refuse_overwrite(option, output, inputs)
    if html and certificate and html.resolve() == certificate.resolve():
        raise BadInput("--html and --certificate name the same file")
    analysis = ParallelAnalysis.under(_rules(settings, profile))
    default = analysis.rules.profiles.get(DEFAULT_PROFILE)
    spec, now_s = default.input if default else InputSpec(), time.time()
    if len(files) > 1:
        files = sorted(files, key=lambda path: _first_time_ms(LogFile(path, spec, now_s)))
    with analysis.among(jobs or min(_cores(), MOST_JOBS), expects_several=len(files) > 1):
        for path in files:
            _read(path, LogFile(path, spec, now_s), analysis)
        reports = analysis.finish()
    for pack in analysis.packs.values():
        for error in pack.progress.errors[:1]:
            _say(f"warning: a window of {printable(pack.pack_id)} failed: {error!r}")

    if html or certificate:
        from packwatch.web.certificate import certificates_html
        from packwatch.web.pages import standalone_html

        packs_shown = [(report, analysis.trends(report.pack_id)) for report in reports]
        if html:
            _write(html, standalone_html(packs_shown))
        if certificate:
            _write(certificate, certificates_html(packs_shown, now_s))
    if as_json:
        packs = ",".join(report.model_dump_json(ensure_ascii=True) for report in reports)
        sys.stdout.write(f'{{"packs":[{packs}]}}\n')
    else:
        from packwatch.cli.analyze_summary import print_summary

        print_summary(reports)


def _rules(settings: "Settings | None", profile: Path | None) -> "Rules":
    """A profile that is named replaces those of the configuration."""
    from packwatch.health.rules import DEFAULT_PROFILE, Rules
    from packwatch.telemetry.profile import load_profile

    if settings is None:
        return Rules({DEFAULT_PROFILE: load_profile(profile)} if profile else {})
    from packwatch.config import rules_of

    alone = {"profiles": {DEFAULT_PROFILE: profile}, "assign_profiles": {}} if profile else {}
    return rules_of(settings.model_copy(update=alone))


def _say(line: str) -> None:
    print(line, file=sys.stderr)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _write(path: Path, page: str) -> None:
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise BadInput(f"cannot write {path}: {error.strerror}") from None


def _first_time_ms(log: "LogFile") -> int:
    """The middle of the first frames, so that one wrong timestamp does not misplace the file."""
    for chunk in log:
        for block in chunk.blocks:
            times_ms: Sequence[int] = sorted(block.records["time_ms"][:9].tolist())
            return times_ms[len(times_ms) // 2]
    return 0


@contextmanager
def _progress(name: str) -> Iterator[Callable[[float], None]]:
    """Gives a function to tell how much of the file has been read."""
    told_s = time.monotonic()

    def tell(fraction: float) -> None:
        nonlocal told_s
        if time.monotonic() - told_s > PLAIN_PROGRESS_S:
            _say(f"{name}: {fraction:.0%} read")
            told_s = time.monotonic()

    if not sys.stderr.isatty():
        yield tell
        return
    from rich.progress import (
        BarColumn,
        Progress,
        TaskProgressColumn,
        TextColumn,
        TimeRemainingColumn,
    )

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    with Progress(*columns, TimeRemainingColumn(), console=err.console, transient=True) as bar:
        task = bar.add_task(name, total=1)
        yield lambda fraction: bar.update(task, completed=fraction)


def _read(path: Path, log: "LogFile", analysis: "Analysis") -> None:
    name, frames, rejected = printable(path.name), 0, 0
    warnings = []
    with _progress(name) as tell:
        for chunk in log:
            analysis.add(*chunk.blocks, *(r.untimed for r in chunk.rejected if r.untimed))
            frames += sum(len(block.records) for block in chunk.blocks)
            for rejection in chunk.rejected:
                rejected += 1
                if rejected <= SHOWN_REJECTIONS:
                    warnings.append(f"line {rejection.position}: {printable(rejection.reason)}")
                analysis.reject(rejection.pack_id)
            tell(chunk.fraction)
    if not frames:
        raise BadInput("; ".join([f"{printable(str(path))} holds no readable frame", *warnings]))
    _say(f"{name}: {frames} frames" + (f", {rejected} rows rejected" if rejected else ""))
    for line in [*map(printable, log.assumptions), *warnings]:
        _say(f"  {line}")
