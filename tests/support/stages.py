"""The ageing stage run alone, on bench logs and with cell estimates given."""

from types import SimpleNamespace

import numpy as np

from packwatch.health.cells.cell_model import cell_model
from packwatch.health.cells.estimates import CellEstimates, PerCell
from packwatch.health.figures.ageing import Ageing, age
from packwatch.health.figures.peers import NO_PEERS
from packwatch.health.figures.soh import judge_soh
from packwatch.telemetry.profile import OcvTable, Profile
from packwatch.telemetry.readings import Readings
from tests.support.lab_tests import OCV_V
from tests.support.windows import windows_of

START_S = 1.75e9
OCV = OcvTable(soc=OCV_V["nmc"][0], voltage_v=OCV_V["nmc"][1])
PROFILE = Profile(chemistry="nmc", rated_capacity_ah=5, ocv=OCV)


def assessed(profile=PROFILE, capacity_ah=None, cells=None):
    """What the ageing stage reads of an assessment. `cells` are estimates of each cell."""
    mean_ah = capacity_ah and (capacity_ah, 0.99 * capacity_ah, 1.01 * capacity_ah)
    estimates = CellEstimates(*(cells or [PerCell.unknown(2)] * 3), mean_ah)
    return SimpleNamespace(model=cell_model(profile), estimates=estimates, current_sign=1.0)


def readings_of(log, day=0):
    time_s = START_S + 86400 * day + log.step_s.cumsum()
    cells_v = np.column_stack([log.voltage_v] * 2)
    return Readings(time_s, log.current_a, time_s * np.nan, cells_v, log.temp_c[:, None])


def aged(logs, assessment, ageing=None, first_day=0):
    """The state after one log a day."""
    ageing = ageing or Ageing()
    for day, log in enumerate(logs, first_day):
        for window in windows_of(readings_of(log, day)):
            ageing = age(ageing, window, assessment)
    return ageing


def judged(ageing, assessment, calibration=None, firing=(), peers=NO_PEERS):
    return judge_soh(ageing, assessment, calibration, frozenset(firing), 0.8, peers)
