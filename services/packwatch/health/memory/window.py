"""The rolling window: which frames are new, which is the newest, and when a window is complete.

Frames are held as packed rows. Everything here depends only on the order of arrival, never on
how the arrivals were batched.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from packwatch.telemetry.readings import Records, join_rows, row_time_ms, rows_times_ms

# A window ends after this long, at a gap this long, or with this many frames. Longer windows
# blur resistance and the circuit, and shorter ones cost more to close.
WINDOW_S = 1800.0
GAP_S = 300.0
MAX_FRAMES = 240

_WINDOW_MS, _GAP_MS = round(WINDOW_S * 1000), round(GAP_S * 1000)
# This bounds the stored state.
_MAX_SPANS = 512
# Fewer frames are taken more cheaply one by one than as an array.
_FEW_FRAMES = 32
# A hole of this many usual steps may still be filled by a late frame.
_HOLE_STEPS = 1.5
# Fewer steps than this do not show what is usual, so each counts as a hole.
_STEPS_TO_KNOW = 16
# One frame in this many is remembered by its checksum, which tells a replay from a clock that
# has stepped back.
_SAMPLED, _MOST_SAMPLES = 16, 128
# A network reorders frames by less than this.
_REORDERED_MS = 60_000


@dataclass(slots=True)
class Window:
    rows: list[bytes] = field(default_factory=list)  # not yet summarised, in order of arrival
    opened_ms: int | None = None
    # The newest frame. One frame far ahead of the rest holds this place only until the next
    # frame contradicts it, so a wrong clock cannot make good frames look late.
    newest: bytes = b""
    agreed_ms: int = 0  # the latest time that two frames bear out
    ahead_ms: int | None = None  # a later time that only one frame has claimed
    # Where summarised frames lie: start, end, start, end... A frame inside is a repeat.
    spans_ms: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    strays: int = 0
    late: int = 0  # new frames that came long after later ones
    clashes: int = 0  # frames with other readings for a time already taken; partly estimated
    samples: NDArray[np.int64] = field(default_factory=lambda: np.zeros((0, 2), np.int64))

    @property
    def newest_s(self) -> float:
        return row_time_ms(self.newest) / 1000

    @property
    def closes_ms(self) -> int:
        """Frames before this time, with no gap, and fewer than `room`, leave the window open."""
        return (self.opened_ms or self.agreed_ms) + _WINDOW_MS if self.rows else 0

    @property
    def room(self) -> int:
        return max(MAX_FRAMES - len(self.rows), 0)

    @property
    def _covered_ms(self) -> int:
        """The last time that has been summarised."""
        return int(self.spans_ms[-1]) if len(self.spans_ms) else 0

    def covers(self, time_ms: int) -> bool:
        """Whether frames of this time have been summarised."""
        place = int(self.spans_ms.searchsorted(time_ms, "right"))
        return place % 2 == 1 or (place > 0 and int(self.spans_ms[place - 1]) == time_ms)

    def take(self, rows: list[bytes]) -> Iterator[tuple[list[bytes], list[float], bool]]:
        """Add frames, leaving out repeats.

        Yields them in runs: the new ones; the newest event time as each arrived, repeats too; and
        whether the window is then complete. If so, call `close` before going on.
        """
        held, covered_ms = set(self.rows), self._covered_ms
        fresh: list[bytes] = []
        newest: list[float] = []
        newest_ms = row_time_ms(self.newest) if self.newest else 0
        taken = 0
        while taken < len(rows):
            if len(rows) - taken >= _FEW_FRAMES and (not taken or len(self.rows) <= 2):
                times_s = self._take_in_order(rows[taken : taken + self.room], held)
                if run := rows[taken : taken + len(times_s)]:
                    held.update(run)
                    fresh, newest, newest_ms = fresh + run, newest + times_s, self.agreed_ms
                    taken += len(run)
                    continue
            row, taken = rows[taken], taken + 1
            time_ms = row_time_ms(row)
            covered = time_ms <= covered_ms and self.covers(time_ms)
            if covered or row in held:
                self.clashes += _SAMPLED * (covered and self._is_no_replay(row, time_ms))
                newest.append(max(newest_ms, time_ms * (not newest_ms)) / 1000)
                continue
            if self.rows and self._ends_before(time_ms):
                yield fresh, newest, True
                held, covered_ms, fresh, newest = set(), self._covered_ms, [], []
            if time_ms >= self.agreed_ms:
                self._advance(time_ms)
                self.newest, newest_ms = row, time_ms
            self.late += time_ms < self.agreed_ms - _GAP_MS
            self.rows.append(row)
            held.add(row)
            fresh.append(row)
            newest.append(newest_ms / 1000)
        yield fresh, newest, False

    def _is_no_replay(self, row: bytes, time_ms: int) -> bool:
        if (checksum := zlib.crc32(row)) % _SAMPLED or not len(self.samples):
            return False
        return bool(time_ms >= self.samples[0, 0] and checksum not in self.samples[:, 1])

    def _take_in_order(self, rows: list[bytes], held: set[bytes]) -> list[float]:
        """The usual case at once: as many as are new, each after the last, and in this window.

        Returns their times.
        """
        if not (rows and self.rows) or self.ahead_ms is not None or self.opened_ms is None:
            return []
        times_ms = rows_times_ms(rows)
        if not self.opened_ms <= times_ms[0] > self._covered_ms:
            return []
        steps_ms = times_ms - np.concatenate(([self.agreed_ms], times_ms[:-1]))
        usual = (steps_ms > 0) & (steps_ms <= _GAP_MS) & (times_ms < self.closes_ms)
        count = len(usual) if usual.all() else int(usual.argmin())
        if not count or not held.isdisjoint(rows[:count]):
            return []
        self.rows += rows[:count]
        self.newest, self.agreed_ms = rows[count - 1], int(times_ms[count - 1])
        times_s: list[float] = (times_ms[:count] / 1000).tolist()
        return times_s

    def _ends_before(self, time_ms: int) -> bool:
        if len(self.rows) >= MAX_FRAMES:
            # Readings that share a timestamp stay together, or the later would pass as repeats.
            return time_ms != row_time_ms(self.rows[-1]) or len(self.rows) >= 2 * MAX_FRAMES
        if time_ms - self.agreed_ms > _GAP_MS:
            return self.ahead_ms is None or abs(time_ms - self.ahead_ms) > _GAP_MS
        return self.opened_ms is not None and time_ms >= self.closes_ms

    def _advance(self, time_ms: int) -> None:
        ahead_ms = self.ahead_ms
        if time_ms - self.agreed_ms <= _GAP_MS:
            self.agreed_ms = time_ms
            if self.opened_ms is not None and time_ms < self.opened_ms - _GAP_MS:
                self.opened_ms = None
        elif ahead_ms is not None and abs(time_ms - ahead_ms) <= _GAP_MS:
            self.agreed_ms, self.ahead_ms = time_ms, None
        else:
            if ahead_ms is not None and time_ms > ahead_ms:
                self.agreed_ms = ahead_ms
            self.ahead_ms = time_ms
        if self.ahead_ms is not None and self.ahead_ms <= self.agreed_ms:
            self.ahead_ms = None
        if self.opened_ms is None:
            self.opened_ms = time_ms

    def close(self, cells: int) -> list[Records]:
        """Empty the window. Returns its unbroken stretches, each in order of time."""
        records = join_rows(self.rows, cells)
        times_ms = records["time_ms"]
        self._sample(times_ms)
        self.rows, self.opened_ms = [], None
        steps_ms = times_ms[1:] - times_ms[:-1]
        if steps_ms.min(initial=0) < 0:
            self.clashes += int((clashing := _clashing(times_ms)).sum())
            records = records[~clashing]
            records = records[np.argsort(records["time_ms"], kind="stable")]
            steps_ms = np.diff(records["time_ms"])
        breaks = ((steps_ms > _GAP_MS).nonzero()[0] + 1).tolist()
        stretches = []
        for start, end in pairwise([0, *breaks, len(records)]):
            stretch = records[start:end]
            if len(stretch) == 1 and stretch["time_ms"][0] > row_time_ms(self.newest) + _GAP_MS:
                self.strays += 1
            else:
                self.cover(stretch["time_ms"])
                stretches.append(stretch)
        return stretches

    def _sample(self, times_ms: NDArray[np.int64]) -> None:
        checksums = np.fromiter(map(zlib.crc32, self.rows), np.int64, len(times_ms))
        sampled = np.array((times_ms, checksums)).T[checksums % _SAMPLED == 0]
        samples = np.concatenate((self.samples, sampled))
        self.samples = samples[samples[:, 0].argsort(kind="stable")[-_MOST_SAMPLES:]]

    def cover(self, times_ms: NDArray[np.int64]) -> None:
        """Note that the frames of these rising times have been summarised."""
        steps = times_ms[1:] - times_ms[:-1]
        usual = np.sort(steps[steps > 0])
        reach = _HOLE_STEPS * usual[len(usual) // 4] if len(usual) >= _STEPS_TO_KNOW else 0
        holes = (steps > reach).nonzero()[0].repeat(2)
        holes[1::2] += 1
        spans_ms = np.concatenate((self.spans_ms, times_ms[:1], times_ms[holes], times_ms[-1:]))
        in_order = times_ms[0] > self._covered_ms
        self.spans_ms = (
            spans_ms if in_order and len(spans_ms) <= 2 * _MAX_SPANS else _joined(spans_ms)
        )


def _joined(spans_ms: NDArray[np.int64]) -> NDArray[np.int64]:
    """In order, with none overlapping; and if they are too many, with room for more."""
    order = np.argsort(spans_ms[::2], kind="stable")
    starts, ends = spans_ms[::2][order], np.maximum.accumulate(spans_ms[1::2][order])
    widths = starts[1:] - ends[:-1]
    kept = np.flatnonzero(widths > 0)
    if len(kept) >= _MAX_SPANS:
        # Give up the holes least likely to be filled: narrow ones, and old ones.
        worth = widths[kept] / (ends[-1] - ends[kept])
        kept = np.sort(kept[np.argsort(worth, kind="stable")[-_MAX_SPANS * 7 // 8 :]])
    spans = np.empty(2 * len(kept) + 2, np.int64)
    spans[0], spans[-1] = starts[0], ends[-1]
    spans[1:-1:2], spans[2::2] = ends[kept], starts[kept + 1]
    return spans


def _clashing(times_ms: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Of frames in their order of arrival, those that came late and yet filled no hole."""
    clashing: NDArray[np.bool_] = times_ms < np.maximum.accumulate(times_ms) - _REORDERED_MS
    if clashing.any():
        taken_ms, late_ms = np.unique(times_ms[~clashing]), times_ms[clashing]
        steps_ms = np.sort(np.diff(taken_ms))
        if len(steps_ms) < _STEPS_TO_KNOW:
            return np.zeros(len(times_ms), np.bool_)
        after = np.searchsorted(taken_ms, late_ms).clip(1, len(steps_ms))
        apart_ms = np.minimum(abs(taken_ms[after] - late_ms), abs(taken_ms[after - 1] - late_ms))
        clashing[clashing] = 2 * apart_ms <= steps_ms[len(steps_ms) // 8]
    return clashing
