"""Any decoded message to frames, or parts of frames, through a declared mapping."""

from datetime import datetime
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

from packwatch.telemetry.block import Labels
from packwatch.telemetry.errors import Unreadable
from packwatch.telemetry.formats.parts import (
    LISTED,
    PROBE_EXTREMES,
    Kind,
    Part,
    Run,
    Values,
    frame_fields,
    whole,
)
from packwatch.telemetry.formats.paths import KEY, follow, is_null, parse_path
from packwatch.telemetry.formats.settings import (
    Current,
    Mapping,
    Parts,
    Soc,
    Temperatures,
    TimeSource,
    Voltages,
)
from packwatch.telemetry.frame import Frame, as_reading, epoch_seconds, frame_from_object
from packwatch.telemetry.limits import MAX_CELLS, MAX_SAMPLES
from packwatch.telemetry.numbers import read_list
from packwatch.telemetry.units import LATEST_EPOCH_S, PER_SECOND, TO_FRAME_UNIT, epoch_number_s

Reading = Voltages | Temperatures | Current | Soc

_VOLTAGES: tuple[Kind, ...] = ("cells", "cell_max", "cell_min", "pack_v")
_MEASURED: tuple[Kind, ...] = (*_VOLTAGES, "probes", *PROBE_EXTREMES)


def apply_mapping(mapping: Mapping, message: Any, key: bytes | None) -> list[Frame | Part]:
    """Raises `Unreadable`, naming the field and its path.

    With `records`, a path is looked up in each sample and then in the message around it. A
    message that is a list is a list of samples.
    """
    samples = follow(message, parse_path(mapping.records)) if mapping.records else message
    if mapping.records and samples is None:
        raise Unreadable(f"records: nothing at {mapping.records}")
    samples = samples if isinstance(samples, list) else [samples]
    if len(samples) > MAX_SAMPLES:
        raise Unreadable(f"{len(samples)} samples in a message are over the limit of {MAX_SAMPLES}")
    around: dict[str, Any] = {KEY: key}
    return [_Sample(sample, message, around).mapped(mapping) for sample in samples]


def _sources(mapping: Mapping) -> dict[Kind, Reading]:
    sources: dict[Kind, Reading | None] = {
        "cells": mapping.cells,
        "probes": mapping.temperatures,
        "current": mapping.current,
        "soc": mapping.soc,
        "cell_max": mapping.cell_max,
        "cell_min": mapping.cell_min,
        "pack_v": mapping.pack_voltage,
        "probe_max": mapping.temperature_max,
        "probe_min": mapping.temperature_min,
    }
    return {kind: source for kind, source in sources.items() if source}


