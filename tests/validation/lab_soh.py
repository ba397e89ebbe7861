"""SOH from ERL and from the first 40% of a discharge, on measured cells, each left out in turn."""

from dataclasses import replace

import numpy as np

from packwatch.cli.lab_files import read_discharges
from packwatch.lab.soh import calibrate_soh
from tests.support.needs import shared_data
from tests.validation.markdown import table

MIN_SOH = 0.5
# Folder, discharges, rated ampere-hours, and the flags that mark a sound measurement.
SETS = {
    "NASA B0005, 6, 7, 18": ("nasa-pcoe", "discharge_24c_cc2a", 2.0, ["after_charge"]),
    "CALCE CS2 35 to 38": ("calce-cs2", "discharge", 1.1, ["full_charge", "reached_cutoff"]),
    "NASA B0029 to 32, 43 °C": ("nasa-pcoe", "discharge_43c_cc4a", 2.0, ["after_charge"]),
    "NASA B0046 to 48, 4 °C": ("nasa-pcoe", "discharge_4c_cc1a", 2.0, ["after_charge"]),
}


def calibrate(folder, name, rated_ah, flags):
    """Each discharge is cut just past 40% of rated, so that no method can see more of it."""
    logs = [shared_data(f"cells/{folder}/{name}.csv.gz")]
    found = read_discharges(logs, shared_data(f"cells/{folder}/capacity.csv"), flags)
    seen = [cut(each, 0.4 * rated_ah) for each in found if each.capacity_ah >= MIN_SOH * rated_ah]
    return calibrate_soh(seen, rated_ah)


def cut(discharge, charge_ah):
    time_s, current_a, voltage_v = discharge.time_s, discharge.current_a, discharge.voltage_v
    loaded_s = np.diff(time_s, prepend=time_s[0]) * (np.r_[0, current_a[:-1]] > 0.1)
    rows = slice(np.searchsorted(np.cumsum(loaded_s * current_a) / 3600, charge_ah) + 1)
    return replace(
        discharge, time_s=time_s[rows], current_a=current_a[rows], voltage_v=voltage_v[rows]
    )


def rows():
    for label, data in SETS.items():
        fit = calibrate(*data)
        erl, window = fit.held_out["erl"], fit.held_out["window"]
        errors = (f"{100 * s.mean_error:.2f} ({100 * s.peak_error:.1f})" for s in (erl, window))
        kept = ", ".join(name for name in fit.held_out if getattr(fit.table, name)) or "neither"
        yield [label, erl.discharges, f"{100 * erl.baseline_error:.2f}", *errors, kept]


if __name__ == "__main__":
    table("Cells | Discharges | The mean alone | ERL | 40% window | Kept in the profile", rows())
