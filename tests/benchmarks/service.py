"""The whole service on real Kafka and Redis. Each figure is the median of three interleaved runs.

table    the cost of a frame over the floor and the peer, and the delay of a safety alert
scale    the cost in a fleet ten times the size, and the first two rows of the sizing table
age      the cost with three years of history, over that with one month
workers  how two workers share a topic
http     the cost of a frame that is posted
"""

import argparse
import gc
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from tests.benchmarks.busy_fleet import INTERVAL_S, MODELS, BusyFleet
from tests.benchmarks.floor import decode
from tests.benchmarks.interleaved import RUNS
from tests.benchmarks.rig import LONGEST_S, Rig
from tests.support.needs import ROOT
from tests.support.servers import KafkaServer
from tests.validation.markdown import table

HERE = Path(__file__).parent
PEER_PYTHON = ROOT / ".venv-peer/bin/python"  # `make bench` installs Quix Streams there
# Alerts a second. The first is a storm, which alone takes a good part of a core.
ALERT_RATES = (10, 2)
PEER_FRAMES = 200_000
REQUEST_FRAMES = 2000


class Figures:
    """Named figures, each measured once in every run."""

    def __init__(self):
        self._runs = defaultdict(list)

    def add(self, name, value):
        self._runs[name].append(value)
        print(f"  {name}: {_short(value)}", file=sys.stderr, flush=True)

    def show(self, title):
        rows = (
            [name, _short(np.median(runs)), f"{_short(min(runs))} to {_short(max(runs))}"]
            for name, runs in self._runs.items()
        )
        table(f"{title} | median | range", rows)


def _short(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def reference_us(python, script, topics, frames, *more):
    command = [python, HERE / script, topics.bootstrap, topics.telemetry, str(frames), *more]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, timeout=LONGEST_S)
    return 1e6 * float(done.stdout) / frames


def main_table(options, bootstrap):
    figures, frames, seconds = Figures(), options.frames, options.seconds
    spare = RUNS * sum(ALERT_RATES) * seconds * 3 // 2  # some will not serve
    with Rig(bootstrap, BusyFleet(options.age_days), options.packs, spare) as rig:
        for run in range(RUNS):
            backlog = rig.backlog(frames)
            floor_us = reference_us(sys.executable, "floor.py", rig.topics, frames)
            rate = backlog.frames_per_s / 2
            live = rig.live(rate, seconds / 2)
            # The better of two, so that a disturbed floor does not flatter the service.
            floor_us = min(floor_us, reference_us(sys.executable, "floor.py", rig.topics, frames))

            figures.add("over the floor, from a backlog (aim 2.5)", backlog.worker_us / floor_us)
            figures.add("over the floor, live at half load (aim 3)", live.worker_us / floor_us)
            for per_s in ALERT_RATES:
                delays_s, refits, cores = rig.alerts(rate, seconds, per_s * seconds)
                name, p99_s = (
                    f"{per_s} alerts a second",
                    np.quantile(delays_s, 0.99, method="higher"),
                )
                figures.add(f"{name}: to the webhook, p99, s (aim 0.5)", p99_s)
                figures.add(f"{name}: median, s", np.median(delays_s))
                figures.add(f"{name}: early or lost", np.sum((delays_s < 0) | np.isinf(delays_s)))
                figures.add(f"{name}: refits meanwhile", refits)
                figures.add(f"{name}: worker, cores", cores)
            # Last, since the broker and the disk stay busy with its state for a while.
            state = rig.folder / f"peer-{run}"
            peer_us = reference_us(
                PEER_PYTHON, "peer.py", rig.topics, min(frames, PEER_FRAMES), state
            )
            figures.add("over the Quix Streams peer (aim 0.2)", backlog.worker_us / peer_us)
            figures.add("floor, µs of CPU a frame", floor_us)
            figures.add("peer, µs", peer_us)
            figures.add("service from a backlog, µs", backlog.worker_us)
            figures.add("service live, µs", live.worker_us)
            figures.add("Redis live, µs", live.redis_us)
            figures.add("full load, frames a second", backlog.frames_per_s)
            figures.add("Redis, KB a pack", rig.redis_bytes() / rig.packs / 1000)
    figures.show(f"{options.packs:,} packs")


def compare(figures, rigs, frames):
    """One run: the same backlog through two rigs."""
    (base, base_us), (other, other_us) = (
        (name, rig.backlog(frames).worker_us) for name, rig in rigs.items()
    )
    figures.add(f"{base}, µs of CPU a frame", base_us)
    figures.add(f"{other}, µs of CPU a frame", other_us)
    figures.add(f"{other} over {base}", other_us / base_us)


