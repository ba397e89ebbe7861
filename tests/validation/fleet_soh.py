"""SOH from the self-calibrated ERL, on simulated packs whose duty never lets capacity show.

Each row is a new fleet of 18 packs, of which six never rest or never cycle deeply and are scored.
The last row gives the regression exact resistances: that much error is the packs' own differences.
"""

import sys
from dataclasses import replace
from itertools import cycle

import numpy as np

from packwatch.health.offline import Analysis
from packwatch.health.rules import DEFAULT_PROFILE
from packwatch.methods.box_cox import fit_box_cox
from packwatch.simulate.fleet import draw_fleet
from packwatch.simulate.pack import simulate_pack
from packwatch.simulate.spec import DAY_S, DEFAULT_START_S
from tests.validation.markdown import table

SEED, PACKS, CELLS = 500, 18, 8
SEASON_DAYS = {"January": 0, "July": 181}
DUTIES = ("depot", "taxi", "shuttle", "depot", "commuter", "shallow")
HIDDEN = ("shuttle", "shallow")
# Shuttles drive round the clock, and shallow duties hardly an hour a day.
DAYS = {"shuttle": 3, "shallow": 14}
USUAL_DAYS = 8


def run_fleet(seed, chemistry, start_s):
    """The calibration; (true SOH, report) for the hidden duties; and their errors at best."""
    drawn = draw_fleet(seed, PACKS, cell_count=CELLS, start_s=start_s, chemistries=[chemistry])
    analysis, truths = Analysis(drawn[0].profile()), {}
    labelled = []
    for spec, duty in zip(drawn, cycle(DUTIES)):
        interval_s = max(spec.sensors.interval_s, 10.0)
        spec = replace(spec, duty=duty).with_sensors(has_current=True, interval_s=interval_s)
        for day in simulate_pack(spec, DAYS.get(duty, USUAL_DAYS)):
            if len(day.readings):
                analysis.add(day.block())
        if duty in HIDDEN:
            truths[spec.pack_id] = day.truth
        else:
            labelled.append(day.truth)
    hidden = [(truths[r.pack_id].soh, r) for r in analysis.finish() if r.pack_id in truths]
    calibration = analysis.rules.calibrations.get(DEFAULT_PROFILE)
    return calibration, hidden, ideal_errors(labelled, truths.values())


def ideal_errors(labelled, hidden):
    """What is left with every resistance and label exact: the packs' own differences."""
    (x, y), (new_x, true) = (
        np.array([(truth.resistance_ohm.mean(), truth.soh) for truth in truths]).T
        for truths in (labelled, hidden)
    )
    return 100 * np.abs(fit_box_cox(x, y, cautious=True).curve(new_x) - true)


def score(pairs):
    """From (true SOH, estimate or None)."""
    known = [(true, estimate) for true, estimate in pairs if estimate]
    errors = np.array([100 * abs(estimate.value - true) for true, estimate in known])
    covered = sum(estimate.low <= true <= estimate.high for true, estimate in known)
    if not known:
        return [f"0 of {len(pairs)}", *[""] * 4]
    sizes = [f"{errors.mean():.1f}", f"{errors.max():.1f}"]
    return [f"{len(known)} of {len(pairs)}", *sizes, (errors <= 3).sum(), covered]


def rows(seed):
    everything, ideal = [], np.empty(0)
    for offset, chemistry in enumerate(("nmc", "lfp")):
        for season, day in SEASON_DAYS.items():
            start_s = DEFAULT_START_S + day * DAY_S
            fit, hidden, at_best = run_fleet(seed + day + offset, chemistry, start_s)
            everything, ideal = everything + hidden, np.r_[ideal, at_best]
            errors = fit and f"{100 * fit.held_out_error:.1f} ({100 * fit.baseline_error:.1f})"
            by_erl = score([(true, report.soh_methods["erl"]) for true, report in hidden])
            yield [f"{chemistry.upper()}, {season}", errors or "refused", *by_erl]
    yield ["All", "", *score([(true, r.soh_methods["erl"]) for true, r in everything])]
    yield ["All, headline SOH", "", *score([(true, r.soh) for true, r in everything])]
    sizes = f"{ideal.mean():.1f}", f"{ideal.max():.1f}"
    yield ["All, from true resistances", "", len(ideal), *sizes, (ideal <= 3).sum(), ""]


if __name__ == "__main__":
    table(
        "Fleet | Held-out error (the mean's) | Packs given SOH | Mean error | Largest "
        "| Within 3 points | In the 90% interval",
        rows(int(sys.argv[1]) if sys.argv[1:] else SEED),
    )
