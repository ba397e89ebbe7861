"""Estimates and alerts on the reference data, against their targets. See docs/accuracy.md."""

import json
import sys
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import NamedTuple

import numpy as np

from packwatch.health.offline import Analysis
from packwatch.telemetry.profile import Profile
from tests.support.needs import shared_data
from tests.support.reference_logs import reference_log

DEADLINES_H = {
    "low_capacity": 7 * 24,
    "self_discharge": 72,
    "high_resistance": 24,
    "sensor_fault": 24,
}
PROFILES = ("full profile", "chemistry and rating", "no profile")


class Figure(NamedTuple):
    name: str
    measured: str
    target: str = ""  # empty if it is only for information
    met: bool = True


@cache
def blocks_of(name):
    return list(reference_log(name).blocks())


def reports_of(name, profile):
    return analysed(blocks_of(name), profile)


def analysed(blocks, profile):
    analysis = Analysis(profile)
    for block in blocks:
        analysis.add(block)
    reports = analysis.finish()
    for pack in analysis.packs.values():
        for error in pack.progress.errors:
            raise error
    return reports


def values_of(report, quantity):
    estimates = [getattr(cell, quantity) for cell in report.cells]
    return np.array([estimate.value if estimate else np.nan for estimate in estimates])


def simulated(name, given=PROFILES[0]):
    """With less than the full profile, the only targets are the right alerts and no others."""
    full = reference_log(name).profile()
    bare = Profile(chemistry=full.chemistry, rated_capacity_ah=full.rated_capacity_ah)
    (report,) = reports_of(name, (full, bare, None)[PROFILES.index(given)])
    truth = json.loads(shared_data(f"simulated/{name}/truth.json").read_text())
    return against_truth(report, truth, full.chemistry if given == PROFILES[0] else None)


def against_truth(report, truth, judged_as):
    """`judged_as` is the chemistry whose errors and deadlines are the targets, if any."""
    strict = judged_as is not None
    yield from _errors(report, truth, judged_as)

    others = loud(report)
    for fault in truth["faults"]:
        onset, most_h = datetime.fromisoformat(fault["onset"]), DEADLINES_H[fault["type"]]
        named = [a for a in others if a.type == fault["type"] and a.cells[:1] == [fault["cell"]]]
        hours = (named[0].started_at - onset) / timedelta(hours=1) if named else np.inf
        others = [alert for alert in others if alert not in named[:1]]
        target, met = (f"≤ {most_h} h", hours <= most_h) if strict else ("found", bool(named))
        yield Figure(f"`{fault['type']}` after", f"{hours:.0f} h", target, met and hours >= 0)
    yield Figure("other alerts", listed(others), "none", not others)


def _errors(report, truth, judged_as):
    sound = np.ones(report.cell_count, np.bool_)
    for fault in truth["faults"]:
        sound[fault["cell"] - 1 : fault["cell"] + (fault["type"] == "sensor_fault")] = False
    capacity, resistance = (
        (values_of(report, key) / truth[key])[sound] for key in ("capacity_ah", "resistance_ohm")
    )
    soc = (values_of(report, "soc_at_full") - truth["soc_at_full"])[sound]
    for name, errors, unit, limits in (
        ("capacity error", capacity - 1, "%", {"nmc": 1, "lfp": 3}),
        ("resistance error", resistance - 1, "%", {"nmc": 10}),
        ("relative resistance error", resistance / np.median(resistance) - 1, "%", {"nmc": 2}),
        ("SOC error", soc, " points", {"nmc": 0.5}),
    ):
        mean, limit = 100 * np.abs(errors).mean(), limits.get(judged_as)
        figure = Figure(name, "unknown" if np.isnan(mean) else f"{mean:.2f}{unit}")
        yield figure._replace(target=f"≤ {limit}{unit}", met=mean <= limit) if limit else figure


def car1():
    (report,) = _measured("car1")
    blaming = [a for a in report.alerts if a.cells or a.severity == "critical"]
    yield Figure("critical, or blaming a cell", listed(blaming), "none", not blaming)
    known = np.isfinite(values_of(report, "resistance_ohm")).sum()
    yield Figure("cells given a resistance despite the lag", str(known), "96", known == 96)
    yield Figure("alerts above `info`", listed(loud(report)))


