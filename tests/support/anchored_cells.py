"""ERL SOH on measured cells, anchored on the first third of each one's own life."""

import numpy as np

from packwatch.cli.lab_files import read_discharges
from packwatch.methods.anchored_erl import PRIOR_SLOPE, fleet_slope, own_slope
from packwatch.methods.box_cox import fit_box_cox
from packwatch.methods.erl import onset_erl
from tests.support.needs import shared_data

MIN_SOH = 0.5
# Folder, discharges, rated ampere-hours, and the flags that mark a sound measurement.
SETS = {
    "NASA B0005, 6, 7, 18": ("nasa-pcoe", "discharge_24c_cc2a", 2.0, ["after_charge"]),
    "CALCE CS2 35 to 38": ("calce-cs2", "discharge", 1.1, ["full_charge", "reached_cutoff"]),
    "NASA B0029 to 32, 43 °C": ("nasa-pcoe", "discharge_43c_cc4a", 2.0, ["after_charge"]),
    "NASA B0046 to 48, 4 °C": ("nasa-pcoe", "discharge_4c_cc1a", 2.0, ["after_charge"]),
}
ANCHOR_PARTS = 4  # the anchor is the median of the last of this many parts of the first third


def discharges(folder, name, rated_ah, flags):
    logs = [shared_data(f"cells/{folder}/{name}.csv.gz")]
    found = read_discharges(logs, shared_data(f"cells/{folder}/capacity.csv"), flags)
    return [each for each in found if each.capacity_ah >= MIN_SOH * rated_ah]


def erl_histories(label):
    """Each cell's (ERL, SOH) at every discharge, in order."""
    rated_ah, cells = SETS[label][2], {}
    for each in discharges(*SETS[label]):
        if erl := onset_erl(each.time_s, each.current_a, each.voltage_v, rated_ah):
            cells.setdefault(each.cell, []).append((erl, each.capacity_ah / rated_ah))
    return [np.array(pairs).T for pairs in cells.values()]


def anchored_errors(histories, own=True, fleet=False, every=1):
    """In SOH points, over the last two thirds of every cell, each discharge from its own ERL."""
    errors = []
    for index, (erl, soh) in enumerate(histories):
        third, prior = len(erl) // 3, PRIOR_SLOPE
        if fleet:
            prior = fleet_slope(fit_box_cox(*np.hstack(histories[:index] + histories[index + 1 :])))
        past = erl[:third], soh[:third]
        noise = tuple(np.median(np.abs(np.diff(np.log(each)))) for each in past)
        anchor_erl, anchor_soh = (np.median(each[-third // ANCHOR_PARTS :]) for each in past)
        for row in range(third, len(erl), every):
            now = erl[row]
            slope = own_slope(*past, noise, third / 5, prior, now) if own else prior
            found = anchor_soh * np.exp(slope.log_carried(np.log(now / anchor_erl)))
            errors.append(100 * abs(found - soh[row]))
    return np.array(errors)
