"""New electrochemical packs, against the reference packs' targets. See docs/accuracy.md.

PyBaMM's SPMe model solves each cell (Chen2020 for NMC, Prada2013 for LFP). Duty, wear and
temperature vary, and a third of the packs have no fault. The cells have no hysteresis, which makes
LFP easier than it is. The simulated charger does not watch the voltages, so a `cell_overvoltage`
can be true. The default seeds are kept for published figures: tune with `--seed 1`.
"""

import argparse
import json
import os
import subprocess
import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from tests.support.needs import ROOT
from tests.support.reference_logs import ReferenceLog
from tests.validation.reference_packs import against_truth, analysed

PUBLISHED_SEED = 1000
WRITER = ROOT / ".venv-physics/bin/python", ROOT / "tests/validation/physics/packs.py"


def examine(scratch, seed):
    subprocess.run([*WRITER, scratch, str(seed)], check=True)
    folder = Path(scratch) / str(seed)
    log = ReferenceLog([folder / "log.csv.gz"], (folder / "profile.toml").read_text())
    (report,) = analysed(log.blocks(), log.profile())
    truth, chemistry = json.loads((folder / "truth.json").read_text()), log.profile().chemistry
    return chemistry, list(against_truth(report, truth, chemistry))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=PUBLISHED_SEED, help="of the first pack")
    parser.add_argument("--packs", type=int, default=24)
    options = parser.parse_args()
    rows, seeds = defaultdict(list), range(options.seed, options.seed + options.packs)
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(os.cpu_count()) as pool:
        for chemistry, figures in pool.map(partial(examine, scratch), seeds):
            for figure in figures:
                rows[chemistry, figure.name, figure.target].append(figure)
    print("| cells | figure | target | met | each pack |\n| --- | --- | --- | --- | --- |")
    for (chemistry, name, target), figures in sorted(rows.items()):
        met = f"{sum(figure.met for figure in figures)} of {len(figures)}" if target else ""
        each = ", ".join(figure.measured for figure in figures)
        print(f"| {chemistry} | {name} | {target} | {met} | {each} |")


if __name__ == "__main__":
    main()