def car2():
    (report,) = _measured("car2")
    first = next((alert.cells for alert in report.alerts if alert.cells), None)
    yield Figure("first cell named", str(first), "[82]", first == [82])
    leaks = [a.started_at for a in report.alerts if (a.type, a.cells) == ("self_discharge", [82])]
    yield _between("`self_discharge` for it", leaks, "2019-04-15", "2019-07-19")
    alerts = loud(report)
    kinds = [(alert.type, *alert.cells) for alert in alerts]
    calm = len(set(kinds)) == len(kinds) <= 4 and ("sensor_fault",) not in kinds
    yield Figure("alerts above `info`", listed(alerts), "4 at most, none twice", calm)
    top, second = sorted(report.cells, key=lambda cell: -(cell.gra_score or 0))[:2]
    scores = f"cell {top.cell}, {top.gra_score:.2f}; next {second.gra_score:.2f}"
    yield Figure("highest GRA score", scores, "cell 82", top.cell == 82)


def car4():
    (report,) = _measured("car4")
    yield _first_critical([report], "2019-07-09 22:14:40", "2019-07-09 22:14:42")
    yield Figure("alerts above `info`", listed(loud(report)))


def leaf():
    reports = _measured("leaf")
    alerts = [alert for report in reports for alert in loud(report)]
    yield Figure("alerts above `info`", listed(alerts), "none", not alerts)
    milliohms = np.array([1e3 * np.median(values_of(r, "resistance_ohm")) for r in reports])
    each = ", ".join(f"{value:.2f}" for value in milliohms)
    plausible = ((milliohms >= 0.5) & (milliohms <= 0.8)).all()
    yield Figure("median resistance in each log", f"{each} mΩ", "0.5 to 0.8 mΩ", plausible)


def race_car():
    first, second, third = map(loud, _measured("race-car"))
    for day, alerts in (("03-03", first), ("03-11", second)):
        named = any(alert.cells[:1] == [43] for alert in alerts)
        yield Figure(f"alerts on {day}", listed(alerts), "cell 43", named)
    yield Figure("alerts on 03-27", listed(third))


def collapse():
    reports = _measured("collapse")
    year = reports[0].last_timestamp.year
    yield _first_critical(reports, f"{year}-04-11 07:27:53", f"{year}-04-11 07:28:13")
    yield Figure("alerts above `info` on 04-10", listed(loud(reports[0])))


def _measured(name):
    return reports_of(name, reference_log(name).profile())


def loud(report):
    return [alert for alert in report.alerts if alert.severity != "info"]


def listed(alerts):
    return ", ".join(f"`{a.type}` {a.cells[:1] or ''}".strip() for a in alerts) or "none"


def _first_critical(reports, earliest, latest):
    critical = [a for report in reports for a in report.alerts if a.severity == "critical"][:1]
    times = [alert.started_at for alert in critical if alert.type == "thermal_event"]
    return _between("first critical, a `thermal_event`", times, earliest, latest)


def _between(name, times, earliest, latest):
    low, high = (datetime.fromisoformat(text).replace(tzinfo=UTC) for text in (earliest, latest))
    if not times:
        return Figure(name, "never", f"by {latest}", met=False)
    return Figure(name, f"{times[0]:%F %T}", f"by {latest}", low <= times[0] <= high)


CASES = {
    f"{name}, {given}": lambda name=name, given=given: simulated(name, given)
    for name in ("nmc-faulty", "lfp-faulty")
    for given in PROFILES
} | {case.__name__.replace("_", "-"): case for case in (car1, car2, car4, leaf, race_car, collapse)}


def main():
    missed = 0
    print("| log | figure | measured | target |\n| --- | --- | --- | --- |")
    for case, figures in CASES.items():
        for figure in figures():
            missed += not figure.met
            verdict = "" if figure.met else " **missed**"
            print(f"| {case} | {figure.name} | {figure.measured} | {figure.target}{verdict} |")
    sys.exit(f"{missed} targets missed" if missed else 0)


if __name__ == "__main__":
    main()
