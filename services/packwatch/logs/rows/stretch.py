"""A log's rows as arrays in the frame's units, and as blocks for the engine."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from packwatch.logs.columns.channels import Channels
from packwatch.logs.columns.roles import Roles
from packwatch.logs.sheet import Batch, Sheet
from packwatch.logs.times.clock import Clock
from packwatch.telemetry.block import (
    NO_LABELS,
    Block,
    Labels,
    Rejection,
    mark_untimed,
    time_problem,
)
from packwatch.telemetry.limits import MAX_CELLS, MAX_ID_LENGTH, MAX_PROBES
from packwatch.telemetry.numbers import read_list
from packwatch.telemetry.readings import Floats, pack_records


@dataclass(frozen=True, slots=True)
class Rows:
    """Rows that have the same numbers of cells and probes. The arrays are as in `Readings`."""

    lines: list[int]
    pack_ids: list[str]
    labels: list[Labels]
    time_s: Floats
    current_a: Floats
    soc_percent: Floats
    cells_v: Floats
    temps_c: Floats
    highest_c: Floats  # (rows,), by the file's own column
    pack_v: Floats | None = None
    cell_names: list[str] = field(default_factory=list)  # where a row holds one cell or module

    def block(self) -> Block:
        records = pack_records(
            self.time_s, self.current_a, self.soc_percent, self.cells_v, self.temps_c, self.pack_v
        )
        return Block(self.pack_ids, self.labels, self.lines, records)


@dataclass(frozen=True, slots=True)
class Stretch:
    """What became of some lines of a log."""

    rows: list[Rows]
    rejected: list[Rejection]
    garbled: list[tuple[int, int, str]] = field(default_factory=list)  # as in `Batch`


def stretches(
    sheet: Sheet, roles: Roles, clock: Clock, name: str, now_s: float
) -> Iterator[Stretch]:
    """Read a log from its top. `name` is the pack's where no column gives it."""
    quantities = roles.quantities()
    numeric = _distinct(i for found in quantities if not found.listed for i in found.present)
    listed = [i for found in quantities if found.listed for i in found.present]
    ids = (roles.pack_id, roles.profile, roles.vehicle_id, roles.fleet)
    textual = _distinct([*roles.time.columns, *roles.cell_number, *listed, *ids])
    for batch in sheet.batches(numeric, textual):
        yield _Columns(batch, numeric, textual).stretch(roles, clock, name, now_s)


def _distinct(columns: Iterable[int | None]) -> list[int]:
    return [column for column in dict.fromkeys(columns) if column is not None]


