"""What `analyze` costs: on 20 rows, on a simulated fleet and on a real log."""

import contextlib
import io
import tempfile
import time
from functools import partial
from itertools import islice
from pathlib import Path

import pandas as pd

import packwatch.health.parallel  # noqa: F401  (so that no run pays for the imports)
from packwatch.cli.main import app
from packwatch.logs.log import LogFile
from packwatch.telemetry.input_spec import InputSpec
from tests.benchmarks.interleaved import cpu_s, in_turn, python, ranged, ratios, simulate
from tests.support.reference_logs import reference_log

ANALYZE = ("-m", "packwatch", "analyze", "--json")


def short_log(fleet, folder):
    """In processes of their own, by CPU time."""
    with fleet.open() as source:
        header, first = next(source), next(source)
        own = (row for row in source if row.split(",")[0] == first.split(",")[0])
        (folder / "short.csv").write_text("".join([header, first, *islice(own, 19)]))
    jobs = {
        "ours": lambda: python(*ANALYZE, folder / "short.csv").cpu_s,
        "imports": lambda: python("-c", "import numpy, pydantic, typer, scipy.linalg").cpu_s,
    }
    ours, imports = in_turn(jobs, repeats=3).values()
    print(
        f"analyze on 20 rows, over importing numpy, pydantic, typer and scipy.linalg: "
        f"{ratios(ours, imports, 2)}; it takes {ranged(ours, 2)} s"
    )


def over_pandas(name, path, *options):
    """In this process, by CPU time, and so without start-up."""
    arguments = ["analyze", str(path), *options, "--json", "--jobs", "1"]

    def analyze():
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            app(arguments, standalone_mode=False)

    def read():
        list(LogFile(Path(path), InputSpec(), time.time()))

    jobs = {
        "ours": partial(cpu_s, analyze),
        "reading": partial(cpu_s, read),
        "pandas": lambda: sorted(cpu_s(pd.read_csv, path) for _ in range(3))[1],
    }
    ours, reading, pandas = in_turn(jobs).values()
    print(
        f"analyze on {name}, over pandas reading it: {ratios(ours, pandas)}; it takes "
        f"{ranged(ours)} s, and its reading alone {ratios(reading, pandas)} times pandas's"
    )


def many_packs(name, fleet):
    """By the clock, so it shows nothing unless two cores are idle."""
    jobs = {n: lambda n=n: python(*ANALYZE, fleet, "--jobs", n).wall_s for n in ("1", "2")}
    one, two = in_turn(jobs).values()
    print(
        f"analyze on {name}, two processes over one: {ratios(two, one, 2)}; "
        f"one takes {ranged(one)} s"
    )


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        simulate(folder / "fleet.csv", packs=8, days=5)
        short_log(folder / "fleet.csv", folder)
        over_pandas("8 packs for 5 days", folder / "fleet.csv")
        over_pandas("car2", *reference_log("car2").arguments(folder))
        many_packs("8 packs for 5 days", folder / "fleet.csv")
        simulate(folder / "month.csv", packs=8, days=30)
        many_packs("8 packs for 30 days", folder / "month.csv")


if __name__ == "__main__":
    main()
