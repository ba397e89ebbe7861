"""A whole fleet as one stream of frames in order of time, and the files that describe it."""

import heapq
from collections.abc import Iterator, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any

import tomli_w

from packwatch.simulate.feed.rows import Row, rows_of
from packwatch.simulate.pack import Day, Truth, simulate_pack
from packwatch.simulate.spec import DAY_S, Fault, PackSpec
from packwatch.telemetry.block import Block
from packwatch.telemetry.frame import as_datetime


class FleetRun:
    """Runs packs side by side for `days`, or for ever, keeping the newest truth about each."""

    def __init__(self, specs: Sequence[PackSpec], days: int | None) -> None:
        self._specs, self._days = specs, days
        self._truths: dict[str, Truth] = {}

    def rows(self) -> Iterator[Row]:
        return heapq.merge(*map(self._pack_rows, self._specs), key=attrgetter("time_s"))

    def truth(self) -> dict[str, Any]:
        """As JSON values, at the end of the last day that `rows` has reached."""
        begun = (spec for spec in self._specs if spec.pack_id in self._truths)
        return {"packs": [_describe(spec, self._truths[spec.pack_id]) for spec in begun]}

    def _pack_rows(self, spec: PackSpec) -> Iterator[Row]:
        # Only the packed form of each pack's day stays in memory while the packs take turns.
        for block in map(self._keep_truth, simulate_pack(spec, self._days)):
            yield from rows_of(block)

    def _keep_truth(self, day: Day) -> Block:
        self._truths[day.pack_id] = day.truth
        return day.block()


def write_profiles(
    specs: Sequence[PackSpec], folder: Path, *, two_lines: bool = False
) -> dict[str, Path]:
    """Write `nmc.toml` and `lfp.toml`, as far as the fleet has such packs. Raises `OSError`."""
    folder.mkdir(parents=True, exist_ok=True)
    paths: dict[str, Path] = {}
    for chemistry, spec in {spec.chemistry: spec for spec in specs}.items():
        paths[chemistry] = folder / f"{chemistry}.toml"
        profile = spec.two_line_profile() if two_lines else spec.profile()
        tables = profile.model_dump(exclude_defaults=True)
        paths[chemistry].write_text(tomli_w.dumps(tables), encoding="utf-8")
    return paths


def _describe(spec: PackSpec, truth: Truth) -> dict[str, Any]:
    return {
        "pack_id": spec.pack_id,
        "chemistry": spec.chemistry,
        "duty": spec.duty,
        "as_of": _moment(truth.time_s),
        "soh": round(truth.soh, 4),
        "capacity_ah": truth.capacity_ah.round(3).tolist(),
        "resistance_ohm": truth.resistance_ohm.round(7).tolist(),
        "soc_at_full": truth.soc_at_full.round(4).tolist(),
        "leak_ma": truth.leak_ma.round(2).tolist(),
        "faults": [_describe_fault(spec, truth, fault) for fault in truth.onsets_s],
    }


def _describe_fault(spec: PackSpec, truth: Truth, fault: Fault) -> dict[str, Any]:
    repaired_s = spec.start_s + spec.repair_day(fault) * DAY_S
    return {
        "type": fault.type,
        "cell": fault.cell,
        "size": round(fault.size, 4),
        "mode": fault.mode if fault.type == "sensor_fault" else None,
        "onset": _moment(truth.onsets_s[fault]),
        "repaired": _moment(repaired_s) if repaired_s < truth.time_s else None,
    }


def _moment(time_s: float) -> str:
    return as_datetime(time_s).isoformat()
