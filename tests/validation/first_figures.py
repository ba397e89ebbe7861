"""Which figures each kind of telemetry gives, and on which day they first appear.

See docs/signals.md. Each pack is simulated with 12 cells and a frame every 30 s, and is analysed
alone with a two-line profile, so it learns nothing from a fleet. It is looked at as each day ends.
"""

from dataclasses import replace

import numpy as np

from packwatch.simulate.fleet import DUTY_SHARES, draw_fleet
from packwatch.simulate.pack import simulate_pack
from packwatch.telemetry.readings import Readings
from tests.support.field_logs import report_on, without_soc
from tests.validation.markdown import table

SEED, PACKS, DAYS = 900, 6, (1, 2, 3, 5, 7, 14, 28)
FIGURES = {
    "spread": lambda report: report.balance.spread_v,
    "resistance": lambda report: report.resistance_ohm,
    "ERL": lambda report: report.erl_ohm,
    "capacity": lambda report: report.capacity_ah,
    "SOH": lambda report: report.soh,
    "a cell's capacity": lambda report: any(cell.capacity_ah for cell in report.cells),
    "a cell's resistance": lambda report: any(cell.resistance_ohm for cell in report.cells),
    "leak": lambda report: any(cell.leak_ma for cell in report.cells),
    "GRA": lambda report: report.gra,
    "copula": lambda report: report.consistency,
    "EUE": lambda report: report.eue,
    "advice": lambda report: report.advice,
}


def packs(duty):
    for spec in draw_fleet(SEED, PACKS, cell_count=12):
        spec = replace(spec, duty=duty).with_sensors(has_current=True, interval_s=30.0)
        yield spec, [day.readings for day in simulate_pack(spec, DAYS[-1])]


def joined(days):
    names = ("time_s", "current_a", "soc_percent", "cells_v", "temps_c")
    return Readings(*(np.concatenate([getattr(day, n) for day in days if len(day)]) for n in names))


def first_days(spec, days):
    """For each figure that appears, the first of `DAYS` by whose end it is known."""
    first = {}
    for count in DAYS:
        if len(first) < len(FIGURES) and any(map(len, days[:count])):
            report = report_on(joined(days[:count]), spec.two_line_profile())
            first = {name: count for name, of in FIGURES.items() if of(report)} | first
    return first


def by_duty():
    for duty in DUTY_SHARES:
        firsts = [first_days(spec, days) for spec, days in packs(duty)]
        yield [duty, *(" ".join(str(first.get(name, "-")) for first in firsts) for name in FIGURES)]


def extremes_of(log):
    cells_v = log.cells_v
    extremes_v = np.c_[np.fmax.reduce(cells_v, 1), np.fmin.reduce(cells_v, 1)]
    return replace(log, cells_v=extremes_v, pack_v=cells_v.sum(axis=1))


def by_signal():
    weeks = [(spec.two_line_profile(), joined(days[:7])) for spec, days in packs("depot")]
    for name, change, keys in (
        ("everything", lambda log: log, {}),
        ("no SOC", without_soc, {}),
        ("no probes", lambda log: replace(log, temps_c=log.temps_c[:, :0]), {}),
        ("no current", lambda log: replace(log, current_a=log.current_a * np.nan), {}),
        ("no rating", lambda log: log, {"rated_capacity_ah": None}),
        ("extremes", extremes_of, {"series_cells": 12}),
    ):
        reports = [report_on(change(log), p.model_copy(update=keys)) for p, log in weeks]
        yield [name, *(sum(bool(of(report)) for report in reports) for of in FIGURES.values())]


if __name__ == "__main__":
    table(" | ".join([f"Packs of {PACKS} with it after a week", *FIGURES]), by_signal())
    table(" | ".join(["First day; NMC and LFP packs by turns", *FIGURES]), by_duty())
