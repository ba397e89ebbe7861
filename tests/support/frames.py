"""Frames for tests: as dicts, as a fleet's records, and what the engine makes of them."""

import json
import math

import numpy as np

from packwatch.health.engine import settle
from packwatch.health.intake.arrivals import by_pack, feed
from packwatch.health.pack import Pack
from packwatch.health.rules import Rules
from packwatch.health.views.report import report_of
from packwatch.simulate.pack import simulate_pack
from packwatch.telemetry.block import flat_blocks, flatten
from packwatch.telemetry.frame import frame_from_object
from packwatch.telemetry.limits import EARLIEST_TIME_S
from packwatch.telemetry.readings import Readings

START_S = 1_772_433_000.0  # 2026-03-02 06:30 UTC


def frame(second, cells=None, *, pack_id="p", current=10.0, temps=(25, 25, 26, 25), **more):
    """A frame of eight sound cells, but for `cells`: a dict from cell number to voltage."""
    ripple = 0.001 * (int(second // 10) % 3)
    voltages = [round(3.8 + ripple + 0.001 * (cell % 2), 4) for cell in range(8)]
    for cell, voltage in (cells or {}).items():
        voltages[cell - 1] = voltage
    return {
        "pack_id": pack_id,
        "timestamp": START_S + second,
        "current_a": current,
        "cell_voltages_v": voltages,
        "temperatures_c": list(temps),
        **more,
    }


def as_dicts(pack_id, readings):
    def plain(values):
        return [None if math.isnan(value) else round(value, 4) for value in values]

    columns = zip(
        readings.time_s.tolist(),
        plain(readings.current_a.tolist()),
        plain(readings.soc_percent.tolist()),
        readings.cells_v.tolist(),
        readings.temps_c.tolist(),
        strict=True,
    )
    return [
        {
            "pack_id": pack_id,
            "timestamp": time_s,
            "current_a": current,
            "soc_percent": soc,
            "cell_voltages_v": plain(cells),
            "temperatures_c": plain(temps),
        }
        for time_s, current, soc, cells, temps in columns
    ]


def simulated(spec, days):
    return [f for day in simulate_pack(spec, days) for f in as_dicts(spec.pack_id, day.readings)]


def logged(log):
    """The frames of a `LogFile` of one pack."""
    blocks = [block for chunk in log for block in chunk.blocks]
    return [f for b in blocks for f in as_dicts(b.pack_ids[0], Readings.unpack(b.records))]


def keyed(frames):
    return [(f["pack_id"].encode(), json.dumps(f).encode()) for f in frames]


def run_engine(frames, rules=None, *, packs=None, cuts=()):
    """The packs after these frames, which are fed in one go or split at `cuts`."""
    rules, packs = rules or Rules(), {} if packs is None else packs
    parsed = [frame_from_object(fields) for fields in frames]
    for some in np.split(np.arange(len(parsed)), cuts):
        flat = [flatten(parsed[i], parsed[i].timestamp < EARLIEST_TIME_S) for i in some]
        blocks = flat_blocks(flat, some.tolist())
        for pack_id, arrivals in by_pack(blocks).items():
            feed(packs.setdefault(pack_id, Pack.new(pack_id)), arrivals, rules)
    return packs


def final_report(pack, rules=None):
    rules = rules or Rules()
    settle(pack, rules)
    assert pack.progress.errors == []
    return report_of(pack, rules)


def comparable(report):
    """A report's JSON, less the links that only a running service can give."""
    report = json.loads(
        json.dumps(report) if isinstance(report, dict) else report.model_dump_json()
    )
    for alert in report["alerts"]:
        alert["url"] = None
    return report
