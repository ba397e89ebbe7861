"""Frames as arrays: the packed form that is stored, and the floats that are computed on.

Every source passes through `pack_records`, so the same frames give the same bits whether they
came from Kafka, HTTP or a file.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Records = NDArray[np.void]

VOLT_STEP = 1e-4
DEGREE_STEP = 1e-2
NO_VOLTAGE = 0xFFFF
NO_TEMPERATURE = -0x8000

# A failing cell can read 5 V. Above this are only sentinels and the 6 to 8 V of a waking BMS.
MAX_CELL_V = 5.5
# A cell below this reads "zero": an unused slot, a dropout or a dead cell. Its history tells which.
ZERO_V = 0.05
# Below are -40 and -39 °C (raw 0 and 1); above are 254, 255 and 511, with or without a 40° offset.
PROBE_RANGE_C = (-38.95, 200.0)
MAX_CURRENT_A = 3000.0
MILLIVOLT_RANGE = (1000.0, 5500.0)

SENT_IN_MILLIVOLTS = 1
HAS_MASKED_READING = 2

# Stands where a number of cells would, for frames that give only their extremes. Their two
# "cells" are the highest and the lowest, in that order, and they also hold the pack's voltage.
EXTREMES_ONLY = 0xFFFF
MAX_PACK_V = 2000.0


@lru_cache(maxsize=256)
def record_dtype(cells: int, probes: int) -> np.dtype[np.void]:
    """The stored layout of one frame. Changing it changes the stored format."""
    voltages: list[tuple[str, str, tuple[int, ...]]] = [("cells", "<u2", (cells,))]
    if cells == EXTREMES_ONLY:
        voltages = [("pack_v", "<f4", ()), ("cells", "<u2", (2,))]
    return np.dtype(
        [
            ("time_ms", "<i8"),
            ("current_a", "<f4"),
            ("soc_percent", "<f2"),
            ("flags", "<u2"),
            *voltages,
            ("probes", "<i2", (probes,)),
        ]
    )


def shape_of(records: Records) -> tuple[int, int]:
    """The number of cells, or `EXTREMES_ONLY`; and the number of probes."""
    cells = EXTREMES_ONLY if "pack_v" in (records.dtype.fields or ()) else records["cells"].shape[1]
    return cells, records["probes"].shape[1]


def split_rows(records: Records) -> list[bytes]:
    """Each frame's bytes."""
    rows: list[bytes] = np.ascontiguousarray(records).view(f"V{records.itemsize}").tolist()
    return rows


