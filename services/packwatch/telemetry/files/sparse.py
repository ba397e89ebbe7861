"""Logs of a CAN bus, whose rows each fill only a few columns, gathered into frames."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from packwatch.telemetry.block import Labels
from packwatch.telemetry.files.long_form import SWEEP_S
from packwatch.telemetry.files.rows import Rows, Stretch
from packwatch.telemetry.readings import Floats

# Temperatures and the state of charge are sent less often than the current, and change slowly.
_SLOW_S = 60.0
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
    def __init__(self, width: int) -> None:
        self.sweep: _Sweep | None = None
        self._latest, self._latest_s = np.full(width, np.nan), np.full(width, np.inf)

    def add(self, row: _Sweep) -> _Sweep | None:
        """Take one row. Gives the sweep that it ends, by coming late or with a cell again."""
        done, has_cell = None, np.isfinite(row.cells_v)
        sweep = self.sweep
        since_s = abs(row.time_s - sweep.time_s) if sweep else 0.0
        # The probes may go on reporting after a fire has silenced the cells.
        if has_cell.any() or (since_s > _SLOW_S and np.isfinite(row.others[_PROBES:]).any()):
            if sweep and since_s < SWEEP_S and np.isnan(sweep.cells_v[has_cell]).all():
                sweep.cells_v[has_cell] = row.cells_v[has_cell]
            else:
                done, self.sweep = sweep, row
        given = np.isfinite(row.others)
        self._latest[given], self._latest_s[given] = row.others[given], row.time_s
        if sweep := self.sweep:
            apart_s = np.abs(self._latest_s - sweep.time_s)
            nearer = apart_s < sweep.apart_s
            sweep.others[nearer], sweep.apart_s[nearer] = self._latest[nearer], apart_s[nearer]
        return done


def gathered(stretches: Iterable[Stretch], of_extremes: bool) -> Iterator[Stretch]:
    """One frame for each sweep of the cells, with the other readings that are nearest in time."""
    packs: dict[str, _Pack] = {}
    for stretch in stretches:
        done = []
        for rows in stretch.rows:
            for row in _one_by_one(rows):
                if row.pack_id not in packs:
                    packs[row.pack_id] = _Pack(len(row.others))
                done.append(packs[row.pack_id].add(row))
        yield Stretch(_as_rows(done, of_extremes), stretch.rejected, stretch.garbled)
    yield Stretch(_as_rows((pack.sweep for pack in packs.values()), of_extremes), [])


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
