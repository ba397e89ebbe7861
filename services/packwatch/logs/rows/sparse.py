"""Logs of a CAN bus, whose rows each fill only a few columns, gathered into frames."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from packwatch.logs.archive import Truncated
from packwatch.logs.rows.long_form import SWEEP_S
from packwatch.logs.rows.stretch import Rows, Stretch
from packwatch.logs.sheet import CEASED
from packwatch.logs.times.time_order import scratch_database
from packwatch.telemetry.block import Labels
from packwatch.telemetry.readings import Floats

# Temperatures and the state of charge are sent less often than the current, and change slowly.
_SLOW_S = 60.0
_ROWS_AT_ONCE = 1000
# The readings other than the cells' are laid side by side, and the probes follow these four.
_CURRENT, _PACK_V, _SOC, _HIGHEST, _PROBES = range(5)


@dataclass(slots=True)
class _Sweep:
    line: int
    pack_id: str
    labels: Labels
    time_s: float
    cells_v: Floats
    others: Floats
    apart_s: Floats  # how far from `time_s` each of `others` was read


class _Pack:
    def __init__(self, first: _Sweep, on_change: bool) -> None:
        self.sweep: _Sweep | None = None
        self._on_change, width = on_change, len(first.others)
        self._cells_v = np.full_like(first.cells_v, np.nan)
        self._latest, self._latest_s = np.full(width, np.nan), np.full(width, np.inf)

    def add(self, row: _Sweep) -> _Sweep | None:
        """Take one row. Gives the sweep that it ends, by coming late or with a cell again."""
        done, has_cell, given = None, np.isfinite(row.cells_v), np.isfinite(row.others)
        sweep = self.sweep
        since_s = abs(row.time_s - sweep.time_s) if sweep else 0.0
        # The probes may go on reporting after a fire has silenced the cells.
        if has_cell.any() or (since_s > _SLOW_S and np.isfinite(row.others[_PROBES:]).any()):
            if sweep and since_s < SWEEP_S and np.isnan(sweep.cells_v[has_cell]).all():
                sweep.cells_v[has_cell] = row.cells_v[has_cell]
            else:
                done, self.sweep = self.finish(), row
                if self._on_change:
                    unchanged = np.isnan(row.others)
                    row.others[unchanged] = self._latest[unchanged]
        self._latest[given], self._latest_s[given] = row.others[given], row.time_s
        if sweep := self.sweep:
            apart_s = np.abs(self._latest_s - sweep.time_s)
            nearer = apart_s < sweep.apart_s
            sweep.others[nearer], sweep.apart_s[nearer] = self._latest[nearer], apart_s[nearer]
        return done

    def finish(self) -> _Sweep | None:
        """The sweep under way. In a log of changes, a cell without a row reads as before."""
        if (sweep := self.sweep) and self._on_change:
            self._cells_v = np.where(np.isnan(sweep.cells_v), self._cells_v, sweep.cells_v)
            sweep.cells_v = np.where(np.abs(self._cells_v) > CEASED / 1e9, np.nan, self._cells_v)
        return sweep


def in_time_order(stretches: Iterable[Stretch]) -> Iterator[Stretch]:
    """Rejections come as they are found, and then the rows, which are sorted on disk."""
    with scratch_database() as disk:
        disk.execute("CREATE TABLE rows (time, line, names, places, readings)")
        cells = width = 0
        of_extremes, damage = False, None
        try:
            for stretch in stretches:
                for rows in stretch.rows:
                    cells, of_extremes = rows.cells_v.shape[1], rows.pack_v is not None
                    width = cells + _PROBES + rows.temps_c.shape[1]
                    disk.executemany("INSERT INTO rows VALUES (?,?,?,?,?)", _stored(rows))
                yield Stretch([], stretch.rejected, stretch.garbled)
        except Truncated as error:
            damage = error
        ordered = disk.execute("SELECT * FROM rows ORDER BY time, line")
        while some := ordered.fetchmany(_ROWS_AT_ONCE):
            found = []
            for time_s, line, names, places, readings in some:
                row, (pack_id, labels) = np.full(width, np.nan), json.loads(names)
                row[np.frombuffer(places, np.intp)] = np.frombuffer(readings)
                others = row[cells:]
                found.append(
                    _Sweep(line, pack_id, Labels(*labels), time_s, row[:cells], others, others)
                )
            yield Stretch(_as_rows(found, of_extremes), [])
        if damage:
            raise damage


def _stored(rows: Rows) -> Iterator[tuple[float, int, str, bytes, bytes]]:
    for row in _one_by_one(rows):
        readings = np.concatenate((row.cells_v, row.others))
        places = np.flatnonzero(~np.isnan(readings))
        names = json.dumps((row.pack_id, row.labels))
        yield row.time_s, row.line, names, places.tobytes(), readings[places].tobytes()


def gathered(stretches: Iterable[Stretch], of_extremes: bool, on_change: bool) -> Iterator[Stretch]:
    """One frame for each sweep of the cells, with the other readings that are nearest in time."""
    packs: dict[str, _Pack] = {}
    for stretch in stretches:
        done = []
        for rows in stretch.rows:
            for row in _one_by_one(rows):
                if row.pack_id not in packs:
                    packs[row.pack_id] = _Pack(row, on_change)
                done.append(packs[row.pack_id].add(row))
        yield Stretch(_as_rows(done, of_extremes), stretch.rejected, stretch.garbled)
    yield Stretch(_as_rows((pack.finish() for pack in packs.values()), of_extremes), [])


def _one_by_one(rows: Rows) -> Iterator[_Sweep]:
    pack_v = np.full(len(rows.lines), np.nan) if rows.pack_v is None else rows.pack_v
    others = np.column_stack(
        (rows.current_a, pack_v, rows.soc_percent, rows.highest_c, rows.temps_c)
    )
    within_s = np.full(others.shape[1], _SLOW_S)
    within_s[[_CURRENT, _PACK_V]] = SWEEP_S
    names = zip(rows.lines, rows.pack_ids, rows.labels, rows.time_s.tolist(), strict=True)
    for name, cells_v, own in zip(names, rows.cells_v, others, strict=True):
        yield _Sweep(*name, cells_v.copy(), own.copy(), within_s.copy())


def _as_rows(found: Iterable[_Sweep | None], of_extremes: bool) -> list[Rows]:
    if not (sweeps := list(filter(None, found))):
        return []
    others = np.array([sweep.others for sweep in sweeps])
    return [
        Rows(
            [sweep.line for sweep in sweeps],
            [sweep.pack_id for sweep in sweeps],
            [sweep.labels for sweep in sweeps],
            np.array([sweep.time_s for sweep in sweeps]),
            others[:, _CURRENT],
            others[:, _SOC],
            np.array([sweep.cells_v for sweep in sweeps]),
            others[:, _PROBES:],
            others[:, _HIGHEST],
            others[:, _PACK_V] if of_extremes else None,
        )
    ]
