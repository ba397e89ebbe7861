"""Reading what a battery lab hands over: tester logs, ageing discharges and capacity histories."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from packwatch.cli.console import err
from packwatch.lab.soh import Discharge
from packwatch.logs.table import read_columns
from packwatch.methods.bench_log import BenchLog, charge_out
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.histories import read_history_table
from packwatch.telemetry.readings import MAX_CELL_V, MAX_CURRENT_A, Floats

SIGNALS = ("time_s", "current_a", "voltage_v")
ASSUMED_TEMP_C = 25.0
TEMPERATURE_RANGE_C = (-60.0, 100.0)
MIN_SAMPLES = 10


def read_bench_log(path: Path) -> BenchLog:
    """One test of one cell: time_s, current_a, voltage_v, and perhaps temp_c and ah_out."""
    columns = _read_signals(path, ("temp_c", "ah_out"))
    time_s, current_a, voltage_v = (columns[name] for name in SIGNALS)
    if len(time_s) < MIN_SAMPLES or not np.ptp(time_s):
        raise BadInput(f"{path}: it has under {MIN_SAMPLES} samples, or its time stands still")
    if np.diff(current_a) @ np.diff(voltage_v) > 0:
        raise BadInput(f"{path}: voltage rises with current_a, which must be positive on discharge")
    step_s = np.diff(time_s, prepend=time_s[0])
    if (back := int((step_s < 0).sum())) > 0:
        err.print(f"{path}: time runs back {back} times; the rows are taken in the order written.")
    step_s = np.maximum(step_s, 0)
    if "temp_c" not in columns:
        err.print(f"{path} has no temp_c, so {ASSUMED_TEMP_C:.0f} °C is assumed.")
    temp_c = _filled(columns.get("temp_c", np.full_like(time_s, ASSUMED_TEMP_C)))
    counter_ah = _filled(columns["ah_out"]) if "ah_out" in columns else None
    return BenchLog(step_s, current_a, voltage_v, temp_c, charge_out(step_s, current_a, counter_ah))


def read_discharges(
    paths: Sequence[Path], capacities: Path | None, flags: Sequence[str]
) -> list[Discharge]:
    """Each cell's discharges, labelled from the `capacities` table or else by their own charge.

    With no `cell` column the cell is named after the file, and with no `cycle` each restart of time
    begins one. A discharge is left out if the table lacks it, or has 0 for it in one of `flags`.
    """
    labels = None if capacities is None else _read_labels(capacities, flags)
    discharges = []
    for path in paths:
        columns = _read_signals(path, ("cell", "cycle", "temp_c"))
        columns.setdefault("cell", np.full(len(columns["time_s"]), path.name.split(".")[0]))
        columns.setdefault("cycle", np.cumsum(np.diff(columns["time_s"], prepend=np.inf) < 0))
        temps_c = columns.get("temp_c", np.full_like(columns["time_s"], np.nan))
        for rows in _groups(columns["time_s"], columns["cycle"], columns["cell"]):
            cell, cycle = str(columns["cell"][rows[0]]), float(columns["cycle"][rows[0]])
            time_s, current_a, voltage_v = (columns[name][rows] for name in SIGNALS)
            if labels is None:
                out_ah = charge_out(np.diff(time_s, prepend=time_s[0]), current_a, None)
                capacity_ah = float((out_ah - np.minimum.accumulate(out_ah)).max())
            else:
                capacity_ah = labels.get((cell, cycle), 0.0)
            early_c = temps_c[rows[: len(rows) // 2]]
            known_c = early_c[np.isfinite(early_c)]
            temp_c = float(np.median(known_c)) if len(known_c) else None
            if capacity_ah > 0:
                discharges.append(
                    Discharge(cell, capacity_ah, time_s, current_a, voltage_v, temp_c)
                )
    if not discharges:
        raise BadInput("no discharge has a capacity; current must be positive on discharge")
    return discharges


def read_histories(path: Path) -> tuple[str, dict[str, tuple[Floats, Floats]]]:
    """The unit of time, and each cell's times and capacities, in the order of the file."""
    clock, cells, unusable = read_history_table(path)
    if unusable:
        err.print(f"{path}: {unusable} rows lack a {clock} or a capacity above 0.")
    return clock, cells


def _read_signals(path: Path, optional: Sequence[str]) -> dict[str, NDArray[Any]]:
    """The rows that have a time, a current and a voltage that one cell can have."""
    columns = read_columns(path, (), (*SIGNALS, *optional), text=("cell",))
    if missing := [name for name in SIGNALS if name not in columns]:
        raise BadInput(f"{path}: it has no column {', '.join(missing)}")
    time_s, current_a, voltage_v = (columns[name] for name in SIGNALS)
    usable = np.isfinite(time_s) & (np.abs(current_a) <= MAX_CURRENT_A)
    usable &= (voltage_v > 0) & (voltage_v <= MAX_CELL_V)
    if 2 * usable.sum() <= len(usable):
        raise BadInput(f"{path}: most rows are not one cell's readings in volts and amperes")
    if not usable.all():
        err.print(f"{path}: {int((~usable).sum())} rows without a usable reading are left out.")
    columns = {name: values[usable] for name, values in columns.items()}
    columns = {n: v for n, v in columns.items() if n == "cell" or np.isfinite(v).any()}
    if "temp_c" in columns:
        coldest, hottest = TEMPERATURE_RANGE_C
        plausible = (columns["temp_c"] >= coldest) & (columns["temp_c"] <= hottest)
        if not plausible.any():
            raise BadInput(f"{path}: temp_c must be in °C, from {coldest:.0f} to {hottest:.0f}")
        columns["temp_c"] = np.where(plausible, columns["temp_c"], np.nan)
    return columns


def _read_labels(path: Path, flags: Sequence[str]) -> dict[tuple[str, float], float]:
    columns = read_columns(path, ("cell", "cycle", *flags), ("capacity_ah",), text=("cell",))
    if "capacity_ah" not in columns:
        raise BadInput(f"{path}: it has no column capacity_ah")
    wanted = np.isfinite(columns["capacity_ah"])
    for flag in flags:
        wanted &= columns[flag] != 0
    cell, cycle, ah = (columns[name][wanted].tolist() for name in ("cell", "cycle", "capacity_ah"))
    return dict(zip(zip(cell, cycle, strict=True), ah, strict=True))


def _groups(within: Floats, *keys: NDArray[Any]) -> Iterator[NDArray[np.intp]]:
    """The rows that share all `keys`, each group in the order of `within`."""
    order = np.lexsort((within, *keys))
    changes = np.any([key[order][1:] != key[order][:-1] for key in keys], axis=0)
    return (rows for rows in np.split(order, np.flatnonzero(changes) + 1) if len(rows))


def _filled(values: Floats) -> Floats:
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known])
