"""Logs with one row per cell or per module, turned into frames.

The rows may be in any order, such as all of cell 1 and then all of cell 2, so they are sorted on
disk and not in memory.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby, islice
from operator import itemgetter

import numpy as np

from packwatch.logs.names import common_kinds, listing
from packwatch.logs.rows.stretch import Rows, Stretch
from packwatch.logs.times.time_order import scratch_database
from packwatch.telemetry.block import Labels, Rejection
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.limits import MAX_CELLS, MAX_PROBES
from packwatch.telemetry.readings import is_probe_sentinel

# A logger that stamps each cell as it reads it gets round the pack within this time.
SWEEP_S = 5.0
_READINGS_PER_STRETCH = 50_000

Number = tuple[int, ...]  # of a cell, after that of its module if there is one
_Reading = tuple[float, int, int, float | None, float | None, float | None, float | None]


@dataclass(slots=True)
class _Pack:
    index: int
    labels: Labels
    cells: dict[Number, int] = field(default_factory=dict)  # numbered as they were first seen


@dataclass(slots=True)
class _Sweep:
    time_s: float
    line: int
    cells: dict[int, tuple[float | None, float | None]] = field(default_factory=dict)
    current_a: float | None = None
    soc_percent: float | None = None


def widened(stretches: Iterable[Stretch]) -> Iterator[Stretch]:
    """Rejections come as they are found, and then the frames, pack by pack in order of time."""
    packs: dict[str, _Pack] = {}
    with scratch_database() as disk:
        disk.execute("CREATE TABLE readings (pack, time, line, cell, volts, temp, current, soc)")
        has_probes, kinds = False, Counter[str]()
        for stretch in stretches:
            rejected = list(stretch.rejected)
            for rows in stretch.rows:
                has_probes |= rows.temps_c.shape[1] > 0
                kinds.update(map(_kind, rows.cell_names))
                values = _numbered(rows, packs, rejected)
                disk.executemany("INSERT INTO readings VALUES (?,?,?,?,?,?,?,?)", values)
            yield Stretch([], rejected, stretch.garbled)
        _check_one_signal(kinds)
        ordered = disk.execute("SELECT * FROM readings ORDER BY pack, time, line")
        by_index = list(packs.items())
        for index, readings in groupby(ordered, itemgetter(0)):
            pack_id, pack = by_index[index]
            slots = _slots(pack.cells)
            sweeps = _sweeps(reading[1:] for reading in readings)
            while some := list(islice(sweeps, _READINGS_PER_STRETCH // len(slots))):
                yield Stretch([_rows(pack_id, pack.labels, slots, some, has_probes)], [])


@lru_cache(maxsize=4096)
def _kind(name: str) -> str:
    return " ".join(re.findall(r"[^\W\d_]+", name.lower()))


def _check_one_signal(kinds: Counter[str]) -> None:
    """In a table of `time,signal,value`, `temp_3` would pass for cell 3."""
    if len(several := list(filter(None, common_kinds(kinds)))) > 1:
        raise BadInput(
            f"its rows hold several kinds of signal ({listing(several)}); export it with a column "
            "for each signal, or with a row for each cell"
        )


def _numbered(
    rows: Rows, packs: dict[str, _Pack], rejected: list[Rejection]
) -> Iterator[tuple[int | float, ...]]:
    numbers = {name: tuple(map(int, re.findall(r"\d{1,9}", name))) for name in set(rows.cell_names)}
    width = rows.cells_v.shape[1]
    within = [(place,) for place in range(width)] if width > 1 else [()]
    # A row's probes are numbered as its cells are, and a place that several share has the hottest.
    temps_c = np.full(rows.cells_v.shape, np.nan)
    for probe, probe_c in enumerate(rows.temps_c.T):
        place = min(probe, width - 1)
        temps_c[:, place] = np.fmax(
            temps_c[:, place], np.where(is_probe_sentinel(probe_c), np.nan, probe_c)
        )
    shared = np.column_stack((rows.time_s, rows.current_a, rows.soc_percent)).tolist()
    own = np.stack((rows.cells_v, temps_c), axis=2).tolist()
    for row, (time_s, *of_the_pack) in enumerate(shared):
        pack_id, number = rows.pack_ids[row], numbers[rows.cell_names[row]]
        pack = packs.get(pack_id) or packs.setdefault(pack_id, _Pack(len(packs), rows.labels[row]))
        if not number:
            reason = f"cell: {rows.cell_names[row][:40]!r} has no number"
            rejected.append(Rejection(rows.lines[row], reason, pack_id))
        elif number + within[-1] not in pack.cells and len(pack.cells) + width > MAX_CELLS:
            reason = f"more cells than the limit of {MAX_CELLS}"
            rejected.append(Rejection(rows.lines[row], reason, pack_id))
        else:
            for inner, values in zip(within, own[row], strict=True):
                cell = pack.cells.setdefault(number + inner, len(pack.cells))
                yield pack.index, time_s, rows.lines[row], cell, *values, *of_the_pack


def _slots(cells: dict[Number, int]) -> list[int]:
    """Each cell's place in the frame. A plain number is kept, even where others are skipped."""
    numbers = sorted(cells)
    if all(len(number) == 1 for number in numbers):
        first = min(numbers[0][0], 1)
        if numbers[-1][0] - first < min(2 * len(numbers), MAX_CELLS):
            return [number[0] - first for number in cells]
    ranks = {number: rank for rank, number in enumerate(numbers)}
    return [ranks[number] for number in cells]


