"""History that is loaded after the fact: it is learnt from, and tells nobody as it is read.

Frames that carry on from the pack's newest go through the pack itself. Older ones go through a
second pack, its past, so that they can neither raise nor end an alert of the live watch, and so
that each capacity is estimated from the frames of its own time. The pack takes over the past's
capacity log, and also learns from those of its windows that its own memory still reaches.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby, pairwise
from operator import itemgetter

import numpy as np

from packwatch.health.alert import AlertEvent
from packwatch.health.alerting.withholding import catch_up, of_known_alerts
from packwatch.health.engine import follow_window, settle
from packwatch.health.figures.capacity_log import merged
from packwatch.health.intake.arrivals import Arrival, feed
from packwatch.health.intake.frames import advance
from packwatch.health.memory.odometer import Odometer
from packwatch.health.memory.points import HORIZON_S
from packwatch.health.memory.window import GAP_S
from packwatch.health.pack import Backfill, Pack
from packwatch.health.rules import Rules
from packwatch.telemetry.block import Labels
from packwatch.telemetry.readings import EXTREMES_ONLY, Readings, is_untimed, row_time_ms

# A past cannot date what is much older than its own newest frame, so such frames start another.
_MOST_STEP_BACK_S = HORIZON_S / 4
# A backfill is over once live frames have gone on for this long without it.
_OVER_AFTER_S = 3600.0


def feed_history(pack: Pack, arrivals: Iterable[Arrival], rules: Rules) -> None:
    timed = [arrival for arrival in arrivals if not is_untimed(arrival.row)]
    if not timed:
        return
    state = pack.backfill = pack.backfill or Backfill()
    if state.told is None:
        state.live_s = pack.window.newest_s
        # Live frames that had been put off may have left events, which are still to be sent.
        known = [*(event.data for event in pack.alerts.events), *pack.alerts.firing.values()]
        state.told = {alert.id: alert for alert in known}
    with _unheard(pack):
        for run in _onward_runs(timed):
            edge_s = max(state.live_s, pack.window.agreed_ms / 1000) - GAP_S
            if older := [arrival for arrival in run if _time_s(arrival) < edge_s]:
                _feed_past(pack, state, older, rules)
            feed(pack, [arrival for arrival in run if _time_s(arrival) >= edge_s], rules)


def feed_live(pack: Pack, arrivals: list[Arrival], rules: Rules) -> None:
    """As `feed`. What history has left firing is told first, so a live frame is never unheard."""
    if (state := pack.backfill) and arrivals:
        if _time_s(arrivals[-1]) - state.live_s > _OVER_AFTER_S and state.told is None:
            end_backfill(pack, rules)
        else:
            _release(pack, state, rules)
    feed(pack, arrivals, rules)


def end_backfill(pack: Pack, rules: Rules) -> None:
    """Take in the rest of any history, and tell what still holds."""
    if state := pack.backfill:
        _close_past(pack, state, rules)
        _release(pack, state, rules)
        pack.backfill = None


def take_events(pack: Pack) -> list[AlertEvent]:
    """What is to be sent of all that has happened to the pack's alerts."""
    events, told = pack.alerts.take_events(), pack.backfill.told if pack.backfill else None
    return events if told is None else of_known_alerts(told, events)


def is_withheld(pack: Pack, alert_id: str) -> bool:
    told = pack.backfill.told if pack.backfill else None
    return told is not None and alert_id not in told


def _release(pack: Pack, state: Backfill, rules: Rules) -> None:
    if state.told is None:
        return
    if pack.window.newest_s > state.live_s:  # the open window holds history
        settle(pack, rules)
    pack.alerts.events = catch_up(state.told, pack.alerts, pack.window.newest_s)
    state.told, state.live_s = None, pack.window.newest_s
    if not state.past:
        pack.backfill = None


@contextmanager
def _unheard(pack: Pack) -> Iterator[None]:
    earlier = len(pack.alerts.events)
    yield
    del pack.alerts.events[earlier:]


def _time_s(arrival: Arrival) -> float:
    return row_time_ms(arrival.row) / 1000