class _Sample:
    """`around` keeps what was found outside the samples, so that it is looked for only once."""

    def __init__(self, own: Any, message: Any, around: dict[str, Any]) -> None:
        self._own, self._message, self._around = own, message, around

    def mapped(self, mapping: Mapping) -> Frame | Part:
        paths = [mapping.pack_id] if isinstance(mapping.pack_id, str) else mapping.pack_id
        names = [self._name(path) for path in paths]
        if not all(names):
            raise Unreadable(f"pack_id: no text or number at {' and '.join(paths)}")
        pack_id = "-".join(filter(None, names))
        time_s = _instant(self._at(mapping.timestamp.path), mapping.timestamp)
        labels = Labels(*map(self._name, (mapping.profile, mapping.vehicle_id, mapping.fleet)))
        sources = _sources(mapping)
        in_parts = mapping.parts is not None
        readings = {
            kind: self._readings(kind, source, in_parts) for kind, source in sources.items()
        }
        if not any(readings.values() if in_parts else map(readings.get, _MEASURED)):
            paths = [source.path for kind, source in sources.items() if kind in _VOLTAGES]
            raise Unreadable(f"cells: nothing at {' or '.join(paths)}")
        if parts := mapping.parts:
            awaited = tuple(kind for kind in LISTED if kind in sources)
            runs = self._runs(parts, readings)
            return Part(pack_id, time_s, runs, awaited, parts.within_s, labels)
        return frame_from_object(frame_fields(pack_id, time_s, labels, readings))

    def _runs(self, parts: Parts, readings: dict[Kind, Values]) -> dict[Kind, Run]:
        runs = {kind: whole(values) for kind, values in readings.items() if values}
        number = as_reading(self._at(parts.index))
        if number is None and "cells" not in runs:
            # The pack's own message: its current, and perhaps all its probes.
            if "probes" in runs:
                runs["probes"] = Run(readings["probes"], 0, parts.probe_count)
            return runs
        if number is None or not number.is_integer() or not 0 <= number <= MAX_CELLS:
            raise Unreadable(f"parts.index: no whole number up to {MAX_CELLS} at {parts.index}")
        index = int(number) - parts.first_index
        layouts: dict[Kind, tuple[int | list[int], int]] = {
            "cells": (parts.cells_per_part, parts.cell_count),
            "probes": (parts.probes_per_part, parts.probe_count),
        }
        for kind, (sizes, total) in layouts.items():
            if kind in runs:
                runs[kind] = _placed(readings[kind], index, sizes, total, kind)
        return runs

    def _at(self, path: str) -> Any:
        found = None if path == KEY else follow(self._own, parse_path(path))
        if found is not None:
            return found
        if path not in self._around:
            self._around[path] = follow(self._message, parse_path(path))
        return self._around[path]

    def _name(self, path: str | None) -> str | None:
        value = self._at(path) if path else None
        if isinstance(value, bytes):
            return key_text(value)
        return None if isinstance(value, dict | list | bool | None) else str(value)

    def _readings(self, kind: Kind, source: Reading, in_parts: bool) -> Values:
        found, is_list = self._at(source.path), kind in ("cells", "probes")
        if found is None:
            may_be_one = not is_list or (in_parts and kind == "cells")
            return [None] if may_be_one and is_null(self._own, parse_path(source.path)) else []
        if isinstance(found, str):
            found = read_list(found)
        found = found if isinstance(found, list) else [found]
        found = found if is_list else found[:1]
        if len(found) > MAX_CELLS:
            raise Unreadable(f"{len(found)} readings at {source.path}; the limit is {MAX_CELLS}")
        factor, shift = TO_FRAME_UNIT[source.unit]
        if isinstance(source, Current) and source.positive == "charge":
            factor = -factor
        scale, offset = source.scale * factor, source.offset * factor + shift
        raws = [as_reading(float(raw) if isinstance(raw, Decimal) else raw) for raw in found]
        return [
            None if raw is None or raw in source.sentinels else as_reading(raw * scale + offset)
            for raw in raws
        ]


def key_text(key: bytes | None) -> str | None:
    """A record's key as an id, if it is plain text."""
    try:
        text = (key or b"").decode()
    except UnicodeDecodeError:
        return None
    return text if text and text.isprintable() else None


def _placed(values: Values, index: int, sizes: int | list[int], total: int, kind: Kind) -> Run:
    """A module's readings at their place in the pack. Spare slots, null or zero, may follow."""
    start = sum(sizes[:index]) if isinstance(sizes, list) else sizes * index
    if index < 0 or start >= total:
        raise Unreadable(f"parts.index: the part lies outside the {total} {kind}; see first_index")
    size = sizes[index] if isinstance(sizes, list) else min(sizes, total - start)
    if any(values[size:]):
        raise Unreadable(f"{len(values)} {kind} in a part of {size}; see parts.{kind}_per_part")
    return Run(values[:size] + [None] * (size - len(values)), start, total)


def _instant(value: Any, source: TimeSource) -> float:
    if value is None:
        raise Unreadable(f"timestamp: nothing at {source.path}")
    try:
        number = as_reading(value)
        if source.format and isinstance(value, str | int):
            value = datetime.strptime(str(value), source.format)  # noqa: DTZ007
        elif number is not None:
            value = number / PER_SECOND[source.unit] if source.unit else epoch_number_s(number)
            if not abs(value) < LATEST_EPOCH_S:
                raise ValueError(value)
        elif isinstance(value, str):
            value = datetime.fromisoformat(value.upper())
        if isinstance(value, datetime) and value.tzinfo is None:
            value = value.replace(tzinfo=ZoneInfo(source.timezone))
        return epoch_seconds(value)
    except (ValueError, OverflowError):
        expected = source.format or f"RFC 3339 or epoch {source.unit or 'time'}"
        raise Unreadable(f"timestamp: expected {expected} at {source.path}") from None
