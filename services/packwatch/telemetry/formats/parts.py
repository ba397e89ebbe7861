"""Parts: the messages that each hold only some of a frame's readings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from packwatch.telemetry.block import NO_LABELS, Labels
from packwatch.telemetry.errors import Unreadable
from packwatch.telemetry.frame import Frame
from packwatch.telemetry.limits import MAX_CELLS, MAX_ID_LENGTH, MAX_PROBES

Kind = Literal[
    "cells", "probes", "current", "soc", "cell_max", "cell_min", "pack_v", "probe_max", "probe_min"
]
Values = list[float | None]

LISTED: tuple[Kind, ...] = ("cells", "probes", "current", "soc")
CELL_EXTREMES: tuple[Kind, ...] = ("cell_max", "cell_min")
PROBE_EXTREMES: tuple[Kind, ...] = ("probe_max", "probe_min")
# A pack that has listed its cells this lately is not one that reports only its extremes.
STILL_LISTED_S = 600.0
_MOST: dict[Kind, int] = {"cells": MAX_CELLS, "probes": MAX_PROBES}


class Run(NamedTuple):
    """Neighbouring readings: the first is number `start`, from 0, of the frame's `total`."""

    values: Sequence[float | None]
    start: int
    total: int


def whole(values: Sequence[float | None]) -> Run:
    return Run(values, 0, len(values))


@dataclass(frozen=True, slots=True)
class Part:
    """Some of a frame's readings, in the frame's units. Raises `Unreadable` if they cannot be."""

    pack_id: str
    timestamp: float
    runs: dict[Kind, Run]
    awaited: tuple[Kind, ...]  # what the frame has when it is complete
    within_s: float = 1.0
    labels: Labels = NO_LABELS
    own_pace: bool = False  # each kind of reading is a signal that keeps its own times

    def __post_init__(self) -> None:
        if not self.pack_id or any(
            len(name or "") > MAX_ID_LENGTH for name in (self.pack_id, *self.labels)
        ):
            raise Unreadable(f"an id must have from 1 to {MAX_ID_LENGTH} characters")
        for kind, (values, start, total) in self.runs.items():
            if total > (most := _MOST.get(kind, 1)):
                raise Unreadable(f"{total} {kind} are over the limit of {most}")
            if start < 0 or start + len(values) > total:
                raise Unreadable(f"{kind} {start + 1} to {start + len(values)} of only {total}")


def frame_fields(
    pack_id: str, time_s: object, labels: Sequence[str | None], readings: Mapping[Kind, Values]
) -> dict[str, Any]:
    """A frame's keys. A list of cells or of probes wins over its extremes."""

    def one(kind: Kind) -> float | None:
        return next(iter(readings.get(kind, ())), None)

    probes = readings.get("probes")
    if not probes and any(map(readings.get, PROBE_EXTREMES)):
        probes = [one("probe_max"), one("probe_min")]
    voltages: dict[str, object] = {"cell_voltages_v": readings.get("cells", [])}
    if not readings.get("cells") and any(map(readings.get, (*CELL_EXTREMES, "pack_v"))):
        voltages = {
            "cell_voltage_max_v": one("cell_max"),
            "cell_voltage_min_v": one("cell_min"),
            "pack_voltage_v": one("pack_v"),
        }
    return {
        "pack_id": pack_id,
        "timestamp": time_s,
        "current_a": one("current"),
        "soc_percent": one("soc"),
        "temperatures_c": probes or None,
        **voltages,
        **Labels(*labels)._asdict(),
    }


def frame_of(
    pack_id: str, time_s: float, labels: Sequence[str | None], readings: Mapping[Kind, Values]
) -> Frame:
    """From parts, which have been checked."""
    return Frame.model_construct(None, **frame_fields(pack_id, time_s, labels, readings))
