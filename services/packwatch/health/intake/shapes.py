"""Frames that do not have their pack's number of cells: what is kept of them, and when the pack
is taken to have changed."""

import numpy as np

from packwatch.health.engine import settle
from packwatch.health.memory.odd_run import OddRun
from packwatch.health.memory.window import Window
from packwatch.health.pack import Former, Memory, Pack
from packwatch.health.rules import Rules
from packwatch.health.watch.review import Review
from packwatch.health.watch.state import Side
from packwatch.telemetry.readings import (
    EXTREMES_ONLY,
    NO_VOLTAGE,
    VOLT_STEP,
    ZERO_V,
    Records,
    record_dtype,
    shape_of,
    volts_of,
)

# Enough frames of another count, where that count has the better claim already.
_FEW_FRAMES = 5


def has_changed(pack: Pack, time_ms: int, cell_count: int) -> bool:
    """Note a frame of another cell count, and say whether that count is now the pack's."""
    if cell_count != pack.odd_cell_count:
        pack.odd_rows, pack.odd_cell_count, pack.odd_run = [], cell_count, OddRun()
    if not (repeat := pack.window.covers(time_ms)):
        pack.odd_run.add(time_ms)
    own, frames = pack.tally.accepted - pack.tally.accepted_before, pack.odd_run.frames
    former = pack.former if pack.former and pack.former.cell_count == cell_count else None
    outweighs = frames >= _FEW_FRAMES and max(frames, former.frames if former else 0) > own
    unlearnt = not pack.window.spans_ms.size and (pack.cell_count == EXTREMES_ONLY or not own)
    return unlearnt or (not repeat and (outweighs or pack.odd_run.lasting))


def reshape(pack: Pack, cell_count: int, rules: Rules) -> list[bytes]:
    """Start a history for another cell count, or go back to the one that was kept for it.

    Returns the frames that were held back meanwhile. The watch's alerts go on firing.
    """
    tally, former, held = pack.tally, pack.former, pack.odd_rows
    frames = tally.accepted - tally.accepted_before
    if pack.window.spans_ms.size or pack.cell_count != EXTREMES_ONLY:
        settle(pack, rules)
    for key in [key for key in pack.alerts.firing if key not in pack.watch.cases.open]:
        pack.alerts.resolve(key, pack.window.newest_s)
    resumed = former if former and former.cell_count == cell_count else None
    if pack.window.spans_ms.size:
        tally.former_cell_count = pack.cell_count
        if resumed or former is None or former.frames < frames:
            pack.former = Former(pack.cell_count, frames, pack.memory)
    pack.memory = resumed.memory if resumed else Memory()
    tally.accepted_before = tally.accepted - (resumed.frames if resumed else 0)
    pack.cell_count, pack.window = cell_count, Window(spans_ms=pack.window.spans_ms)
    pack.watch.cells, pack.review = Side(), Review()
    pack.odd_rows, pack.odd_cell_count, pack.odd_run = [], 0, OddRun()
    pack.progress.needs_refit = True
    return held


def recast(records: Records, cell_count: int) -> Records:
    """Frames of cells as frames of extremes; or those as frames in which no cell was read."""
    cast = np.zeros(len(records), record_dtype(cell_count, shape_of(records)[1]))
    for name in ("time_ms", "current_a", "soc_percent", "flags", "probes"):
        cast[name] = records[name]
    cast["cells"] = NO_VOLTAGE
    if cell_count == EXTREMES_ONLY:
        cells_v = volts_of(records["cells"])
        cells_v[cells_v < ZERO_V] = np.nan
        ends_v = np.column_stack([np.fmax.reduce(cells_v, 1), np.fmin.reduce(cells_v, 1)])
        cast["cells"] = np.nan_to_num(np.rint(ends_v / VOLT_STEP), nan=NO_VOLTAGE)
        cast["pack_v"] = cells_v.sum(axis=1)
    return cast
