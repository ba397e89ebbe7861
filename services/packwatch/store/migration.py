"""A pack's state as an earlier format held it, brought up to the present one.

Each step works on stored names, as MessagePack gives them, so it needs no class of any format.
"""

import json
from collections.abc import Callable
from datetime import datetime
from typing import Any

import numpy as np

from packwatch.health.cells.cell_model import SHARED_SOC
from packwatch.health.cells.copies import SHOWN
from packwatch.health.cells.reported import SIGMAS_90
from packwatch.health.memory.points import MEMORIES_S
from packwatch.health.memory.rows import DAY_S, HOUR_S
from packwatch.health.watch.terms import FEED, FIRST_PROBE
from packwatch.methods.builtin_curves import builtin_curves
from packwatch.telemetry.readings import ZERO_V, degrees_of, join_rows, row_time_ms, volts_of

Fields = dict[str, Any]

# Beyond these standard errors, format 1 did not show a cell's shift, stretch, drift and excess.
_MOST_ERRORS = np.array([0.04, 0.05, 0.005, 0.15])
# It took a probe this hot for a sign of fire, and raised an alert up to this long after its onset.
_RUNAWAY_C, _LATEST_ALERT_S = 80.0, 300


def _from_format_1(pack: Fields) -> None:
    """In place. Snapshots become points, and the last fit stands until the next replaces it."""
    pack["watch"] = _watch(pack, pack.pop("guard")["times_seen"])
    memory = pack["memory"]
    history = memory["history"]
    del history["ledger"]["loaded_s"]
    points = history["points"] = _points(history.pop("snapshots"), history["ledger"])
    if history["fit"] is not None:
        chemistry = (memory["snapshot"] or {}).get("chemistry", "nmc")
        history["fit"] = _fit(history["fit"], points, chemistry)


def _watch(pack: Fields, times_seen: Any) -> Fields:
    """Format 1 kept no evidence by channel. The watch starts from its alerts and newest frame."""
    newest, count = pack["window"]["newest"], pack["cell_count"]
    record, time_ms = join_rows([newest], count), row_time_ms(newest)
    (cells_v,), (temps_c,) = volts_of(record["cells"]), degrees_of(record["probes"])
    cases = {
        key: _case(json.loads(alert), count, time_ms / 1000)
        for key, alert in pack["alerts"]["firing"].items()
        if key.endswith("/frame")
    }
    if "sensor_fault/frame" in cases:
        cells_v[[c for c in cases["sensor_fault/frame"]["sound"] if 0 <= c < count]] = np.nan
    told = [
        (alert["type"], _time_s(alert["started_at"]) - _LATEST_ALERT_S, _time_s(ended))
        for alert in map(json.loads, pack["alerts"]["resolved"])
        if (ended := alert["resolved_at"])
    ]
    sight = {
        "times_seen": np.pad(times_seen, (0, max(count - len(times_seen), 0))),
        "seen_s": np.zeros(count),
        "garbled": np.zeros(count, np.bool_),
    }
    long_awake = {"woke_ms": -(10**9)}
    return {
        "clock": long_awake | {"time_ms": time_ms, "newest_s": time_ms / 1000},
        "cells": {
            "sight": sight,
            "voltages": {"trails": {"last": np.where(cells_v < ZERO_V, np.nan, cells_v)}},
        },
        "heat": {"trails": {"last": np.where(temps_c < _RUNAWAY_C, temps_c, np.nan)}},
        "cases": {"open": cases, "told": told},
    }


def _case(alert: Fields, cell_count: int, newest_s: float) -> Fields:
    probes = alert["evidence"].get("probes") or alert["evidence"].get("probe") or []
    channels = [cell - 1 for cell in alert["cells"]]
    channels += [FIRST_PROBE + int(probe) - 1 for probe in np.atleast_1d(probes)]
    return {
        "type": alert["type"],
        "cell_count": cell_count,
        "grew_s": 0,
        "clock_s": 0,
        "last_s": newest_s,
        "span_s": (_time_s(alert["started_at"]), newest_s),
        "sound": dict.fromkeys(channels or [FEED], 0),
    }


def _time_s(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()


def _points(snapshots: Fields, ledger: Fields) -> Fields:
    """A snapshot was taken at a calm moment. Before that, its span's mean current had flowed."""
    time_s, current_a = snapshots["time_s"], np.nan_to_num(snapshots["current_a"])
    calm_s = time_s - snapshots.pop("loaded_s")
    span = np.searchsorted(ledger["time_s"], time_s, side="right") - 1
    span_a = ledger["charge_ah"] * HOUR_S / np.maximum(ledger["end_s"] - ledger["time_s"], 1.0)
    recent_a, lasting_a = (
        current_a + (span_a[span] - current_a) * np.exp(-calm_s.clip(0) / memory_s)
        for memory_s in MEMORIES_S
    )
    unknown = dict.fromkeys(("gauge_soc", "temperature_c"), time_s * np.nan)
    return snapshots | unknown | {"recent_a": recent_a, "lasting_a": lasting_a}


def _fit(old: Fields, points: Fields, chemistry: str) -> Fields:
    resistance, full, leak = old["resistance"], old["soc_at_full"], old["leak_per_day"]
    known = np.isfinite(full["value"] + full["error"])
    top_soc = float(np.median(full["value"][known])) if known.any() else 0.99
    level = np.where(known & old["full_seen"], full["value"] - top_soc, old["level"]["value"])
    values = np.column_stack([level, old["swing"]["value"], -leak["value"], resistance["excess"]])
    errors = np.column_stack(
        [old["level"]["error"], old["swing"]["error"], leak["error"], resistance["excess_error"]]
    )
    shown = np.isfinite(values) & (errors <= np.maximum(_MOST_ERRORS, np.abs(values) / 3))
    rest = ((0, 0), (0, SHOWN - len(_MOST_ERRORS)))
    # What was unknown stays too vague to raise an alert, or to resolve one.
    errors = np.pad(np.where(shown, errors, 2 * _MOST_ERRORS), rest)
    capacity = None
    if not np.isnan(capacity_ah := old["capacity_ah"]):
        factor = float(np.exp(SIGMAS_90 * old["capacity_error"]))
        ends = {"low": capacity_ah / factor, "high": capacity_ah * factor}
        capacity = {"value": capacity_ah, "measured_s": old["time_s"]} | ends
    curves = builtin_curves(chemistry)
    return {
        "time_s": old["time_s"],
        "capacity": capacity,
        "resistance_ohm": resistance["pack_ohm"],
        "resistance_error": resistance["pack_error"],
        "curve_v": curves.ocv(SHARED_SOC),
        "watched_days": float(np.ptp(points["time_s"])) / DAY_S,
        "lowest_soc": float(curves.soc_at(points["centre_v"].min())),
        "top_soc": top_soc,
        "top_error": float(np.median(full["error"][known])) if known.any() else 1.0,
        "terms": np.pad(np.where(shown, values, 0.0), rest),
        "covariance": errors[:, None] ** 2 * np.eye(SHOWN),
        "seen": np.pad(shown, rest).astype(np.float32),
        "inherited": True,
    }


def _from_format_2(pack: Fields) -> None:
    """Only the packing differs, and the fields that format 3 added have defaults."""


# By the format that each starts from. It changes a pack's fields, in place, to the next format's.
STEPS: dict[int, Callable[[Fields], None]] = {1: _from_format_1, 2: _from_format_2}
