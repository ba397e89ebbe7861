"""Estimates and alerts on real vehicles, against their targets. See docs/accuracy.md."""

import json
import sys
from dataclasses import replace

import numpy as np
import pandas as pd

from packwatch.telemetry.profile import Profile, load_profile
from packwatch.telemetry.readings import Readings
from tests.support.field_logs import (
    COMMUTER,
    DAY_S,
    parts,
    read,
    report_on,
    with_faults,
    without_soc,
)
from tests.support.needs import shared_data
from tests.support.reference_logs import reference_log
from tests.validation.reference_packs import Figure, listed, loud, values_of

COUNTED_AH = {"car": 138, "bus-a": 587, "bus-b": 455}
FAULT_TYPES = ("low_capacity", "self_discharge", "high_resistance", "sensor_fault")
# The tester's count to the cut-off at C/20, and the share of it that each log is cut after.
PANASONIC_AH, PANASONIC_DEPTH = 2.995, 0.85


def at_most(name, value, limit, unit="%"):
    return Figure(name, f"{value:.2f}{unit}", f"≤ {limit}{unit}", bool(value <= limit))


def width(estimate):
    return 100 * (estimate.high - estimate.low) / estimate.value if estimate else np.nan


def commuter():
    report = report_on(read("field/commuter/log.csv.gz"), COMMUTER)
    figures = ("soh", "erl_ohm", "gra", "consistency", "eue", "advice")
    nulls = [key for key in figures if not getattr(report, key)]
    nulls += [k for k in ("capacity_ah", "resistance_ohm") if np.isnan(values_of(report, k)).any()]
    yield Figure("figures that are null", ", ".join(nulls) or "none", "none", not nulls)
    yield Figure("capacity", f"{report.capacity_ah.value:.1f} Ah")
    yield at_most("width of its interval", width(report.capacity_ah), 25)
    firing = sorted((a.type, a.cells) for a in report.alerts if a.status == "firing")
    right = firing == [("imbalance", [2]), ("imbalance", [81])]
    yield Figure("firing at the end", str(firing), "`imbalance` for 2 and 81", right)
    yield Figure("alerts in all", listed(report.alerts), "4 at most", len(report.alerts) <= 4)
    worst = sorted(cell.cell for cell in sorted(report.cells, key=lambda c: -c.gra_score)[:2])
    yield Figure("worst by GRA", str(worst), "[2, 81]", worst == [2, 81])


def commuter_halves():
    first, second = (
        report_on(half, COMMUTER) for half in parts(read("field/commuter/log.csv.gz"), 2)
    )
    yield at_most("pack capacity differs by", 100 * abs(first.soh.value / second.soh.value - 1), 2)
    for quantity, limit in (("capacity_ah", 0.2), ("resistance_ohm", 0.5)):
        one, other = (v / np.median(v) for v in (values_of(r, quantity) for r in (first, second)))
        yield at_most(
            f"relative `{quantity}`, RMS", 100 * np.sqrt(np.mean((one - other) ** 2)), limit
        )


def commuter_with_faults(draws=20):
    clean, rng = read("field/commuter/log.csv.gz"), np.random.default_rng(0)
    delays_h, blamed = {kind: [] for kind in FAULT_TYPES}, []
    for _ in range(draws):
        cells = rng.choice(np.arange(4, 78, 3), 4, replace=False) + rng.integers(2)
        onsets_s = clean.time_s[0] + DAY_S * rng.uniform(-2, 7, 4).clip(-1e-3)
        alerts = loud(report_on(with_faults(clean, cells, onsets_s), COMMUTER))
        for kind, cell, onset_s in zip(FAULT_TYPES, cells, onsets_s, strict=True):
            named = [a for a in alerts if (a.type, a.cells[:1]) == (kind, [cell])]
            delays_h[kind] += [(a.started_at.timestamp() - onset_s) / 3600 for a in named[:1]]
        blamed += [a for a in alerts if set(a.cells) - {2, 81, *cells, cells[3] + 1}]
    for kind, hours in delays_h.items():
        found = f"{len(hours)} of {draws}, after a median of {np.median(hours or np.nan):.0f} h"
        yield Figure(f"`{kind}` named", found, "all", len(hours) == draws)
    yield Figure("sound cells blamed", listed(blamed), "none", not blamed)


def charge_tests():
    truth = json.loads(shared_data("field/charge-tests/truth.json").read_text())

    def middle(log):
        return log[(log.soc_percent >= 30) & (log.soc_percent <= 80)]

    for name, cut, most_error, most_width in (
        ("whole charge", lambda log: log, 4, 12),
        ("30 to 80%", middle, 6, 25),
        ("whole charge, no SOC", without_soc, 4, 12),
        ("30 to 80%, no SOC", lambda log: without_soc(middle(log)), None, None),
    ):
        errors, widths, held = [], [], 0
        for car, facts in truth.items():
            profile = Profile(chemistry="nmc", rated_capacity_ah=facts["rated_capacity_ah"])
            true_soh = facts["measured_ah"] / facts["rated_capacity_ah"]
            if soh := report_on(cut(read(f"field/charge-tests/{car}.csv.gz")), profile).soh:
                errors.append(100 * (soh.value / true_soh - 1))
                widths.append(width(soh))
                held += soh.low <= true_soh <= soh.high
        each = ", ".join(f"{error:+.1f}%" for error in errors) or "none given"
        yield Figure(
            f"{name}: errors",
            each,
            "all five" if most_error else "",
            not most_error or len(errors) == 5,
        )
        yield Figure(f"{name}: held", f"{held} of {len(errors)}", "80%", held >= 0.8 * len(errors))
        if most_error:
            yield at_most(f"{name}: mean error", np.abs(errors).mean(), most_error)
            yield at_most(f"{name}: widest interval", max(widths), most_width)
        elif widths:
            yield Figure(f"{name}: widest interval", f"{max(widths):.0f}%")


