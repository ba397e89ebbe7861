"""The way of a window through the engine. Start reading at `follow_window`."""

import numpy as np

from packwatch.health.alert import Finding
from packwatch.health.alerting.reconcile import reconcile
from packwatch.health.diagnosis.findings import diagnose
from packwatch.health.figures.ageing import age, track
from packwatch.health.figures.digest import boil_down
from packwatch.health.figures.outlook import next_snapshot
from packwatch.health.figures.pack_figures import PackFigures, figure
from packwatch.health.figures.soh import Soh, judge_soh
from packwatch.health.history import History, fit_history, fit_if_due, remember
from packwatch.health.memory.odometer import Odometer
from packwatch.health.memory.polarity import current_sign
from packwatch.health.news import grounds_of, has_news
from packwatch.health.pack import Pack
from packwatch.health.rules import PackRules, Rules
from packwatch.health.watch.review import clock_fault
from packwatch.health.watch.terms import Breach, Moment
from packwatch.telemetry.readings import EXTREMES_ONLY, ZERO_V, Readings, Records

# A clock is reported each time that this many more timestamps have been used twice.
_CLASHING_FRAMES = 60


def follow_window(
    pack: Pack, frames: Records | Readings, rules: Rules, more_follow: bool = False
) -> None:
    """Watch, remember, fit, figure, diagnose and alert. Readings have been watched already.

    If more frames follow at once, a window that holds no news is only remembered.
    """
    window = frames if isinstance(frames, Readings) else _watch(pack, frames, rules)
    if window is None:
        return
    own, memory, before = rules.of(pack.profile_name(rules)), pack.memory, pack.memory.history
    history = memory.history = remember(before, window, own.profile, own.thresholds)
    news = not more_follow or has_news(pack, before, window, own)
    memory.history = fit_if_due(history, before, window, own.profile, own.pooled, news)
    if not news and memory.history is history:
        sign, model = current_sign(history.polarity_votes), history.learnt_model(own.profile)
        memory.ageing = track(memory.ageing, window, model, sign)
        return
    memory.figured_s, memory.grounds = float(window.time_s[-1]), grounds_of(pack, own)
    figures, soh = _figure(pack, own, pack.firing, window)
    findings = diagnose(memory.history, figures, soh, own.thresholds, pack.firing)
    alert(pack, _in_light_of_repairs(pack, findings, window, before, own))


def settle(pack: Pack, rules: Rules, more_follow: bool = False) -> None:
    """Close the window, as a gap in the frames would. An exception costs only this window."""
    window, tally = pack.window, pack.tally
    if not window.rows:
        return
    pack.progress.windows += 1
    try:
        pack.recorder.take(window.rows, pack.cell_count, pack.alerts, pack.watch.cases)
        for stretch in window.close(pack.cell_count):
            follow_window(pack, stretch, rules, more_follow)
        if window.clashes - tally.clashes_told >= _CLASHING_FRAMES:
            tally.clashes_told = window.clashes
            report_faults(pack, [clock_fault("new readings bear times that were already sent")])
    except Exception as error:
        tally.failed_windows += 1
        pack.progress.errors.append(error)


def reconsider(pack: Pack, own: PackRules, firing: frozenset[str]) -> list[Finding] | None:
    """Fit, figure and diagnose with no new window. None if there is nothing to fit."""
    memory = pack.memory
    if not len(memory.history.points):
        return None
    memory.history, memory.snapshot = fit_history(memory.history, own.profile, own.pooled), None
    figures, soh = _figure(pack, own, firing)
    return diagnose(memory.history, figures, soh, own.thresholds, firing)


def after_repair(pack: Pack, own: PackRules, firing: frozenset[str]) -> list[Finding] | None:
    """As `reconsider`; but the findings of a pack that lists no cells wait for its next window."""
    memory = pack.memory
    if memory.history.cell_count:
        return reconsider(pack, own, firing)
    if len(memory.history.points):
        memory.history = fit_history(memory.history, own.profile, own.pooled)
    return None


