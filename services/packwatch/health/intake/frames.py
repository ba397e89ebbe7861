"""Frames into their pack: the watch reads each as it arrives, and each full window is closed.

`advance` gives the same state however the frames are split between calls. That lets the service
put off frames that cannot matter yet, and makes a replay, a restart and `analyze` agree.
"""

from itertools import groupby

import numpy as np

from packwatch.health.alerting.reconcile import STALE_KEY
from packwatch.health.engine import report_faults, settle
from packwatch.health.intake.shapes import has_changed, recast, reshape
from packwatch.health.memory.odd_run import OddRun
from packwatch.health.memory.window import GAP_S, MAX_FRAMES
from packwatch.health.pack import Pack
from packwatch.health.rules import Rules
from packwatch.health.watch.ignored import overlook
from packwatch.health.watch.observation import Observation
from packwatch.health.watch.review import clock_fault
from packwatch.telemetry.readings import (
    EXTREMES_ONLY,
    HAS_MASKED_READING,
    SENT_IN_MILLIVOLTS,
    Records,
    is_untimed,
    join_rows,
    retimed,
    row_time_ms,
)

# Fewer impossible timestamps in a row than this are a gateway that is still finding the time.
_UNTIMED_FRAMES = 30


def advance(pack: Pack, rows: list[bytes], cell_count: int, rules: Rules) -> None:
    """Take in packed frames, in their order of arrival. The watch reads every one of them."""
    pack.cell_count = pack.cell_count or cell_count
    overlook(ignored := rules.ignored(pack.pack_id), pack.watch, pack.alerts)
    if ignored:
        rows = [ignored.masked(row, cell_count) for row in rows]
    for untimed, run in groupby(rows, is_untimed):
        some = list(run)
        if untimed:
            _take_untimed(pack, some, cell_count, rules)
            continue
        pack.untimed_run, taken = 0, 0
        while taken < len(some) and cell_count not in (pack.cell_count, EXTREMES_ONLY):
            _take_odd(pack, some[taken], cell_count, rules)
            taken += 1
        if taken < len(some):
            if cell_count != EXTREMES_ONLY and pack.odd_cell_count:
                pack.odd_rows, pack.odd_cell_count, pack.odd_run = [], 0, OddRun()
            _take(pack, some[taken:], cell_count, rules)


def _count(pack: Pack, records: Records) -> None:
    pack.tally.accepted += len(records)
    pack.tally.duplicate -= len(records)
    if (flags := records["flags"]).any():
        pack.tally.in_millivolts += int(np.count_nonzero(flags & SENT_IN_MILLIVOLTS))
        pack.tally.with_masked_reading += int(np.count_nonzero(flags & HAS_MASKED_READING))


def _watch(pack: Pack, rows: list[bytes], cells: int, newest_s: list[float], rules: Rules) -> None:
    bounds = rules.bounds(pack.profile_name(rules))
    start = 0
    # Padding a frame with probes that it lacks would make the result depend on the batch.
    for _, run in groupby(rows, len):
        records = join_rows(list(run), cells)
        times_s, start = newest_s[start : start + len(records)], start + len(records)
        watch, limits = pack.watch, rules.safety_of(pack.profile_name(rules))
        Observation(watch, records, times_s, pack.cell_count, bounds, limits, pack.alerts).run()


def _take(
    pack: Pack, rows: list[bytes], cell_count: int, rules: Rules, watched: bool = False
) -> None:
    """Frames with the pack's cell count, or ones that can be recast to it."""
    kept, shown, start = rows, pack.window.newest, 0
    if cell_count != pack.cell_count:
        kept = [recast(join_rows([row], cell_count), pack.cell_count).tobytes() for row in rows]
    pack.tally.duplicate += len(rows)
    for fresh, newest_s, complete in pack.window.take(kept):
        if cell_count == EXTREMES_ONLY != pack.cell_count and shown:
            pack.window.newest = retimed(shown, row_time_ms(pack.window.newest))
        if fresh:
            _count(pack, join_rows(fresh, pack.cell_count))
            pack.alerts.resolve(STALE_KEY, newest_s[0])
        if not watched:
            _watch(pack, rows[start : start + len(newest_s)], cell_count, newest_s, rules)
        start += len(newest_s)
        if complete:
            gap_s = (row_time_ms(rows[start]) - pack.window.agreed_ms) / 1000
            settle(pack, rules, more_follow=gap_s <= GAP_S)


def _take_untimed(pack: Pack, rows: list[bytes], cell_count: int, rules: Rules) -> None:
    """Frames that were rejected for their timestamps."""
    for row in rows:
        if not pack.tally.accepted and cell_count == pack.cell_count:
            pack.window.newest = row
        _watch(pack, [row], cell_count, [pack.window.newest_s], rules)
        pack.untimed_run += 1
        if pack.untimed_run >= _UNTIMED_FRAMES:
            report_faults(pack, [clock_fault("its timestamps are impossible")])


def _take_odd(pack: Pack, row: bytes, cell_count: int, rules: Rules) -> None:
    """A list of cells of another length. It is rejected until that length has lasted."""
    time_ms = row_time_ms(row)
    if has_changed(pack, time_ms, cell_count):
        held = reshape(pack, cell_count, rules)
        pack.tally.rejected -= len(held)
        pack.tally.wrong_cell_count -= len(held)
        _take(pack, held, cell_count, rules, watched=True)
        _take(pack, [row], cell_count, rules)
        pack.window.newest = pack.window.newest or row
    elif pack.cell_count == EXTREMES_ONLY:
        _take(pack, [row], cell_count, rules)
    else:
        _watch(pack, [row], cell_count, [max(pack.window.newest_s, time_ms / 1000)], rules)
        pack.odd_rows = [*pack.odd_rows, row][-MAX_FRAMES:]
        pack.tally.rejected += 1
        pack.tally.wrong_cell_count += 1
