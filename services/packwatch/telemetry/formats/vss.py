"""COVESA Vehicle Signal Specification names, as a tree, as flat keys or as VISS data points."""

from typing import Any

from packwatch.telemetry.block import Labels
from packwatch.telemetry.errors import Unreadable
from packwatch.telemetry.formats.mapping import key_text
from packwatch.telemetry.formats.parts import LISTED, Kind, Part, Values, frame_fields, whole
from packwatch.telemetry.frame import Frame, as_reading, epoch_seconds, frame_from_object
from packwatch.telemetry.limits import MAX_SAMPLES
from packwatch.telemetry.nested import flatten
from packwatch.telemetry.numbers import read_list

_BATTERY = "Vehicle.Powertrain.TractionBattery."
_CELLS = _BATTERY + "CellVoltage.CellVoltages"
_LISTS: dict[Kind, str] = {"cells": _CELLS, "probes": _BATTERY + "Temperature.CellTemperature"}
_SINGLES: dict[Kind, str] = {
    "current": _BATTERY + "CurrentCurrent",
    "soc": _BATTERY + "StateOfCharge.Current",
    "cell_max": _BATTERY + "CellVoltage.Max",
    "cell_min": _BATTERY + "CellVoltage.Min",
    "pack_v": _BATTERY + "CurrentVoltage",
    "probe_max": _BATTERY + "Temperature.Max",
    "probe_min": _BATTERY + "Temperature.Min",
}
_VIN = ("Vehicle.VehicleIdentification.VIN", "vin")
_PACK_ID = ("pack_id", _BATTERY + "Id")
_TIME = ("timestamp", "ts", "Vehicle.CurrentLocation.Timestamp")


def decode_vss(message: Any, key: bytes | None) -> list[Frame | Part]:
    """A tree or flat keys with cells and current give a frame, and the rest parts."""
    if isinstance(message, list):
        message = {"data": message}
    if not isinstance(message, dict):
        raise Unreadable("expected a JSON object")
    points = message.get("data", message)
    points = points if isinstance(points, list) else [points]
    if points and all(isinstance(point, dict) and "path" in point for point in points):
        return _from_points(points, message, key)
    signals = {name.removesuffix(".value"): value for name, value in flatten(message).items()}
    readings = _readings(signals)
    if not readings and not any(name.startswith("Vehicle.") for name in signals):
        raise Unreadable(f"no VSS signal, such as {_CELLS}")
    own_times = (f"{name}.ts" for name in (*_LISTS.values(), *_SINGLES.values()))
    time = _first(signals, (*_TIME, *own_times))
    if "cells" not in readings or "current" not in readings:
        return [_part(readings, time, signals, key)] if readings else []
    pack_id, labels = _identity(signals, key)
    return [frame_from_object(frame_fields(pack_id, time, labels, readings))]


def _from_points(
    points: list[dict[str, Any]], message: dict[str, Any], key: bytes | None
) -> list[Frame | Part]:
    """VISS: `{"path", "dp": {"value", "ts"}}`, where `dp` may be a list over time."""
    around, by_time = dict(message), dict[str, dict[str, Any]]()
    for point in points:
        samples = point.get("dp", point)
        for sample in samples if isinstance(samples, list) else [samples]:
            if not isinstance(sample, dict) or not isinstance(point["path"], str):
                raise Unreadable('expected data points with "path", "value" and "ts"')
            path = point["path"].replace("/", ".")
            time = _first(sample, _TIME) or _first(message, _TIME)
            by_time.setdefault(str(time), {})[path] = around[path] = sample.get("value")
    if len(by_time) > MAX_SAMPLES:
        raise Unreadable(f"{len(by_time)} samples in a message are over the limit of {MAX_SAMPLES}")
    found = ((time, _readings(signals)) for time, signals in by_time.items())
    parts = [_part(readings, time, around, key) for time, readings in found if readings]
    return sorted(parts, key=lambda part: part.timestamp)


def _readings(signals: dict[str, Any]) -> dict[Kind, Values]:
    readings = {kind: _numbers(signals.get(name)) for kind, name in _LISTS.items()}
    for kind, name in _SINGLES.items():
        if name in signals:
            value = as_reading(signals[name])
            # VSS counts current into the battery as positive.
            readings[kind] = [-value if value and kind == "current" else value]
    return {kind: values for kind, values in readings.items() if values}


def _numbers(value: Any) -> Values:
    if value is None:
        return []
    values = read_list(value) if isinstance(value, str) else value
    return list(map(as_reading, values if isinstance(values, list) else [values]))


def _part(
    readings: dict[Kind, Values], time: Any, signals: dict[str, Any], key: bytes | None
) -> Part:
    pack_id, labels = _identity(signals, key)
    try:
        time_s = epoch_seconds(time)
    except (ValueError, OverflowError) as error:
        raise Unreadable(f"timestamp: {error}") from None
    runs = {kind: whole(values) for kind, values in readings.items()}
    return Part(pack_id, time_s, runs, LISTED, labels=labels, own_pace=True)


def _identity(signals: dict[str, Any], key: bytes | None) -> tuple[str, Labels]:
    """The key comes before the signals, because it alone is the same in all a pack's messages."""
    names = {name: str(value) for name, value in signals.items() if isinstance(value, str | int)}
    vin = _first(names, _VIN)
    pack_id = names.get("pack_id") or key_text(key) or _first(names, _PACK_ID) or vin
    if not pack_id:
        raise Unreadable(f"pack_id: no record key, {_PACK_ID[1]} or {_VIN[0]}")
    return pack_id, Labels(names.get("profile"), vin, names.get("fleet"))


def _first(values: dict[str, Any], names: tuple[str, ...]) -> Any:
    return next((values[name] for name in names if values.get(name) is not None), None)
