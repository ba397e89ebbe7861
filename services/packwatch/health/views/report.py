"""A pack's state, told as a report, as trends to draw, and as a digest."""

import math

import numpy as np

from packwatch.health.alert import SEVERITY_RANK
from packwatch.health.cells.capacity import TEST_ERROR
from packwatch.health.cells.estimates import PerCell
from packwatch.health.figures.advice import advise
from packwatch.health.figures.ageing import soh_trend
from packwatch.health.figures.consistency import pack_eue
from packwatch.health.figures.erl_soh import around
from packwatch.health.figures.life import forecast_life
from packwatch.health.figures.outlook import refit
from packwatch.health.figures.pack_figures import PackFigures, figure
from packwatch.health.figures.series import describe_gaps, measured_cells, why_no_eue
from packwatch.health.figures.soh import judge_soh
from packwatch.health.history import deviation_trend
from packwatch.health.pack import Pack
from packwatch.health.report import (
    Balance,
    CellReport,
    Digest,
    Estimate,
    FrameCounts,
    Outlook,
    Report,
    Trends,
    Usage,
)
from packwatch.health.rules import Rules
from packwatch.health.views.notes import telemetry_notes, unwatched
from packwatch.health.watch.screen import balance_of
from packwatch.telemetry.frame import as_datetime
from packwatch.telemetry.readings import EXTREMES_ONLY, join_rows

_NEEDS_TWO_CELLS = "The newest frame has fewer than two cell voltages."
_ONLY_EXTREMES = "The frames give only the highest and the lowest cell. It needs cell_voltages_v."
_OF_EVERY_CELL = ("cells", "gra", "consistency", "eue", "advice", "balance.sob", "balance.rest_sob")
_NO_CYCLES = "It needs the current, and rated_capacity_ah in the profile."
_NOT_ASSESSED = "No window of this pack could be assessed; see the notes."


def report_of(pack: Pack, rules: Rules, outlook: Outlook | None = None) -> Report:
    """All that closed windows show. Runs the refit, unless `outlook` is the current one."""
    name, memory, tally = pack.profile_name(rules), pack.memory, pack.tally
    (sob,), (spread_v,) = balance_of(join_rows([pack.window.newest], pack.cell_count))
    lists_cells = pack.cell_count != EXTREMES_ONLY
    labels = {"vehicle_id": pack.labels.vehicle_id, "fleet": pack.labels.fleet}
    report = Report(
        pack_id=pack.pack_id,
        cell_count=_cell_count(pack, rules),
        last_timestamp=as_datetime(pack.window.newest_s),
        profile=name,
        vehicle_id=pack.labels.vehicle_id,
        fleet=pack.labels.fleet,
        frames=FrameCounts(
            accepted=tally.accepted, rejected=tally.rejected, duplicate=tally.duplicate
        ),
        usage=_usage(pack, rules),
        rated_capacity_ah=rules.profile(name).rated_capacity_ah,
        balance=Balance(sob=_number(sob) if lists_cells else None, spread_v=_number(spread_v)),
        cells=[CellReport(cell=index + 1) for index in range(pack.cell_count * lists_cells)],
        notes=telemetry_notes(pack, rules),
        unwatched=unwatched(pack, rules),
        alerts=[alert.model_copy(update=labels) for alert in pack.alerts.all()],
        records=pack.logbook.records(),
        retired=pack.alerts.retired,
    )
    if report.balance.spread_v is None:
        report.unknown |= dict.fromkeys(("balance.sob", "balance.spread_v"), _NEEDS_TWO_CELLS)
    if report.usage is None:
        report.unknown["usage"] = _NOT_ASSESSED
    elif report.usage.full_cycles is None:
        report.unknown["usage.full_cycles"] = _NO_CYCLES
    if report.rated_capacity_ah is None:
        report.unknown["rated_capacity_ah"] = "The profile does not give it."
    if memory.snapshot is None:
        keys = (
            "cells",
            "capacity_ah",
            "resistance_ohm",
            "soh",
            "consistency",
            "eue",
            "reliability",
            "advice",
        )
        report.unknown |= dict.fromkeys(keys, _NOT_ASSESSED)
        return report
    if outlook is None or outlook.as_of_s != memory.snapshot.as_of_s:
        outlook = refit(memory.snapshot, memory.ageing, rules.profile(name), rules.peers_of(name))
    figures = _figures(pack, rules)
    _add_cells(report, figures)
    _add_ageing(report, pack, rules, figures)
    if lists_cells:
        _add_energy(report, figures, outlook)
    else:
        kept = {key: why for key, why in report.unknown.items() if not key.startswith("cells.")}
        report.unknown = kept | dict.fromkeys(_OF_EVERY_CELL, _ONLY_EXTREMES)
    return report


def _cell_count(pack: Pack, rules: Rules) -> int:
    """For a pack that reports only its extremes, what the profile says; or else 0."""
    if pack.cell_count != EXTREMES_ONLY:
        return pack.cell_count
    return rules.profile(pack.profile_name(rules)).series_cells or 0


