"""Frames as arrays: the packed form that is stored, and the floats that are computed on.

Every source passes through `pack_records`, so the same frames give the same bits whether they
came from Kafka, HTTP or a file. The packed form keeps readings that no sound battery gives, for
the safety watch; `Readings.unpack` masks them.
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
# A reading was sent, but it is a sentinel or beyond what the field can hold.
BAD_VOLTAGE = 0xFFFE
BELOW_SCALE, ABOVE_SCALE = -0x7FFF, 0x7FFF

# A failing cell can read 5 V. Above this are only sentinels and the 6 to 8 V of a waking BMS.
MAX_CELL_V = 5.5
# A cell below this reads "zero": an unused slot, a dropout or a dead cell. Its history tells which.
ZERO_V = 0.05
# Below are -40 and -39 °C (raw 0 and 1). Above are fires, which are packed in coarser steps; and
# the sentinels 254, 255, 510 and 511, with or without a 40° offset.
PROBE_RANGE_C = (-38.95, 200.0)
_FIRE_STEP, _HOTTEST_C = 0.1, 1400.0
_SENTINELS_C = (214, 215, 254, 255, 470, 471, 510, 511)
MAX_CURRENT_A = 3000.0
_MAX_SENT_A = 65_536.0  # a charging current that was read as an unsigned number
MILLIVOLT_RANGE = (1000.0, 5500.0)

SENT_IN_MILLIVOLTS = 1
HAS_MASKED_READING = 2
UNTIMED = 4  # rejected for its timestamp, so only the safety watch reads it

# Stands where a number of cells would, for frames that give only their extremes. Their two
# "cells" are the highest and the lowest, in that order, and they also hold the pack's voltage.
EXTREMES_ONLY = 0xFFFF
MAX_PACK_V = 2000.0

MAX_CELL_STEPS = round(MAX_CELL_V / VOLT_STEP)
_FLAGS_AT = 14  # the byte, in every layout
_FIRE_STEPS = round(PROBE_RANGE_C[1] / DEGREE_STEP)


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
    rows: list[bytes] = np.frombuffer(records.tobytes(), f"V{records.itemsize}").tolist()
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


def rows_times_ms(rows: list[bytes]) -> NDArray[np.int64]:
    return np.array(rows, "S8").view("<i8")


def retimed(row: bytes, time_ms: int) -> bytes:
    return time_ms.to_bytes(8, "little") + row[8:]


def is_untimed(row: bytes) -> int:
    return row[_FLAGS_AT] & UNTIMED


def pack_records(
    time_s: Floats,
    current_a: Floats,
    soc_percent: Floats,
    cells_v: Floats,
    temps_c: Floats,
    pack_v: Floats | None = None,
) -> Records:
    """Pack readings, with a mark in place of each sentinel.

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
    records["current_a"] = np.where(np.abs(current_a) <= _MAX_SENT_A, current_a + 0.0, np.nan)
    records["soc_percent"] = np.where(np.abs(soc_percent - 50) <= 50, soc_percent, np.nan)

    ordinary = (cells_v.min(axis=1) >= ZERO_V) & (cells_v.max(axis=1) <= MAX_CELL_V)
    steps = cells_v * (1 / VOLT_STEP) if ordinary.all() else np.clip(cells_v, 0, 6) / VOLT_STEP
    if not ordinary.all():
        steps[~ordinary], records["flags"][~ordinary] = _mask_cells(cells_v[~ordinary])
    records["cells"] = np.rint(steps, out=steps)

    records["probes"] = _probe_steps(temps_c)
    return records


def is_probe_sentinel(temps_c: Floats) -> NDArray[np.bool_]:
    """Whether a high reading is no fire, but stands for one that is missing."""
    return (temps_c > _HOTTEST_C) | np.isin(temps_c, _SENTINELS_C)


def _probe_steps(temps_c: Floats) -> Floats:
    low_c, high_c = PROBE_RANGE_C
    steps: Floats = np.rint(np.clip(temps_c, low_c, high_c) * (1 / DEGREE_STEP))
    if (odd := ~((temps_c > low_c) & (temps_c < high_c))).any():
        odd_c = temps_c[odd]
        steps[odd] = np.select(
            [np.isnan(odd_c), odd_c <= low_c, is_probe_sentinel(odd_c)],
            [NO_TEMPERATURE, BELOW_SCALE, ABOVE_SCALE],
            _FIRE_STEPS + np.rint((odd_c.clip(high_c, _HOTTEST_C) - high_c) / _FIRE_STEP),
        )
    return steps


def degrees_of(probes: NDArray[np.int16]) -> Floats:
    """Packed probes in °C, fires included. NaN for missing readings and sentinels."""
    temps_c = np.multiply(probes, DEGREE_STEP, dtype=np.float64)
    if (fire := probes >= _FIRE_STEPS).any():
        temps_c[fire] = PROBE_RANGE_C[1] + (probes[fire] - _FIRE_STEPS) * _FIRE_STEP
        temps_c[probes == ABOVE_SCALE] = np.nan
    temps_c[probes <= BELOW_SCALE] = np.nan
    return temps_c


def volts_of(cells: NDArray[np.uint16]) -> Floats:
    """Packed cells in volts. NaN for missing readings and sentinels."""
    cells_v = cells.astype(np.float64)
    cells_v *= VOLT_STEP
    if np.count_nonzero(unread := cells > MAX_CELL_STEPS):
        cells_v[unread] = np.nan
    return cells_v


def _mask_cells(cells_v: Floats) -> tuple[Floats, NDArray[np.int64]]:
    low, high = MILLIVOLT_RANGE
    in_mv = 2 * ((cells_v > low) & (cells_v < high)).sum(axis=1) > (cells_v >= ZERO_V).sum(axis=1)
    cells_v = np.where(in_mv[:, None], cells_v / 1000, cells_v)
    good = (cells_v > -ZERO_V) & (cells_v <= MAX_CELL_V)
    good &= (good & (cells_v >= ZERO_V)).any(axis=1, keepdims=True)
    bad = ~good & ~np.isnan(cells_v)
    steps = np.where(good, np.clip(cells_v, 0, MAX_CELL_V) * (1 / VOLT_STEP), NO_VOLTAGE)
    steps[bad] = BAD_VOLTAGE
    return steps, in_mv * SENT_IN_MILLIVOLTS + bad.any(axis=1) * HAS_MASKED_READING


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
        probes, current_a = records["probes"], records["current_a"].astype(np.float64)
        temps_c = probes * DEGREE_STEP
        temps_c[(probes <= BELOW_SCALE) | (probes >= _FIRE_STEPS)] = np.nan
        current_a[np.abs(current_a) > MAX_CURRENT_A] = np.nan
        return cls(
            records["time_ms"] / 1000,
            current_a,
            records["soc_percent"].astype(np.float64),
            volts_of(records["cells"]),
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
