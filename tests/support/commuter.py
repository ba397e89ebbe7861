"""The commuter's 13 days, whole or in parts, as the engine reports them."""

import time
from functools import cache

import numpy as np

from packwatch.telemetry.files.log import LogFile
from packwatch.telemetry.profile import Profile
from packwatch.telemetry.readings import Readings
from tests.health.simulated import analysed
from tests.support.needs import shared_data

PROFILE = Profile(chemistry="nmc", rated_capacity_ah=125)
COUNTED_SOH = 119 / 125  # charge over the BMS's change of SOC
WEEK_S = 7 * 86400


@cache
def records():
    log = LogFile(shared_data("field/commuter/log.csv.gz"), PROFILE.input, time.time())
    return np.concatenate([block.records for chunk in log for block in chunk.blocks])


def report_of(keep):
    return analysed(Readings.unpack(records()[keep]), PROFILE)


def halves():
    time_s = Readings.unpack(records()).time_s
    first = time_s < (time_s.min() + time_s.max()) / 2
    return report_of(first), report_of(~first)


def without_late_charges():
    """A charge is ten minutes or more in which the current never turns to discharge."""
    frames = Readings.unpack(records())
    time_s, charging = frames.time_s, frames.current_a < 0
    run = np.cumsum(np.diff(charging, prepend=False) | (np.diff(time_s, prepend=0) > 300))
    lasting = np.bincount(run)[run] * np.median(np.diff(time_s)) >= 600
    return report_of(~(charging & lasting & (time_s > time_s.min() + WEEK_S)))


def gra_scores(report):
    return np.array([cell.gra_score for cell in report.cells], float)
