"""Two common per-frame rules, made into alerts so that they can be marked like ours.

They see the same frames, less those with a missing or impossible reading. A cell's flags count as
one alert until it has had none for a day, and the spread rule blames the cell furthest from the
mean. They name no cause, so the right cell is enough for them.
"""

import numpy as np

from packwatch.simulate.spec import DAY_S
from tests.validation.scoring.marking import Raised

SD_MARGIN_V = 0.03
SPREAD_LIMIT_V = 0.1


def beyond_one_sd(cells_v):
    """Flags each cell further from the mean than one standard deviation plus 30 mV."""
    deviation_v = cells_v - cells_v.mean(axis=1, keepdims=True)
    return abs(deviation_v) > cells_v.std(axis=1, keepdims=True) + SD_MARGIN_V


def over_spread_limit(cells_v):
    """Flags the cell furthest from the mean, in a frame that spreads over more than 100 mV."""
    distance_v = abs(cells_v - cells_v.mean(axis=1, keepdims=True))
    furthest = np.arange(cells_v.shape[1]) == distance_v.argmax(axis=1)[:, None]
    return furthest & (np.ptp(cells_v, axis=1, keepdims=True) > SPREAD_LIMIT_V)


RULES = {"mean ± (1 sd + 30 mV)": beyond_one_sd, "spread over 100 mV": over_spread_limit}
FRAMES_RUNNING = (1, 3)


class Baselines:
    """A cell's flags are one alert until it has had none for a day."""

    def __init__(self):
        self.raised = {_name(rule, frames): [] for rule in RULES for frames in FRAMES_RUNNING}
        self._last_flag_s = {}

    def add(self, readings):
        readings = readings[~np.isnan(readings.cells_v).any(axis=1)]
        for rule, flag in RULES.items():
            flags = flag(readings.cells_v)
            for cell in np.flatnonzero(flags.any(axis=0)):
                for frames in FRAMES_RUNNING:
                    running = np.convolve(flags[:, cell], np.ones(frames))[: len(flags)] == frames
                    self._note(_name(rule, frames), int(cell) + 1, readings.time_s[running])

    def _note(self, name, cell, flagged_s):
        if flagged_s.size:
            if flagged_s[0] - self._last_flag_s.get((name, cell), -np.inf) > DAY_S:
                self.raised[name].append(Raised(None, "warning", (cell,), flagged_s[0]))
            self._last_flag_s[name, cell] = flagged_s[-1]


def _name(rule, frames):
    return rule if frames == 1 else f"{rule}, {frames} frames running"
