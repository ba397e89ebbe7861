"""What a log ten times as long costs `packwatch analyze`, in CPU time and in peak memory.

python -m tests.benchmarks.long_log [DAYS]
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from tests.benchmarks.interleaved import in_turn, python, ranged, ratios, simulate


def write_logs(folder, days):
    """The whole log, its first tenth and its first rows: as they are, and newest first.

    It is streamed, because a child's peak memory starts from that of the process that forks it.
    """
    whole = folder / "simulated.csv"
    simulate(whole, packs=1, days=days)
    with whole.open("rb") as source:
        header, starts = source.readline(), [source.tell()]
        while source.readline():
            starts.append(source.tell())
        starts.pop()
        for order, step in (("oldest first", 1), ("newest first", -1)):
            counts = (20, len(starts) // 10, len(starts) // 10 * 10)
            for count in counts:
                with (folder / f"{count}.csv").open("wb") as log:
                    log.write(header)
                    for start in starts[:count][::step]:
                        source.seek(start)
                        log.write(source.readline())
            yield order, {count: folder / f"{count}.csv" for count in counts}


def main(days=100):
    with tempfile.TemporaryDirectory() as folder:
        for order, logs in write_logs(Path(folder), days):
            analyze = partial(python, "-m", "packwatch", "analyze", "--json")
            costs = in_turn({count: partial(analyze, log) for count, log in logs.items()})
            cpu_s, _, mib = np.array(list(costs.values())).transpose(2, 0, 1)
            for count, own_s, own_mib in zip(costs, cpu_s, mib, strict=True):
                print(
                    f"{order}, {count:7,} rows: {ranged(own_s)} s of CPU, {ranged(own_mib, 0)} MiB"
                )
            print(
                f"  ten times the rows: {ratios(cpu_s[2], cpu_s[1])} times the time, "
                f"{ratios(cpu_s[2] - cpu_s[0], cpu_s[1] - cpu_s[0])} without start-up, and "
                f"{ratios(mib[2], mib[1], 2)} times the memory"
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
