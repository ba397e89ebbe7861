"""The real vehicles' logs as readings, and what is laid over them or cut from them."""

import time
from dataclasses import replace
from functools import cache

import numpy as np

from packwatch.health.offline import Analysis
from packwatch.logs.log import LogFile
from packwatch.simulate.pack import as_block
from packwatch.telemetry.input_spec import InputSpec
from packwatch.telemetry.profile import Profile
from packwatch.telemetry.readings import Readings
from tests.support.needs import shared_data

DAY_S = 86_400.0
COMMUTER = Profile(chemistry="nmc", rated_capacity_ah=125)


@cache
def read(name):
    chunks = LogFile(shared_data(name), InputSpec(), time.time())
    return Readings.unpack(np.concatenate([b.records for chunk in chunks for b in chunk.blocks]))


def report_on(readings, profile):
    analysis = Analysis(profile)
    analysis.add(as_block("p", readings))
    (report,) = analysis.finish()
    for error in analysis.packs["p"].progress.errors:
        raise error
    return report


def parts(readings, count):
    """Cut into spans of as many frames each: one bus is silent for a third of its month."""
    return [readings[rows] for rows in np.array_split(np.arange(len(readings)), count)]


def without_soc(readings):
    return replace(readings, soc_percent=readings.soc_percent * np.nan)


def with_faults(readings, cells, onsets_s):
    """A small, a leaking and a resistive cell and a bad sense wire, laid over a car's voltages.

    The overlay shares nothing with the estimator: its curve is a polynomial in the BMS's SOC, and
    its load is what the pack's voltage has beyond that curve.
    """
    time_s, cells_v = readings.time_s, readings.cells_v.copy()
    centre_v = np.nanmedian(cells_v, axis=1)
    known = np.isfinite(readings.soc_percent + centre_v + readings.current_a)
    soc = np.interp(time_s, time_s[known], readings.soc_percent[known] / 100)
    soc = np.convolve(np.pad(soc, 7, "edge"), np.ones(15) / 15, "valid")
    design = np.column_stack(
        [np.vander(soc, 4), readings.current_a, np.roll(readings.current_a, 1)]
    )
    usable = np.isfinite(design.sum(axis=1) + centre_v)
    cubic = np.linalg.lstsq(design[usable], centre_v[usable])[0][:4]

    def moved_v(by_soc):
        inside = (soc + by_soc).clip(soc.min())
        below_v = 0.5 * (soc + by_soc - inside)
        return np.polyval(cubic, inside) + below_v - np.polyval(cubic, soc)

    small, leaky, resistive, wired = np.array(cells) - 1
    since_s = [(time_s - onset_s).clip(0) for onset_s in onsets_s]
    cells_v[:, small] += (since_s[0] > 0) * moved_v((soc - 1) * (1 / 0.88 - 1))
    cells_v[:, leaky] += moved_v(-0.006 * since_s[1] / DAY_S)
    cells_v[:, resistive] += (since_s[2] > 0) * 0.6 * (centre_v - np.polyval(cubic, soc))
    cells_v[:, wired : wired + 2] += np.outer(since_s[3] > 0, [0.04, -0.04])
    return replace(readings, cells_v=cells_v.round(3))
