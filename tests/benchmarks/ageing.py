"""CPU time that SOH, the circuit model and the EUE finding add to each window of 96 cells."""

import time
from collections import Counter

from packwatch.health.diagnosis.efficiency import efficiency_findings
from packwatch.health.figures.ageing import Ageing, age
from packwatch.health.figures.pack_figures import figure
from packwatch.health.figures.soh import judge_soh
from packwatch.health.history import History
from packwatch.health.thresholds import Thresholds
from packwatch.simulate.pack import simulate_pack
from packwatch.simulate.spec import Fault, PackSpec
from tests.support.histories import with_window
from tests.support.windows import windows_of
from tests.validation.markdown import table

DAYS = 10
PACKS = {
    "Sound NMC": PackSpec(cell_count=96),
    "Sound LFP": PackSpec(cell_count=96, chemistry="lfp"),
    "NMC, a weak cell": PackSpec(cell_count=96, faults=(Fault("low_capacity", 5, 0, 0.25),)),
}


def measure(spec):
    profile, limits, spent_s = spec.profile(), Thresholds(), Counter()
    history, ageing, firing = History(), Ageing(), frozenset()

    def timed(work, *arguments):
        start_s = time.process_time()
        result = work(*arguments)
        spent_s[work] += time.process_time() - start_s
        return result

    windows = [w for day in simulate_pack(spec, DAYS) for w in windows_of(day.readings)]
    for window in windows:
        history = timed(with_window, history, window, profile, limits)
        found = timed(figure, history, profile, limits)
        firing = frozenset(finding.key for finding in found.findings)
        ageing = timed(age, ageing, window, found)
        timed(judge_soh, ageing, found, None, firing, limits.low_soh)
        timed(efficiency_findings, found.estimates, found.model, firing, limits.low_eue)
    ours_s = [spent_s[work] for work in (age, judge_soh, efficiency_findings)]
    in_ms = (f"{1000 * seconds / len(windows):.2f} ms" for seconds in (*ours_s, sum(ours_s)))
    return *in_ms, f"{sum(ours_s) / (spent_s[with_window] + spent_s[figure]):.2f}"


if __name__ == "__main__":
    table(
        "Pack | Circuit and ERL | SOH | EUE finding | All three | Over the cell estimates' time",
        ([name, *measure(spec)] for name, spec in PACKS.items()),
    )
