"""How well estimates and alerts match the truth of a simulated fleet. See docs/accuracy.md."""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from tests.support.needs import ROOT
from tests.validation.scoring.exam import draw_exam
from tests.validation.scoring.sitting import sit
from tests.validation.scoring.tables import mistakes, pack_years, tables

# Kept for the published figures. Tune on other seeds.
HELD_OUT = {"seed": 5_000_000, "packs": 64, "days": 183}
QUICK = {"seed": 1, "packs": 12, "days": 46}
PAGE = ROOT / "docs" / "accuracy.md"
BEGIN, END = "<!-- scorecard:begin -->", "<!-- scorecard:end -->"


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run on a tuning seed")
    parser.add_argument("--seed", type=int)
    parser.add_argument("--packs", type=int)
    parser.add_argument("--days", type=int, help="46 or more leaves room for faults")
    parser.add_argument("--only", nargs="+", metavar="PACK_ID", help="just these of the packs")
    parser.add_argument("--list", action="store_true", help="each pack's misses and false alerts")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")
    parser.add_argument("--write", action="store_true", help="put the tables in the docs")
    parser.set_defaults(**(QUICK if parser.parse_args().quick else HELD_OUT))
    return parser.parse_args()


def main():
    options = parse_options()
    exam = draw_exam(options.seed, options.packs, options.days)
    exam = [spec for spec in exam if not options.only or spec.pack_id in options.only]
    if not exam:
        sys.exit("no pack to examine; their ids run nmc-001, lfp-002 and so on")
    sittings = []
    with ProcessPoolExecutor(options.jobs) as pool:
        for sitting in pool.map(partial(sit, days=options.days), exam):
            sittings.append(sitting)
            if options.list:
                print(*mistakes(sitting), sep="\n", flush=True)
            else:
                print(f"pack {len(sittings)} of {len(exam)}", file=sys.stderr)
    result = (
        f"Seed {options.seed}: {len(exam)} packs for {options.days} days, "
        f"{pack_years(sittings):.1f} pack-years. "
        f"Windows lost to an error: {sum(len(sitting.errors) for sitting in sittings)}."
        f"\n\n{tables(sittings)}"
    )
    print(result)
    if options.write:
        page = PAGE.read_text(encoding="utf-8")
        before, after = page[: page.index(BEGIN)], page[page.index(END) :]
        PAGE.write_text(f"{before}{BEGIN}\n{result}\n{after}", encoding="utf-8")


if __name__ == "__main__":
    main()
