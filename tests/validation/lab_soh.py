"""SOH from ERL and from the first 40% of a discharge, on measured cells, each left out in turn."""

from dataclasses import replace

import numpy as np

from packwatch.lab.soh import calibrate_soh
from tests.support.anchored_cells import SETS, anchored_errors, discharges, erl_histories
from tests.validation.markdown import table


def calibrate(folder, name, rated_ah, flags):
    """Each discharge is cut just past 40% of rated, so that no method can see more of it."""
    seen = [cut(each, 0.4 * rated_ah) for each in discharges(folder, name, rated_ah, flags)]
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


def anchored_rows():
    for label in SETS:
        histories = erl_histories(label)
        slopes = (True, False), (False, False), (True, True)
        errors = (anchored_errors(histories, own, fleet) for own, fleet in slopes)
        yield [label, *(f"{each.mean():.2f} ({each.max():.1f})" for each in errors)]


if __name__ == "__main__":
    table("Cells | Discharges | The mean alone | ERL | 40% window | Kept in the profile", rows())
    table("Cells | Own history and prior | The prior alone | With the fleet", anchored_rows())