def join_rows(rows: list[bytes], cells: int) -> Records:
    """Undo `split_rows`. Frames with fewer probes than the others get missing readings."""
    sizes = set(map(len, rows))
    size = max(sizes)
    if len(sizes) > 1:
        missing = NO_TEMPERATURE.to_bytes(2, "little", signed=True)
        rows = [row + missing * ((size - len(row)) // 2) for row in rows]
    probes = (size - record_dtype(cells, 0).itemsize) // 2
    return np.frombuffer(b"".join(rows), record_dtype(cells, probes))


def row_time_ms(row: bytes) -> int:
    return int.from_bytes(row[:8], "little")


def pack_records(
    time_s: Floats,
    current_a: Floats,
    soc_percent: Floats,
    cells_v: Floats,
    temps_c: Floats,
    pack_v: Floats | None = None,
) -> Records:
    """Mask what no battery can read, and pack the rest.

    The first three have shape (frames,), `cells_v` (frames, cells) and `temps_c` (frames, probes),
    with NaN for a missing reading. A frame whose cells are plainly in millivolts is rescaled and
    flagged; one whose cells all read zero comes from a BMS that is not measuring, and is masked.
    With `pack_v`, these are frames of extremes, and `cells_v` holds the highest and the lowest.
    """
    cells = cells_v.shape[1] if pack_v is None else EXTREMES_ONLY
    records = np.zeros(len(time_s), record_dtype(cells, temps_c.shape[1]))
    if pack_v is not None:
        records["pack_v"] = np.where((pack_v >= ZERO_V) & (pack_v <= MAX_PACK_V), pack_v, np.nan)
    records["time_ms"] = np.rint(time_s * 1000)
    records["current_a"] = np.where(np.abs(current_a) <= MAX_CURRENT_A, current_a + 0.0, np.nan)
    records["soc_percent"] = np.where(np.abs(soc_percent - 50) <= 50, soc_percent, np.nan)

    ordinary = (cells_v.min(axis=1) >= ZERO_V) & (cells_v.max(axis=1) <= MAX_CELL_V)
    steps = cells_v * (1 / VOLT_STEP) if ordinary.all() else np.clip(cells_v, 0, 6) / VOLT_STEP
    if not ordinary.all():
        steps[~ordinary], records["flags"][~ordinary] = _mask_cells(cells_v[~ordinary])
    records["cells"] = np.rint(steps, out=steps)

    plausible = (temps_c > PROBE_RANGE_C[0]) & (temps_c < PROBE_RANGE_C[1])
    degrees = np.rint(np.clip(temps_c, *PROBE_RANGE_C) * (1 / DEGREE_STEP))
    records["probes"] = np.where(plausible, degrees, NO_TEMPERATURE)
    return records


def _mask_cells(cells_v: Floats) -> tuple[Floats, NDArray[np.int64]]:
    low, high = MILLIVOLT_RANGE
    in_mv = 2 * ((cells_v > low) & (cells_v < high)).sum(axis=1) > (cells_v >= ZERO_V).sum(axis=1)
    cells_v = np.where(in_mv[:, None], cells_v / 1000, cells_v)
    good = (cells_v > -ZERO_V) & (cells_v <= MAX_CELL_V)
    good &= (good & (cells_v >= ZERO_V)).any(axis=1, keepdims=True)
    masked = (~good & ~np.isnan(cells_v)).any(axis=1)
    steps = np.where(good, np.clip(cells_v, 0, MAX_CELL_V) * (1 / VOLT_STEP), NO_VOLTAGE)
    return steps, in_mv * SENT_IN_MILLIVOLTS + masked * HAS_MASKED_READING


@dataclass(frozen=True, slots=True)
class Readings:
    """Frames in SI units, NaN where a reading is missing. Current is positive on discharge."""

    time_s: Floats  # (frames,)
    current_a: Floats  # (frames,)
    soc_percent: Floats  # (frames,)
    cells_v: Floats  # (frames, cells)
    temps_c: Floats  # (frames, probes); there may be no probes
    pack_v: Floats | None = None  # (frames,); given only where `cells_v` holds just the extremes

    @classmethod
    def unpack(cls, records: Records) -> Self:
        cells, probes = records["cells"], records["probes"]
        cells_v, temps_c = cells * VOLT_STEP, probes * DEGREE_STEP
        cells_v[cells == NO_VOLTAGE] = np.nan
        temps_c[probes == NO_TEMPERATURE] = np.nan
        return cls(
            records["time_ms"] / 1000,
            records["current_a"].astype(np.float64),
            records["soc_percent"].astype(np.float64),
            cells_v,
            temps_c,
            records["pack_v"].astype(np.float64) if shape_of(records)[0] == EXTREMES_ONLY else None,
        )

    def pack(self) -> Records:
        return pack_records(
            self.time_s, self.current_a, self.soc_percent, self.cells_v, self.temps_c, self.pack_v
        )

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | NDArray[np.bool_] | NDArray[np.intp]) -> "Readings":
        return Readings(
            self.time_s[rows],
            self.current_a[rows],
            self.soc_percent[rows],
            self.cells_v[rows],
            self.temps_c[rows],
            None if self.pack_v is None else self.pack_v[rows],
        )