def _usage(pack: Pack, rules: Rules) -> Usage | None:
    if not pack.window.spans_ms.size:
        return None
    first_s = min(int(pack.window.spans_ms[0]) / 1000, pack.window.newest_s)
    rated_ah = rules.profile(pack.profile_name(rules)).rated_capacity_ah
    return Usage(
        first_timestamp=as_datetime(first_s),
        span_days=(pack.window.newest_s - first_s) / 86_400,
        logged_hours=pack.odometer.logged_h,
        full_cycles=pack.odometer.full_cycles(rated_ah),
    )


def _figures(pack: Pack, rules: Rules) -> PackFigures:
    own = rules.of(pack.profile_name(rules))
    return figure(pack.memory.history, own.profile, own.thresholds)


def _add_cells(report: Report, figures: PackFigures) -> None:
    estimates = figures.estimates
    for index, cell in enumerate(report.cells):
        cell.capacity_ah = _estimate(estimates.capacity_ah, index)
        cell.resistance_ohm = _estimate(estimates.resistance_ohm, index)
        cell.soc_at_full = _estimate(estimates.soc_at_full, index)
        cell.leak_ma = _estimate(figures.leak_ma, index)
        cell.gra_score = _number(figures.gra_scores[index])
    report.capacity_ah, report.resistance_ohm = (
        None if mean is None else Estimate(value=mean[0], low=mean[1], high=mean[2])
        for mean in (estimates.mean_capacity_ah, figures.mean_resistance_ohm)
    )
    report.gra = figures.gra
    report.balance.rest_sob = figures.rest_sob
    report.balance.rest_spread_v = figures.rest_spread_v
    report.balance.soc_spread = figures.soc_spread
    report.unknown |= estimates.unknown | figures.unknown
    report.notes += figures.notes
    report.basis = figures.notes


def _add_ageing(report: Report, pack: Pack, rules: Rules, figures: PackFigures) -> None:
    ageing, own = pack.memory.ageing, rules.of(report.profile)
    soh = judge_soh(
        ageing, figures, own.calibration, frozenset(), own.thresholds.low_soh, own.peers
    )
    report.soh, report.soh_methods = soh.headline, soh.methods
    report.erl_ohm, report.circuit = soh.erl_ohm, soh.circuit
    report.unknown |= soh.unknown
    if (tested := pack.memory.history.tested) and (rated_ah := figures.model.rated_capacity_ah):
        soh_tested = tested[1] / rated_ah
        report.soh_methods["capacity_test"] = around(soh_tested, TEST_ERROR * soh_tested)
    life = forecast_life(ageing, figures.model, own.peers)
    if isinstance(life, str):
        report.unknown["reliability"] = life
    else:
        report.reliability = life
        if life.remaining_life_days is None and life.note:
            report.unknown["reliability.remaining_life_days"] = life.note


def _add_energy(report: Report, figures: PackFigures, outlook: Outlook) -> None:
    expected = {rate.c_rate: rate.expected for rate in outlook.eue}
    report.consistency = outlook.consistency
    report.eue = [
        rate.model_copy(update={"expected": expected.get(rate.c_rate)})
        for rate in pack_eue(figures.estimates, figures.model)
    ]
    report.advice = advise(figures.estimates, figures.model)
    report.unknown |= outlook.unknown
    cells = measured_cells(figures.estimates)
    if reason := why_no_eue(cells):
        report.unknown |= dict.fromkeys(["eue"] if report.advice else ["eue", "advice"], reason)
    elif gaps := describe_gaps(cells):
        report.notes.append(gaps)


def trends_of(pack: Pack, rules: Rules) -> Trends:
    frames = pack.recorder.frames(pack.pack_id)
    if pack.memory.snapshot is None:
        return Trends(alert_frames=frames)
    times_s, deviation_v = deviation_trend(pack.memory.history)
    soh_times_s, *soh = soh_trend(pack.memory.ageing, _figures(pack, rules).model)
    return Trends(
        deviation_times=[as_datetime(time_s) for time_s in times_s.tolist()],
        deviation_mv=[
            [_number(value) for value in row]
            for row in np.round(deviation_v.astype(np.float64) * 1000, 1).tolist()
        ],
        alert_frames=frames,
        soh_times=[as_datetime(time_s) for time_s in soh_times_s.tolist()],
        soh=[Estimate(value=v, low=low, high=high) for v, low, high in zip(*soh, strict=True)],
    )


def digest_of(pack: Pack, rules: Rules) -> Digest:
    firing = sorted(pack.alerts.firing.values(), key=lambda alert: -SEVERITY_RANK[alert.severity])
    kept = pack.memory.digest or Digest(pack_id=pack.pack_id, cell_count=0)
    usage = _usage(pack, rules)
    return kept.model_copy(
        update={
            "cell_count": _cell_count(pack, rules),
            "profile": pack.profile_name(rules),
            "vehicle_id": pack.labels.vehicle_id,
            "fleet": pack.labels.fleet,
            "firing": [(alert.type, alert.severity) for alert in firing],
            "retired": pack.alerts.retired,
            "headline": firing[0].summary if firing else None,
            "action": firing[0].action if firing else None,
            "span_days": usage and usage.span_days,
            "full_cycles": usage and usage.full_cycles,
        }
    )


def _estimate(quantity: PerCell, index: int) -> Estimate | None:
    if math.isnan(value := quantity.value[index]):
        return None
    return Estimate(value=value, low=quantity.low[index], high=quantity.high[index])


def _number(value: float) -> float | None:
    return None if math.isnan(value) else float(value)