def months():
    for name, counted_ah in COUNTED_AH.items():
        log, profile = (
            read(f"field/months/{name}.csv.gz"),
            load_profile(shared_data(f"field/months/{name}.toml")),
        )
        report, counted = report_on(log, profile), 100 * counted_ah / profile.rated_capacity_ah
        soh, thirds = (
            100 * report.soh.value,
            [100 * report_on(p, profile).soh.value for p in parts(log, 3)],
        )
        yield Figure(f"{name}: SOH", f"{soh:.1f}%", f"{counted:.1f} ± 5", abs(soh - counted) <= 5)
        yield at_most(f"{name}: width of its interval", width(report.soh), 25)
        yield at_most(f"{name}: range over thirds", np.ptp(thirds), 3, " points")
        yield Figure(f"{name}: alerts above `info`", listed(loud(report)))


def rack():
    alerts = loud(report_on(read("field/rack/rest.csv.gz"), Profile(chemistry="lfp")))
    named = sorted(cell for alert in alerts for cell in alert.cells)
    yield Figure("alerts", listed(alerts), "cells 112 and 116", named == [112, 116])


def _charges_only(log):
    runs = np.split(np.arange(len(log)), 1 + np.flatnonzero(np.diff(log.time_s) > 300))
    return log[np.concatenate([run for run in runs if log.current_a[run].mean() < 0])]


def _slow_without_rests(log):
    return log[np.abs(log.current_a) > 1][::3]


def _current_late(log):
    return replace(log, current_a=(log.current_a + np.roll(log.current_a, 1)) / 2)


def electrochemical_packs():
    for name in ("nmc-faulty", "lfp-faulty"):
        log, full = read(f"simulated/{name}/log.csv.gz"), reference_log(name).profile()
        true_ah = json.loads(shared_data(f"simulated/{name}/truth.json").read_text())["capacity_ah"]
        profile = Profile(chemistry=full.chemistry, rated_capacity_ah=full.rated_capacity_ah)
        for condition, cut in (
            ("as it is", log),
            ("charges only", _charges_only(log)),
            ("30 s, no rests", _slow_without_rests(log)),
            ("current late", _current_late(log)),
        ):
            report = report_on(cut, profile)
            error = 100 * np.abs(values_of(report, "capacity_ah") / true_ah - 1).mean()
            cells = [cell.capacity_ah for cell in report.cells]
            held = np.mean(
                [bool(c and c.low <= ah <= c.high) for c, ah in zip(cells, true_ah, strict=True)]
            )
            wide = width(report.capacity_ah)
            yield Figure(
                f"{name}, {condition}: error, held, width",
                f"{error:.1f}%, {held:.0%}, {wide:.0f}%",
                "≤ 5%, ≥ 80%, ≤ 25%",
                error <= 5 and held >= 0.8 and wide <= 25,
            )


def bench_cells():
    for name in ("hppc_25c", "hppc_10c", "us06_25c", "la92_25c", "us06_10c", "la92_10c", "la92_0c"):
        table = pd.read_csv(shared_data(f"cells/panasonic-18650pf/{name}.csv.gz"))
        table = table[table.ah_out.cummax() <= PANASONIC_DEPTH * PANASONIC_AH]
        capacity = report_on(
            _as_logged(table), Profile(chemistry="nca", rated_capacity_ah=2.9)
        ).capacity_ah
        error = 100 * (capacity.value / PANASONIC_AH - 1) if capacity else np.nan
        yield Figure(
            f"{name}: error, width",
            f"{error:+.1f}%, {width(capacity):.0f}%",
            "within 5%",
            abs(error) <= 5,
        )


def _as_logged(table):
    """At 1 s. The pulse tests omit the discharges between levels, which the count restores."""
    time_s = np.arange(table.time_s.min(), table.time_s.max())
    volts, temps_c, out_ah = (
        np.interp(time_s, table.time_s, table[key]) for key in ("voltage_v", "temp_c", "ah_out")
    )
    current_a = np.gradient(out_ah) * 3600
    if table.time_s.diff().max() < 300:
        current_a = np.interp(time_s, table.time_s, table.current_a)
    else:
        after = np.searchsorted(table.time_s, time_s).clip(1)
        volts[np.diff(table.time_s)[after - 1] > 60] = np.nan
    return Readings(1.7e9 + time_s, current_a, time_s * np.nan, volts[:, None], temps_c[:, None])


CASES = {
    case.__name__: case
    for case in (
        commuter,
        commuter_halves,
        commuter_with_faults,
        charge_tests,
        months,
        rack,
        electrochemical_packs,
        bench_cells,
    )
}


def main():
    missed = 0
    print("| data | figure | measured | target |\n| --- | --- | --- | --- |")
    for case in sys.argv[1:] or CASES:
        for figure in CASES[case]():
            missed += not figure.met
            verdict = "" if figure.met else " **missed**"
            name = case.replace("_", " ")
            print(
                f"| {name} | {figure.name} | {figure.measured} | {figure.target}{verdict} |",
                flush=True,
            )
    sys.exit(f"{missed} targets missed" if missed else 0)


if __name__ == "__main__":
    main()