def scale(options, bootstrap):
    """With younger packs, where the machine has too little memory for both fleets."""
    figures, sizes, days = Figures(), (options.packs, 10 * options.packs), options.age_days
    free = 1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
    while sum(sizes) * (fleet := BusyFleet(days)).bytes_a_pack() > 0.8 * free:
        if not (days := days // 4):
            sys.exit("too little memory for these fleets; lower --packs")
    with ExitStack() as stack:
        rigs = {f"{n:,} packs": stack.enter_context(Rig(bootstrap, fleet, n)) for n in sizes}
        for _ in range(RUNS):
            compare(figures, rigs, options.frames * 2 // 3)
            for name, rig in rigs.items():
                live = rig.live(rig.packs / INTERVAL_S, options.seconds / 2)
                figures.add(f"{name} live: frames a second", live.frames_per_s)
                figures.add(f"{name} live: worker, cores", live.worker_us * live.frames_per_s / 1e6)
                figures.add(f"{name} live: Redis, cores", live.redis_us * live.frames_per_s / 1e6)
                figures.add(f"{name}: Redis, GB", rig.redis_bytes() / 1e9)
                figures.add(f"{name}: worker's peak, MiB", rig.peak_mib())
    figures.show(f"scale, with {days} days of history")


def age(options, bootstrap):
    """A commuter's car, whose few windows a day make three years quick to build."""
    figures, models = Figures(), [replace(MODELS[0], duty="commuter")]
    ages = options.age_days, round(36.5 * options.age_days)
    fleets = {f"{days} days": BusyFleet(days, models) for days in ages}
    with ExitStack() as stack:
        rigs = {n: stack.enter_context(Rig(bootstrap, f, options.packs)) for n, f in fleets.items()}
        for _ in range(RUNS):
            compare(figures, rigs, options.frames * 2 // 3)
    figures.show("history")


def workers(options, bootstrap):
    figures = Figures()
    with Rig(bootstrap, BusyFleet(options.age_days), options.packs, workers=2) as rig:
        for _ in range(RUNS):
            frames, cpu_s = rig.each("packwatch_frames_total"), rig.workers_cpu_s()
            cost = rig.backlog(options.frames)
            frames, cpu_s = rig.each("packwatch_frames_total") - frames, rig.workers_cpu_s() - cpu_s
            figures.add("the busier worker's share of the frames", frames.max() / frames.sum())
            figures.add("the busier worker's share of the CPU", cpu_s.max() / cpu_s.sum())
            figures.add("both, µs of CPU a frame", cost.worker_us)
            figures.add("both, frames a second", cost.frames_per_s)
            figures.add("commits redone so far", rig.each("packwatch_commit_conflicts_total").sum())
    figures.show("two workers")


def http(options, bootstrap):
    def post():
        for request in requests:
            client.post("/v1/telemetry", content=b"\n".join(request)).raise_for_status()
        return len(values)

    figures = Figures()
    with Rig(bootstrap, BusyFleet(options.age_days), options.packs) as rig:
        client = rig.workers[0].http
        for _ in range(RUNS):
            values = [rig.traffic.next_record()[1] for _ in range(options.frames * 2 // 3)]
            firsts = range(0, len(values), REQUEST_FRAMES)
            requests = [values[first : first + REQUEST_FRAMES] for first in firsts]
            cost = rig.cost(post)
            gc.disable()
            started_s = time.process_time()
            for request in requests:
                decode(request)
            decode_us = 1e6 * (time.process_time() - started_s) / len(values)
            gc.enable()
            figures.add("service, µs of CPU a frame", cost.worker_us)
            figures.add("over pydantic's decoding alone", cost.worker_us / decode_us)
    figures.show("HTTP")


PARTS = {"table": main_table, "scale": scale, "age": age, "workers": workers, "http": http}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=["table"])
    parser.add_argument("--packs", type=int, default=10_000)
    parser.add_argument("--frames", type=int, default=240_000, help="in a backlog")
    parser.add_argument("--seconds", type=int, default=30, help="of each stretch of alerts")
    parser.add_argument("--age-days", type=int, default=30)
    options = parser.parse_args()

    with ExitStack() as stack:
        if not (bootstrap := os.environ.get("PACKWATCH_TEST_KAFKA")):
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            bootstrap = stack.enter_context(KafkaServer(folder)).bootstrap
        for part in options.parts:
            PARTS[part](options, bootstrap)


if __name__ == "__main__":
    main()
