"""A repair's promised and measured gain, against the simulator's own cells."""

from dataclasses import replace

from packwatch.health.pack import Pack
from packwatch.health.rules import Rules
from packwatch.simulate.pack import simulate_pack
from packwatch.simulate.spec import Fault
from tests.support.repairs import CELL, MENDED, REPAIR_DAY, REPAIR_S, drive, enter, true_kwh

DAYS_AFTER = 4
CASES = {
    "a weak NMC cell": replace(MENDED, seed=11),
    "a weak LFP cell": replace(MENDED, seed=12, chemistry="lfp"),
    "a weak cell in a taxi": replace(MENDED, seed=13, duty="taxi"),
    "a leaking cell": replace(MENDED, seed=14, faults=(Fault("self_discharge", CELL, 0, 0.02),)),
    "a weak cell, recorded but not replaced": replace(MENDED, seed=15, replacements=()),
}


def main():
    print("| repair | promised | gained | true |\n|---|--:|--:|--:|")
    for name, spec in CASES.items():
        pack, rules = Pack.new(spec.pack_id), Rules(profiles={"default": spec.two_line_profile()})
        days = list(simulate_pack(spec, REPAIR_DAY + DAYS_AFTER))
        drive(pack, days[:REPAIR_DAY], rules)
        enter(pack, rules, "cells_replaced", REPAIR_S, cells=[CELL])
        drive(pack, days[REPAIR_DAY:], rules)
        gain = pack.logbook.records()[0].gain
        true = true_kwh(spec, days[-1].truth) - true_kwh(spec, days[REPAIR_DAY - 1].truth)
        figures = (gain.promised_kwh, gain.gained_kwh, true)
        shown = ("unknown" if kwh is None else f"{kwh:z.2f}" for kwh in figures)
        print(f"| {name} | {' | '.join(shown)} |")


if __name__ == "__main__":
    main()
