"""One pack's run through the engine, with its estimates set against the truth on the way.

Estimates are checked every 15 days, on cells that have no fault and were not replaced in the last
week, and leaks once they are a week old. Errors are over the estimates that are not null. Each
pack is analysed alone, so it learns nothing from its fleet. The cells of a pack share most of
their error, so coverage is only as certain as the number of packs makes it: 5 to 10 points.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from packwatch.health.figures.pack_figures import figure
from packwatch.health.figures.soh import judge_soh
from packwatch.health.offline import Analysis
from packwatch.simulate.pack import simulate_pack
from packwatch.simulate.spec import PackSpec
from packwatch.telemetry.readings import Readings
from tests.validation.scoring.baselines import Baselines
from tests.validation.scoring.marking import Marks, Raised, mark

OURS = "Packwatch"
CHECK_EVERY_DAYS = 15
SETTLING_DAYS = 7  # after a replacement, before the new cell's estimates are marked


@dataclass(frozen=True)
class Sitting:
    spec: PackSpec
    days: int
    marks: dict[str, Marks]  # by monitor
    # By quantity, (2, samples): the error, NaN where unknown, and 1 where the interval covers.
    checks: dict[str, np.ndarray]
    errors: list[str]  # exceptions that the engine caught, each at the cost of a window


def sit(spec, days):
    profile = spec.two_line_profile()
    analysis, baselines = Analysis(profile), Baselines()
    thresholds = analysis.rules.thresholds
    truths, checks = [], defaultdict(list)
    for day in simulate_pack(spec, days):
        truths.append(day.truth)
        if len(day.readings):
            block = day.block()
            analysis.add(block)
            baselines.add(Readings.unpack(block.records))
        if (day.number + 1) % CHECK_EVERY_DAYS == 0 and spec.pack_id in analysis.packs:
            memory = analysis.packs[spec.pack_id].memory
            figures = figure(memory.history, profile, thresholds)
            soh = judge_soh(memory.ageing, figures, None, frozenset(), thresholds.low_soh)
            for quantity, samples in _check(spec, day, figures, soh.headline):
                checks[quantity].append(samples)
    (report,) = analysis.finish()
    ours = [
        Raised(a.type, a.severity, tuple(a.cells), a.started_at.timestamp(), a.summary)
        for a in report.alerts
    ]
    monitors = {OURS: ours} | baselines.raised
    return Sitting(
        spec,
        len(truths),
        {name: mark(spec, truths, raised) for name, raised in monitors.items()},
        {quantity: np.hstack(samples) for quantity, samples in checks.items()},
        [repr(error) for error in analysis.packs[spec.pack_id].progress.errors],
    )


def _check(spec, day, figures, soh):
    truth, estimates = day.truth, figures.estimates
    faults = spec.faults_on(day.number)
    fresh = [r for r in spec.replacements if 0 <= day.number - r.day < SETTLING_DAYS]
    numbers = np.arange(1, spec.cell_count + 1)
    sound = ~np.isin(numbers, [cell for event in faults + fresh for cell in event.cells])

    capacity = _errors(estimates.capacity_ah, truth.capacity_ah, truth.capacity_ah)[:, sound]
    resistance = _errors(estimates.resistance_ohm, truth.resistance_ohm, truth.resistance_ohm)
    soc = _errors(estimates.soc_at_full, truth.soc_at_full)[:, sound]
    yield "capacity (%)", capacity
    yield "resistance (%)", resistance[:, sound]
    yield "resistance, relative to the pack (%)", _relative(resistance[:, sound])
    if truth.has_been_full:
        yield "SOC at full (points)", soc
    yield "SOC at full, relative to the pack (points)", _relative(soc)
    yield "SOH (points)", _errors(soh, np.array([truth.soh])) if soh else np.full((2, 1), np.nan)
    yield "leak of a sound cell (mA)", _errors(figures.leak_ma, truth.leak_ma, 100)[:, sound]
    leaks = [
        f for f in faults if f.type == "self_discharge" and day.number - f.day >= SETTLING_DAYS
    ]
    leaking = np.isin(numbers, [fault.cell for fault in leaks])
    scale_ma = np.where(leaking, truth.leak_ma, 1.0)
    yield "planted leak (%)", _errors(figures.leak_ma, truth.leak_ma, scale_ma)[:, leaking]


def _errors(estimate, true, scale=1.0):
    covered = (estimate.low <= true) & (true <= estimate.high)
    return np.array([100 * (estimate.value - true) / scale, covered])


def _relative(samples):
    """With the error that the cells share taken out. The report gives no interval for this."""
    errors = samples[0]
    known = errors[~np.isnan(errors)]
    return np.array([errors - (np.median(known) if known.size else 0), errors * np.nan])