class _Columns:
    def __init__(self, batch: Batch, numeric: list[int], textual: list[int]) -> None:
        self._batch, self._count = batch, len(batch.lines)
        self._places = {column: place for place, column in enumerate(numeric)}
        self._texts = dict(zip(textual, batch.texts, strict=True))

    def stretch(self, roles: Roles, clock: Clock, name: str, now_s: float) -> Stretch:
        lines = self._batch.lines
        written = self._joined(roles.time.columns) or list(map(str, lines))
        time_s = np.array(list(map(clock.read, written)), np.float64)
        pack_ids = [name] * self._count if roles.pack_id is None else self._names(roles.pack_id)
        labels = self._labels(roles)
        cells_v, cell_counts = self._readings(roles.cells, MAX_CELLS)
        temps_c, probe_counts = self._readings(roles.probes, MAX_PROBES)
        current_a = self._current(roles.current)
        soc_percent, highest_c = self._single(roles.soc), self._single(roles.highest_probe)
        pack_v = self._single(roles.pack_v or Channels())
        cell_names = self._joined(roles.cell_number)

        # A frame may say that every cell is missing, but a row that says nothing is no frame.
        is_empty = np.isnan(np.column_stack((cells_v, temps_c, current_a, pack_v))).all(axis=1)
        is_empty &= not (roles.cell_number or roles.sparse)
        problems = {
            row: f"timestamp: {written[row][:40]!r} is not a time"
            for row in np.flatnonzero(np.isnan(time_s)).tolist()
        }
        for rows, reason in (
            (is_empty | (cell_counts == 0), "no cell voltages"),
            (cell_counts > MAX_CELLS, f"more cells than the limit of {MAX_CELLS}"),
            (probe_counts > MAX_PROBES, f"more probes than the limit of {MAX_PROBES}"),
        ):
            problems = dict.fromkeys(np.flatnonzero(rows).tolist(), reason) | problems
        bad_ids = {key: _id_problem(*key) for key in set(zip(pack_ids, labels, strict=True))}
        untimed = set()
        for row, at_s in enumerate(time_s.tolist()):
            bad_id = bad_ids[pack_ids[row], labels[row]]
            if (problem := time_problem(at_s, now_s) or bad_id) and row not in problems:
                problems[row] = problem
                if not (bad_id or roles.cell_number or roles.sparse):
                    untimed.add(row)

        def rows_of(kept: NDArray[np.intp]) -> Rows:
            picks = kept.tolist()
            return Rows(
                [lines[row] for row in picks],
                [pack_ids[row] for row in picks],
                [labels[row] for row in picks],
                time_s[kept],
                current_a[kept],
                soc_percent[kept],
                cells_v[kept, : cell_counts[picks[0]]],
                temps_c[kept, : probe_counts[picks[0]]],
                highest_c[kept],
                pack_v[kept] if roles.pack_v else None,
                [cell_names[row] for row in picks] if cell_names else [],
            )

        rejected = []
        for row, why in problems.items():
            if block := rows_of(np.array([row])).block() if row in untimed else None:
                mark_untimed(block.records)
            pack_id = None if _id_problem(pack_ids[row]) else pack_ids[row]
            rejected.append(Rejection(lines[row], why, pack_id, block))
        shapes = cell_counts * (MAX_PROBES + 1) + probe_counts
        shapes[list(problems)] = -1
        groups = [rows_of(np.flatnonzero(shapes == shape)) for shape in set(shapes.tolist()) - {-1}]
        rejected = sorted(rejected + self._batch.broken, key=lambda rejection: rejection.position)
        left_out = {rejection.position for rejection in rejected}
        garbled = [found for found in self._batch.garbled if found[0] not in left_out]
        return Stretch(groups, rejected, garbled)

    def _joined(self, columns: Iterable[int]) -> list[str]:
        return list(map(" ".join, zip(*(self._texts[column] for column in columns), strict=True)))

    def _names(self, column: int) -> list[str]:
        return list(map(str.strip, self._texts[column]))

    def _labels(self, roles: Roles) -> list[Labels]:
        columns = (roles.profile, roles.vehicle_id, roles.fleet)
        if columns == (None, None, None):
            return [NO_LABELS] * self._count
        texts = ([""] * self._count if i is None else self._names(i) for i in columns)
        return [Labels(*(text or None for text in row)) for row in zip(*texts, strict=True)]

    def _current(self, channels: Channels) -> Floats:
        if len(channels.columns) < 2:
            return self._single(channels)
        both_a = np.abs(self._readings(channels, 2)[0])
        discharge_a, charge_a = np.nan_to_num(both_a).T
        return np.where(np.isnan(both_a).all(axis=1), np.nan, discharge_a - charge_a)

    def _single(self, channels: Channels) -> Floats:
        return (
            self._readings(channels, 1)[0][:, 0]
            if channels.columns
            else np.full(self._count, np.nan)
        )

    def _readings(self, channels: Channels, most: int) -> tuple[Floats, NDArray[np.intp]]:
        """The readings (rows, channels), and how many each row has."""
        if channels.listed:
            fields = zip(*(self._texts[column] for column in channels.present), strict=True)
            lists = [[n for text in row if text.strip() for n in read_list(text)] for row in fields]
            counts = np.array(list(map(len, lists)), np.intp)
            raw = np.full((self._count, min(counts.max(initial=0), most)), np.nan)
            for into, numbers in zip(raw, lists, strict=True):
                into[: len(numbers)] = numbers[:most]
            return channels.scaled(raw), counts
        places = [0 if column is None else self._places[column] for column in channels.columns]
        raw = self._batch.numbers[:, places]
        raw[:, [column is None for column in channels.columns]] = np.nan
        return channels.scaled(raw), np.full(self._count, len(places), np.intp)


def _id_problem(pack_id: str, labels: Labels = NO_LABELS) -> str | None:
    if not pack_id:
        return "pack_id: empty"
    if "\ufffd" in pack_id:
        return "pack_id: not valid in the file's encoding; set [input] encoding"
    if any(len(name or "") > MAX_ID_LENGTH for name in (pack_id, *labels)):
        return f"an id is longer than the limit of {MAX_ID_LENGTH} characters"
    return None
