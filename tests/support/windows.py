"""Readings cut as the engine cuts them, for running one of its stages alone."""

import numpy as np

from packwatch.health.memory.window import GAP_S, WINDOW_S


def windows_of(readings):
    time_s, start = readings.time_s, 0
    for end in np.r_[np.flatnonzero(np.diff(time_s) > GAP_S) + 1, len(time_s)]:
        while start < end:
            stop = min(np.searchsorted(time_s, time_s[start] + WINDOW_S), end)
            yield readings[start:stop]
            start = stop
