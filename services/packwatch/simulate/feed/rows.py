"""Packed frames turned back into what a gateway would send, losing nothing on the way."""

import heapq
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from pydantic_core import to_json

from packwatch.telemetry.block import Block, Labels
from packwatch.telemetry.frame import EXTREME_KEYS, as_datetime
from packwatch.telemetry.readings import (
    ABOVE_SCALE,
    BAD_VOLTAGE,
    BELOW_SCALE,
    SENT_IN_MILLIVOLTS,
    Floats,
    Readings,
    Records,
    degrees_of,
)

# Stands for a reading that was masked, so that the receiver masks and counts it too.
INVALID_V, INVALID_C = 65.535, (-40.0, 255.0)
# Python's floats are large, and a fleet holds one slice for each pack.
_SLICE_FRAMES = 64


class Row(NamedTuple):
    """One frame in plain Python values. NaN is a missing reading."""

    pack_id: str
    labels: Labels
    time_s: float
    current_a: float
    soc_percent: float
    cells_v: list[float]
    temps_c: list[float]
    pack_v: float | None = None  # given only where `cells_v` is just the highest and the lowest

    @property
    def timestamp(self) -> str:
        precision = "milliseconds" if self.time_s % 1 else "seconds"
        return as_datetime(self.time_s).isoformat(timespec=precision).replace("+00:00", "Z")

    @property
    def extremes(self) -> dict[str, float]:
        """By the frame's keys. It is empty where the cells are listed."""
        if self.pack_v is None:
            return {}
        return dict(zip(EXTREME_KEYS, (*self.cells_v, self.pack_v), strict=True))

    def as_json(self) -> bytes:
        listed = {"cell_voltages_v": self.cells_v}
        fields = {
            "pack_id": self.pack_id,
            "timestamp": self.timestamp,
            "current_a": self.current_a,
            "soc_percent": self.soc_percent,
            **(self.extremes or listed),
            "temperatures_c": self.temps_c,
        }
        if any(self.labels):
            fields |= {key: value for key, value in self.labels._asdict().items() if value}
        return to_json(fields, inf_nan_mode="null")


def rows_of(block: Block) -> Iterator[Row]:
    """Rows that pack into the very records of the block, flags included."""
    for first in range(0, len(block.records), _SLICE_FRAMES):
        part = slice(first, first + _SLICE_FRAMES)
        columns = (column.tolist() for column in _columns(block.records[part]))
        yield from map(Row, block.pack_ids[part], block.labels[part], *columns)


def rows_in_order(blocks: Iterable[Block]) -> Iterator[Row]:
    """The rows of several blocks, in the order of their source."""
    placed = (zip(block.positions, rows_of(block), strict=True) for block in blocks)
    return (row for _, row in heapq.merge(*placed, key=itemgetter(0)))


def _columns(records: Records) -> tuple[Floats, ...]:
    readings = Readings.unpack(records)
    cells_v = readings.cells_v
    cells_v[records["cells"] == BAD_VOLTAGE] = INVALID_V
    # The safety watch reads fires and sentinels too, which `readings` leaves out.
    probes, temps_c = records["probes"], degrees_of(records["probes"])
    temps_c[probes == BELOW_SCALE], temps_c[probes == ABOVE_SCALE] = INVALID_C
    cells_v[records["flags"] & SENT_IN_MILLIVOLTS > 0] *= 1000
    return (
        readings.time_s,
        _shortest(records["current_a"]),
        _shortest(records["soc_percent"]),
        cells_v.round(4),
        temps_c.round(2),
        *([] if readings.pack_v is None else [_shortest(records["pack_v"])]),
    )


def _shortest(narrow: Floats) -> Floats:
    """Widened so that 42.1 stays 42.1 and does not become 42.099998474121094."""
    return narrow.astype(str).astype(np.float64)