def learn_from_pool(pack: Pack, rules: Rules) -> None:
    """Fit again with the profile's curve, which would otherwise wait for the next window."""
    own, fit = rules.of(pack.profile_name(rules)), pack.memory.history.fit
    if fit and not fit.teaches and own.pooled:
        reconsider(pack, own, pack.firing)


def alert(pack: Pack, findings: list[Finding] | None) -> None:
    """Raise an alert for each finding and resolve the others. With None they stay as they are."""
    if findings is None:
        return
    ignored, now_s = {index + 1 for index in pack.watch.cells.sight.ignored}, pack.window.newest_s
    findings = [f for f in findings if not (f.cells and ignored.issuperset(f.cells))]
    watched, unmended = pack.watch.cases.open.keys(), pack.logbook.unmended(now_s)
    reconcile(pack.alerts, findings, watched, unmended, now_s)


def report_faults(pack: Pack, breaches: list[Breach]) -> None:
    """Raise the watch's alerts for what no single frame shows."""
    now_s = pack.window.newest_s
    at = Moment(now_s, now_s, pack.watch.clock.clock_s)
    for breach in breaches:
        pack.watch.cases.tell(breach, at, pack.cell_count, pack.alerts)


def _watch(pack: Pack, records: Records, rules: Rules) -> Readings | None:
    """The window less what is not to be believed, or None if nothing is left."""
    readings, name = Readings.unpack(records), pack.profile_name(rules)
    if pack.cell_count != EXTREMES_ONLY and (unused := pack.watch.unused).any():
        readings.cells_v[unused & (readings.cells_v < ZERO_V)] = np.nan
    sent_a, bounds = records["current_a"].astype(np.float64), rules.bounds(name)
    bounds = bounds._replace(hour_a=pack.memory.history.judging_a(bounds.hour_a, readings))
    checked, breaches = pack.review.check(readings, sent_a, bounds, rules.safety_of(name))
    report_faults(pack, breaches)
    live = pack.memory.frozen.live(records)
    if checked is None or not live.any():
        return None
    window = checked if live.all() else checked[live]
    pack.odometer += Odometer.of(window)
    if pack.progress.listener:
        pack.progress.listener(window)
    return window


def _figure(
    pack: Pack, own: PackRules, firing: frozenset[str], window: Readings | None = None
) -> tuple[PackFigures, Soh]:
    """The pack's figures. Its ageing, its digest and its snapshot are brought up to date."""
    memory = pack.memory
    figures = figure(memory.history, own.profile, own.thresholds)
    if window is not None:
        memory.ageing = age(memory.ageing, window, figures)
    low_soh = own.thresholds.low_soh
    soh = judge_soh(memory.ageing, figures, own.calibration, firing, low_soh, own.peers)
    memory.digest = boil_down(pack.pack_id, figures, soh, memory.history.fit)
    now_s, chemistry = pack.window.newest_s, figures.model.chemistry
    if new := next_snapshot(
        memory.snapshot, figures.estimates, chemistry, now_s, own.refit_interval_s
    ):
        memory.snapshot, pack.progress.needs_refit = new, True
    return figures, soh


def _in_light_of_repairs(
    pack: Pack, findings: list[Finding], window: Readings, before: History, own: PackRules
) -> list[Finding] | None:
    """A late window says nothing of cells that were mended since; a timely one shows the gain."""
    memory, fit = pack.memory, pack.memory.history.fit
    if since := pack.logbook.visits_after(window.time_s[0]):
        for visit in since:
            memory.history = visit.forgotten_in(memory.history)
        return after_repair(pack, own, pack.firing) if fit is not before.fit else None
    if fit is not before.fit:
        pack.logbook.follow_gain(memory.history, own, pack.window.newest_s)
    # A fit that an earlier version made cannot tell whether its alerts still hold.
    return None if fit and fit.inherited else findings