def _sweeps(readings: Iterable[_Reading]) -> Iterator[_Sweep]:
    """A sweep ends when a cell comes again. Under one timestamp there may be several."""
    last = None
    for time_s, at_once in groupby(readings, itemgetter(0)):
        sweeps: list[_Sweep] = []
        times_seen: dict[int, int] = {}
        for _, line, cell, volts, temp_c, current_a, soc_percent in at_once:
            turn = times_seen[cell] = times_seen.get(cell, -1) + 1
            if turn == len(sweeps):
                sweeps.append(_Sweep(time_s, line))
            sweeps[turn].cells[cell] = volts, temp_c
            _fill(sweeps[turn], current_a, soc_percent)
        # A few rows that were written twice are not a frame of their own.
        sweeps[1:] = [
            sweep
            for sweep in sweeps[1:]
            if len(sweep.cells) == len(times_seen)
            or not sweep.cells.items() <= sweeps[0].cells.items()
        ]
        if last and time_s - last.time_s < SWEEP_S and last.cells.keys().isdisjoint(times_seen):
            last.cells |= sweeps[0].cells
            _fill(last, sweeps[0].current_a, sweeps[0].soc_percent)
            sweeps[0] = last
        elif last:
            yield last
        *done, last = sweeps
        yield from done
    if last:
        yield last


def _fill(sweep: _Sweep, current_a: float | None, soc_percent: float | None) -> None:
    if sweep.current_a is None:
        sweep.current_a = current_a
    if sweep.soc_percent is None:
        sweep.soc_percent = soc_percent


def _rows(
    pack_id: str, labels: Labels, slots: list[int], sweeps: list[_Sweep], has_probes: bool
) -> Rows:
    readings = np.full((len(sweeps), max(slots) + 1, 2), np.nan)
    for into, sweep in zip(readings, sweeps, strict=True):
        into[[slots[cell] for cell in sweep.cells]] = np.array([*sweep.cells.values()], np.float64)
    return Rows(
        [sweep.line for sweep in sweeps],
        [pack_id] * len(sweeps),
        [labels] * len(sweeps),
        np.array([sweep.time_s for sweep in sweeps], np.float64),
        np.array([sweep.current_a for sweep in sweeps], np.float64),
        np.array([sweep.soc_percent for sweep in sweeps], np.float64),
        readings[:, :, 0],
        readings[:, : MAX_PROBES * has_probes, 1],
        np.full(len(sweeps), np.nan),
    )
