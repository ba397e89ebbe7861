"""Jobs measured in turn, so that a machine whose speed wanders slows them all alike."""

import os
import subprocess
import sys
import time
from statistics import median
from typing import NamedTuple

RUNS = 3


class Cost(NamedTuple):
    cpu_s: float
    wall_s: float
    peak_mib: float


def in_turn(jobs, repeats=1):
    """For each named job, what it gave in each run. A run is the median of its repeats."""
    results = {name: [] for name in jobs}
    for _ in range(RUNS):
        rounds = [[job() for job in jobs.values()] for _ in range(repeats)]
        for name, given in zip(jobs, zip(*rounds, strict=True), strict=True):
            results[name].append(sorted(given)[repeats // 2])
    return results


def ranged(values, digits=1):
    return f"{median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def ratios(above, below, digits=1):
    return ranged([a / b for a, b in zip(above, below, strict=True)], digits)


def cpu_s(work, *arguments):
    started_s = time.process_time()
    work(*arguments)
    return time.process_time() - started_s


def python(*arguments):
    """What a Python process of its own costs. It has one BLAS thread, as Packwatch has."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    environment, started_s = os.environ | {"OPENBLAS_NUM_THREADS": "1"}, time.monotonic()
    with subprocess.Popen([sys.executable, *arguments], env=environment, **quiet) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, f"python {' '.join(map(str, arguments))} failed"
    wall_s = time.monotonic() - started_s
    return Cost(usage.ru_utime + usage.ru_stime, wall_s, usage.ru_maxrss / 1024)


def simulate(path, packs, days):
    """Writes a log of 96-cell packs."""
    pack = ["--packs", str(packs), "--cells", "96", "--interval", "10", "--chemistry", "nmc"]
    span = ["--days", str(days), "--start", "2025-01-01T05:00Z"]
    python("-m", "packwatch", "simulate", *pack, *span, "--out", path)
