"""The form in which a frame waits in Redis: where that loses nothing, a byte for each reading.

Cells are read in whole millivolts and probes in tenths of a degree, and in one frame they lie
close together. So each group is kept as its lowest and its highest reading, which may be anything,
a base, and each reading's steps above that base. Other frames wait as they were packed.
"""

from functools import lru_cache
from itertools import groupby

import numpy as np

from packwatch.telemetry.readings import EXTREMES_ONLY, Records, shape_of, split_rows

_GROUPS = ("cells", "probes")
_STEP, _HIGHEST = 10, 255  # a step in packed units; the code for the highest, as 0 is the lowest's
# The time, current, SOC and flags. The flags' upper byte, zero in a packed frame, marks this form.
_HEAD = 16
_ENDS = 6 * len(_GROUPS)


def narrowed(records: Records) -> list[bytes]:
    """Each frame's bytes, in the shorter form where `widened` gives it back exactly."""
    cells, probes = shape_of(records)
    if cells == EXTREMES_ONLY or cells + probes <= _ENDS:
        return split_rows(records)
    narrow = np.zeros(len(records), _narrow_dtype(cells, probes))
    narrow["head"] = records.view(_wide_dtype(cells, probes))["head"]
    narrow["head"][:, -1] = 1
    exact = np.ones(len(records), np.bool_)
    for group in _GROUPS[: 1 + bool(probes)]:
        readings = records.view(_wide_dtype(cells, probes))[group]
        ordered = np.sort(readings)
        lowest, highest = ordered[:, :1], ordered[:, -1:]
        # These sums wrap around, and so do those that undo them.
        base = ordered[:, readings.shape[1] // 2, None] - np.uint16(_STEP * (_HIGHEST // 2))
        above = readings - base
        codes = above // _STEP
        if (odd := (codes * _STEP != above) | (codes - 1 >= _HIGHEST - 1)).any():
            exact &= ~(odd & (readings != lowest) & (readings != highest)).any(axis=1)
            codes = np.where(odd, np.uint16(_HIGHEST) * (readings == highest), codes)
        narrow[group], narrow[f"{group}_ends"] = codes, np.hstack((lowest, base, highest))
    rows = split_rows(narrow)
    for index in np.flatnonzero(~exact).tolist():
        rows[index] = records[index].tobytes()
    return rows


def widened(rows: list[bytes], cells: int) -> list[bytes]:
    """Packed frames, from frames of this many cells that wait in either form."""
    wide: list[bytes] = []
    for size, run in groupby(rows, len):
        some = list(run)
        marks = (joined := b"".join(some))[_HEAD - 1 :: size]
        if not any(marks):
            wide += some
        elif all(marks):
            wide += _widened(joined, size, cells)
        else:  # frames with different numbers of probes
            wide += [_widened(row, size, cells)[0] if row[_HEAD - 1] else row for row in some]
    return wide


def _widened(joined: bytes, size: int, cells: int) -> list[bytes]:
    probes = size - _HEAD - _ENDS - cells
    narrow = np.frombuffer(joined, _narrow_dtype(cells, probes))
    wide = np.empty(len(narrow), _wide_dtype(cells, probes))
    wide["head"] = narrow["head"]
    wide["head"][:, -1] = 0
    for group in _GROUPS[: 1 + bool(probes)]:
        codes, ends = narrow[group].astype(np.uint16), narrow[f"{group}_ends"]
        readings = codes * _STEP + ends[:, 1:2]
        if codes.min() == 0 or codes.max() == _HIGHEST:
            np.copyto(readings, ends[:, :1], where=codes == 0)
            np.copyto(readings, ends[:, 2:], where=codes == _HIGHEST)
        wide[group] = readings
    return split_rows(wide)


@lru_cache(maxsize=256)
def _wide_dtype(cells: int, probes: int) -> np.dtype[np.void]:
    """`record_dtype`, with every reading unsigned."""
    groups = [
        (group, "<u2", (count,)) for group, count in zip(_GROUPS, (cells, probes), strict=True)
    ]
    return np.dtype([("head", "u1", (_HEAD,)), *groups])


@lru_cache(maxsize=256)
def _narrow_dtype(cells: int, probes: int) -> np.dtype[np.void]:
    ends = [(f"{group}_ends", "<u2", (3,)) for group in _GROUPS]
    groups = [
        (group, "u1", (count,)) for group, count in zip(_GROUPS, (cells, probes), strict=True)
    ]
    return np.dtype([("head", "u1", (_HEAD,)), *ends, *groups])