def _onward_runs(arrivals: list[Arrival]) -> list[list[Arrival]]:
    """Cut wherever time steps back."""
    steps_s = np.diff(list(map(_time_s, arrivals)))
    cuts = [0, *(np.flatnonzero(steps_s < -GAP_S) + 1).tolist(), len(arrivals)]
    return [arrivals[start:end] for start, end in pairwise(cuts)]


def _feed_past(pack: Pack, state: Backfill, arrivals: list[Arrival], rules: Rules) -> None:
    waiting = set(map(row_time_ms, pack.window.rows))
    for (cell_count, labels), run in groupby(arrivals, itemgetter(1, 2)):
        rows = [arrival.row for arrival in run]
        if pack.cell_count not in (cell_count, EXTREMES_ONLY) and cell_count != EXTREMES_ONLY:
            pack.tally.rejected += len(rows)
            pack.tally.wrong_cell_count += len(rows)
            continue
        times_ms = list(map(row_time_ms, rows))
        new = [
            row
            for row, time_ms in zip(rows, times_ms, strict=True)
            if time_ms not in waiting and not pack.window.covers(time_ms)
        ]
        pack.tally.duplicate += len(rows) - len(new)
        if not new:
            continue
        first_s = row_time_ms(new[0]) / 1000
        if state.past and first_s < state.past.window.agreed_ms / 1000 - _MOST_STEP_BACK_S:
            _close_past(pack, state, rules)
        pack.labels = Labels(*(now or then for now, then in zip(pack.labels, labels, strict=True)))
        state.past = state.past or Pack.new(pack.pack_id)
        state.past.labels = pack.labels
        with _handing_over(state.past, pack, rules):
            advance(state.past, new, cell_count, rules)


def _close_past(pack: Pack, state: Backfill, rules: Rules) -> None:
    if past := state.past:
        with _handing_over(past, pack, rules):
            settle(past, rules)
            for key in past.watch.cases.open:
                past.alerts.resolve(key, past.window.newest_s)
        state.past = None


@contextmanager
def _handing_over(past: Pack, pack: Pack, rules: Rules) -> Iterator[None]:
    """Give the pack all that its past comes to know meanwhile."""

    def share(window: Readings) -> None:
        pack.window.cover(np.rint(1000 * window.time_s).astype(np.int64))
        recent = window.time_s[0] > pack.window.newest_s - HORIZON_S
        if recent and past.cell_count == pack.cell_count:
            follow_window(pack, window, rules)

    before, log = replace(past.tally), past.memory.ageing.capacity
    past.progress.listener = share
    yield
    for name in ("accepted", "rejected", "duplicate", "failed_windows"):
        more = getattr(past.tally, name) - getattr(before, name)
        setattr(pack.tally, name, getattr(pack.tally, name) + more)
    pack.odometer, past.odometer = pack.odometer + past.odometer, Odometer()
    pack.progress.windows += past.progress.windows
    pack.progress.errors += past.progress.errors
    past.progress.windows, past.progress.errors = 0, []
    if ended := [e.data for e in past.alerts.take_events() if e.type == "alert.resolved"]:
        alerts = {alert.id: alert for alert in (*ended, *pack.alerts.resolved)}.values()
        pack.alerts.resolved = sorted(alerts, key=lambda a: a.resolved_at or a.started_at)
        past.alerts.forget_old()
    if past.memory.ageing.capacity is not log:
        _merge_log(pack, past)


def _merge_log(pack: Pack, past: Pack) -> None:
    memory, own = pack.memory, pack.memory.ageing.capacity
    if not len(own.time_s):
        cells = 0 if pack.cell_count == EXTREMES_ONLY else pack.cell_count
        own = replace(own, deviation=np.empty((0, cells), np.float16))
    memory.ageing.capacity = merged(own, past.memory.ageing.capacity)
    if memory.snapshot:  # an outlook is made again only for a snapshot of another time
        memory.snapshot = replace(memory.snapshot, as_of_s=memory.snapshot.as_of_s + 0.001)
        pack.progress.needs_refit = True
