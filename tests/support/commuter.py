"""The commuter's 13 days, whole or in parts, as the engine reports them."""

import numpy as np

from tests.support.field_logs import COMMUTER, read, report_on

COUNTED_SOH = 119 / 125  # charge over the BMS's change of SOC
WEEK_S = 7 * 86400
LOG = "field/commuter/log.csv.gz"


def report_of(keep):
    return report_on(read(LOG)[keep], COMMUTER)


def halves():
    time_s = read(LOG).time_s
    first = time_s < (time_s.min() + time_s.max()) / 2
    return report_of(first), report_of(~first)


def without_late_charges():
    """A charge is ten minutes or more in which the current never turns to discharge."""
    frames = read(LOG)
    time_s, charging = frames.time_s, frames.current_a < 0
    run = np.cumsum(np.diff(charging, prepend=False) | (np.diff(time_s, prepend=0) > 300))
    lasting = np.bincount(run)[run] * np.median(np.diff(time_s)) >= 600
    return report_of(~(charging & lasting & (time_s > time_s.min() + WEEK_S)))


def gra_scores(report):
    return np.array([cell.gra_score for cell in report.cells], float)
