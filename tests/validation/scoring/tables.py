"""The scorecard's Markdown tables, and the list of what went wrong."""

import numpy as np

from packwatch.simulate.fleet import FAULT_SIZES
from packwatch.simulate.spec import DAY_S
from tests.validation.scoring.exam import is_plain
from tests.validation.scoring.sitting import OURS

SIZE_FORMATS = {
    "low_capacity": "{:.1%}",
    "high_resistance": "+{:.0%}",
    "self_discharge": "{:.2%} a day",
    "imbalance": "{:.1%}",
    "sensor_fault": "{:.3f} V",
    "thermal_event": "{:.0f} °C a minute",
}
GROUPS = {
    "NMC": lambda spec: spec.chemistry == "nmc",
    "LFP": lambda spec: spec.chemistry == "lfp",
    "no fault planted": lambda spec: not spec.faults,
    "no current reported": lambda spec: not spec.sensors.has_current,
    "never cycled deeply": lambda spec: spec.duty in ("shallow", "shuttle"),
    "voltages lag": lambda spec: spec.sensors.voltage_lag_s > 0,
    "SOC counts against the rating": lambda spec: spec.sensors.soc_counts_rating,
    "voltages in 5 or 10 mV steps": lambda spec: spec.sensors.voltage_step_v > 0.001,
}


def tables(sittings):
    sections = {
        "Monitors compared": _monitors(sittings),
        "By fault": _faults(sittings),
        "By kind of pack": _groups(sittings),
        "Estimates": _estimates(sittings),
    }
    return "\n\n".join(f"### {title}\n\n{_markdown(*rows)}" for title, rows in sections.items())


def pack_years(sittings):
    return sum(sitting.days for sitting in sittings) / 365.25


def _monitors(sittings):
    yield (
        "monitor",
        "plain faults: cell named",
        "cell and type",
        "false warnings a pack-year",
        "false criticals",
        "extra alerts a fault",
    )
    for name in sittings[0].marks:
        marks = [sitting.marks[name] for sitting in sittings]
        outcomes = [outcome for mark in marks for outcome in mark.outcomes]
        plain = [outcome for outcome in outcomes if is_plain(outcome.fault)]
        warnings, criticals = _false(sittings, name)
        yield (
            name,
            _share([any(a.severity != "info" for a in o.named_by) for o in plain]),
            _found(plain) if name == OURS else "–",
            warnings,
            criticals if name == OURS else "–",
            f"{sum(len(mark.extra) for mark in marks) / len(outcomes):.2f}" if outcomes else "–",
        )


def _faults(sittings):
    yield (
        "fault",
        "plain: found",
        "median delay",
        "90% within",
        "subtle: found",
        "smallest found",
        "largest missed",
    )
    for kind in FAULT_SIZES:
        outcomes = [outcome for outcome in _outcomes(sittings) if outcome.fault.type == kind]
        plain = [outcome for outcome in outcomes if is_plain(outcome.fault)]
        delays_s = [outcome.delay_s for outcome in plain if outcome.delay_s is not None]
        sized = [outcome for outcome in outcomes if outcome.fault.size]
        found = [outcome.fault.size for outcome in sized if outcome.delay_s is not None]
        missed = [outcome.fault.size for outcome in sized if outcome.delay_s is None]
        yield (
            f"`{kind}`",
            _found(plain),
            *(_duration(np.percentile(delays_s, p)) if delays_s else "–" for p in (50, 90)),
            _found([outcome for outcome in outcomes if not is_plain(outcome.fault)]),
            SIZE_FORMATS[kind].format(min(found)) if found else "–",
            SIZE_FORMATS[kind].format(max(missed)) if missed else "–",
        )


def _groups(sittings):
    yield (
        "packs",
        "pack-years",
        "plain faults found",
        "false warnings a pack-year",
        "false criticals",
    )
    for name, belongs in GROUPS.items():
        if group := [sitting for sitting in sittings if belongs(sitting.spec)]:
            plain = [outcome for outcome in _outcomes(group) if is_plain(outcome.fault)]
            yield name, f"{pack_years(group):.1f}", _found(plain), *_false(group, OURS)


def _estimates(sittings):
    yield "estimate", "cells", "known", "mean error", "bias", "90% interval covers"
    for quantity in dict.fromkeys(name for sitting in sittings for name in sitting.checks):
        for chemistry in ("NMC", "LFP", "both"):
            group = [s for s in sittings if chemistry in ("both", s.spec.chemistry.upper())]
            samples = [sitting.checks[quantity] for sitting in group if quantity in sitting.checks]
            errors, covered = np.hstack([np.empty((2, 0)), *samples])
            known = ~np.isnan(errors)
            figures = _accuracy(errors[known], covered[known])
            yield quantity, chemistry, _share(known), *figures


def _accuracy(errors, covered):
    if not errors.size:
        return "–", "–", "–"
    coverage = "–" if np.isnan(covered).all() else f"{covered.mean():.0%}"
    return f"{abs(errors).mean():.2f}", f"{errors.mean():+.2f}", coverage


def mistakes(sitting):
    """Lines on one pack: what it is, its estimates, and each miss, extra and false alert."""
    spec, sensors, marks = sitting.spec, sitting.spec.sensors, sitting.marks[OURS]
    yield (
        f"{spec.pack_id}: {spec.chemistry} {spec.duty}, every {sensors.interval_s:g} s, "
        f"lag {sensors.voltage_lag_s:.1f} s, scan {sensors.scan_s:.1f} s, "
        f"offset {sensors.current_offset_a:+.2f} A, unlogged {sensors.unlogged_share:.0%}, "
        f"current {sensors.has_current}, SOC of rating {sensors.soc_counts_rating}, "
        f"steps of {1000 * sensors.voltage_step_v:g} mV, "
        f"replaced {[(r.day, r.cells) for r in spec.replacements]}"
    )
    for quantity, (errors, covered) in sitting.checks.items():
        known = ~np.isnan(errors)
        if known.any() and not np.isnan(covered).all():
            _, bias, coverage = _accuracy(errors[known], covered[known])
            yield f"    {quantity}: bias {bias}, covered {coverage}"
    for error in sorted(set(sitting.errors)):
        yield f"  ERROR {error}"
    for outcome in marks.outcomes:
        if outcome.delay_s is None:
            instead = [f"{alert.severity} {alert.type}" for alert in outcome.named_by]
            label = "MISS" if is_plain(outcome.fault) else "miss (subtle)"
            yield f"  {label} {outcome.fault}, named by {instead}"
    for label, alerts in (("extra", marks.extra), ("FALSE", marks.false)):
        for alert in alerts:
            day = (alert.started_s - spec.start_s) / DAY_S
            what = f"{alert.severity} {alert.type} {list(alert.cells)}"
            yield f"  {label} day {day:.2f}: {what}: {alert.summary}"


def _outcomes(sittings):
    return [outcome for sitting in sittings for outcome in sitting.marks[OURS].outcomes]


def _false(sittings, monitor):
    severities = [alert.severity for sitting in sittings for alert in sitting.marks[monitor].false]
    warnings = severities.count("warning")
    return f"{warnings / pack_years(sittings):.2f} ({warnings})", severities.count("critical")


def _found(outcomes):
    return _share([outcome.delay_s is not None for outcome in outcomes])


def _share(flags):
    return f"{np.mean(flags):.0%} of {len(flags)}" if len(flags) else "–"


def _duration(seconds):
    return f"{seconds:.0f} s" if seconds < 1800 else f"{seconds / 3600:.1f} h"


def _markdown(header, *rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
