"""Faults of the current, and of the voltages' timing, laid over a log."""

from dataclasses import replace

import numpy as np


def dropped_to_zero(readings):
    dropped = np.random.default_rng(0).random(len(readings)) < 0.25
    return replace(readings, current_a=np.where(dropped, 0, readings.current_a))


def placeholder_on_waking(readings):
    woke = np.diff(readings.time_s, prepend=0) > 300
    waking = np.convolve(woke, np.ones(3))[: len(woke)] > 0
    return replace(readings, current_a=np.where(waking, -3000, readings.current_a))


def unsigned(readings):
    return replace(readings, current_a=readings.current_a.round(1) % 6553.6)


def cells_in_every_second_frame(readings):
    return replace(readings, cells_v=readings.cells_v[np.arange(len(readings)) // 2 * 2])


FAULTS = dropped_to_zero, placeholder_on_waking, unsigned, cells_in_every_second_frame
