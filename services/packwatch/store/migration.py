"""A pack's state as an earlier format held it, brought up to the present one.

It works on the fields as MessagePack gives them, so no class of the earlier format is needed.
"""

from typing import Any

import numpy as np

from packwatch.health.cells.cell_model import SHARED_SOC
from packwatch.health.cells.copies import SHOWN
from packwatch.health.cells.reported import SIGMAS_90
from packwatch.health.memory.points import MEMORIES_S
from packwatch.health.memory.rows import DAY_S, HOUR_S
from packwatch.methods.builtin_curves import builtin_curves

Fields = dict[str, Any]

# Beyond these standard errors, format 1 did not show a cell's shift, stretch, drift and excess.
_MOST_ERRORS = np.array([0.04, 0.05, 0.005, 0.15])


def pack_from_format_1(pack: Fields) -> None:
    """In place. Snapshots become points, and the last fit stands until the next replaces it."""
    memory = pack["memory"]
    history = memory["history"]
    del history["ledger"]["loaded_s"]
    points = history["points"] = _points(history.pop("snapshots"), history["ledger"])
    if history["fit"] is not None:
        chemistry = (memory["snapshot"] or {}).get("chemistry", "nmc")
        history["fit"] = _fit(history["fit"], points, chemistry)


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
