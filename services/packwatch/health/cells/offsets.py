"""Each cell's distance from the median cell, turned from volts into state of charge."""

from dataclasses import dataclass

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.pack_track import PackTrack
from packwatch.health.memory.snapshots import Snapshots
from packwatch.telemetry.readings import Floats

# What two sound channels differ by, however many frames are averaged.
CHANNEL_ERROR_V = 0.0007
# Sound cells' overvoltages differ by about this share.
OVERVOLTAGE_SCATTER = 0.05
LEAST_SOC_ERROR = 0.0006
# An offset says nothing if its error is beyond this, and beyond this share of itself.
MOST_SOC_ERROR, MOST_ERROR_SHARE = 0.05, 0.6
# Errors are read off the curve this many standard errors to each side, because at the edge of a
# plateau a slope would promise too much.
BRACKET_SIGMAS, PLACE_SIGMAS = 2.0, 1.5
# A curve is a plateau where it rises less than this for a whole charge, since hysteresis alone can
# cancel such a slope. There only a cell this far from the pack shows anything. A built-in curve
# cannot say where the plateaus are, so all its slopes may be this much less, down to the flattest.
PLATEAU_V, OFF_PLATEAU_V, FLATTEST_V = 0.08, 0.008, 0.015
# Of the error in the curve's slope, this share differs from one snapshot to the next.
PASSING_SLOPE_SHARE = 0.6
# A cell's size of offset is read from this many snapshots to each side, alike up to this error.
NEARBY_SNAPSHOTS, NEARBY_SOC = 6, 0.08
# The curve is continued this far past its ends.
BEYOND_V, BEYOND_SOC = 0.25, 0.02


@dataclass(frozen=True, slots=True)
class Offsets:
    """Each is (snapshots, cells). Where nothing is known, both are zero."""

    soc: Floats
    weight: Floats  # one over the variance

    def of_cell(self, cell: int) -> "Offsets":
        return Offsets(self.soc[:, cell, None], self.weight[:, cell, None])


def soc_offsets(
    snapshots: Snapshots, track: PackTrack, excess_resistance: Floats, model: CellModel
) -> Offsets:
    curves = model.curves
    table_soc, table_v = extended_curve(model)

    def offset(centre_soc: Floats, apart_v: Floats) -> Floats:
        cell_v = curves.ocv(centre_soc)[:, None] + apart_v
        apart: Floats = np.interp(cell_v, table_v, table_soc) - centre_soc[:, None]
        return apart

    deviation_v = snapshots.deviation_v.astype(np.float64)
    known = ~np.isnan(deviation_v) & np.isfinite(track.soc_error)[:, None]
    deviation_v[~known] = 0.0
    scatter = np.fmax(np.abs(excess_resistance), OVERVOLTAGE_SCATTER)
    bracket_v = BRACKET_SIGMAS * np.sqrt(
        (snapshots.noise_v**2 + CHANNEL_ERROR_V**2)[:, None]
        + np.outer(track.overvoltage_v, scatter) ** 2
        + (PASSING_SLOPE_SHARE * model.slope_error * deviation_v) ** 2
    )
    soc = offset(track.soc, deviation_v)
    # Under load the electrodes' surface runs ahead of the bulk, by about 1% for each 10 mV.
    reach = PLACE_SIGMAS * np.hypot(np.minimum(track.soc_error, 0.3), 0.5 * track.overvoltage_v)
    places = np.maximum(track.soc - reach, 0.0), np.minimum(track.soc + reach, 1.0)
    misplaced = np.maximum(*(np.abs(offset(place, deviation_v) - soc) for place in places))
    noise = np.maximum(
        offset(track.soc, deviation_v + bracket_v) - soc,
        soc - offset(track.soc, deviation_v - bracket_v),
    )
    # If the pack may be on a plateau, a cell that reads like the rest may yet be far from them.
    flattest = np.maximum(*(soc_per_volt(place, 0.0, model) for place in places))
    if model.has_own_curve:
        known &= (flattest < 1 / PLATEAU_V)[:, None] | (np.abs(deviation_v) >= OFF_PLATEAU_V)
    else:
        flattest = 1 / np.maximum(1 / flattest - PLATEAU_V, FLATTEST_V)
    noise = np.maximum(noise, BRACKET_SIGMAS * CHANNEL_ERROR_V * flattest[:, None])
    variance = (noise / BRACKET_SIGMAS) ** 2 + (misplaced / PLACE_SIGMAS) ** 2 + LEAST_SOC_ERROR**2
    known &= variance <= MOST_SOC_ERROR**2 + (MOST_ERROR_SHARE * soc) ** 2
    # On a flatter part than was thought, a distant cell reads as near, and its error as small. So
    # that doubt is sized by the cell's offsets around that time, not by this one.
    hidden = 1 - soc_per_volt(track.soc, 0.0, model) / flattest
    variance += np.maximum(hidden, 0.0)[:, None] ** 2 * _nearby_size2(
        soc, known / (variance + NEARBY_SOC**2)
    )
    return Offsets(soc * known, known / variance)


def extended_curve(model: CellModel) -> tuple[Floats, Floats]:
    """SOC and open-circuit voltage, continued past empty and full."""
    curves = model.curves
    ends_v = curves.ocv_v[[0, -1]] + [-BEYOND_V, BEYOND_V]
    return (
        np.concatenate([[-BEYOND_SOC], curves.soc, [1 + BEYOND_SOC]]),
        np.concatenate([ends_v[:1], curves.ocv_v, ends_v[1:]]),
    )


def _nearby_size2(soc: Floats, weight: Floats) -> Floats:
    """The weighted mean square of each cell's offsets in the snapshots around each one."""
    rows = np.arange(len(soc))
    near = (np.abs(rows - rows[:, None]) <= NEARBY_SNAPSHOTS).astype(np.float64)
    size2: Floats = near @ (weight * soc**2) / np.maximum(near @ weight, 1e-9)
    return size2


def soc_per_volt(soc: Floats, soc_error: Floats | float, model: CellModel) -> Floats:
    """What a small error of voltage does to an offset, at each snapshot."""
    reach = np.clip(soc_error, 0.005, 0.1)
    low, high = np.maximum(soc - reach, 0.0), np.minimum(soc + reach, 1.0)
    slope_v = (model.curves.ocv(high) - model.curves.ocv(low)) / (high - low)
    per_volt: Floats = 1 / np.maximum(slope_v, FLATTEST_V)
    return per_volt
