"""Each finding in a mechanic's words. A figure that is NaN is left out of the text.

`cell` is an index from 0; `cells` are numbers from 1, as people see them.
"""

import math
from itertools import groupby

import numpy as np

from packwatch.health.alert import Evidence, Finding
from packwatch.health.diagnosis.firing import GROUP, subject_of
from packwatch.telemetry.readings import Floats

STUCK, DROPOUT = "stuck", "dropout"
_BALANCE_THE_PACK = (
    "Charge fully and leave the vehicle plugged in for the BMS to balance, or balance the "
    "pack in the workshop. If whole modules drift again, check their monitoring boards."
)


def self_discharge(
    cell: int, per_day: float, leak_ma: float, level: float, *, ongoing: bool
) -> Finding:
    current = "" if math.isnan(leak_ma) else f" ({leak_ma:.0f} mA)"
    verb = "is losing" if ongoing else "was last seen losing"
    summary = f"Cell {cell + 1} {verb} about {per_day:.1%} of its charge a day{current}"
    if level < -0.005:
        summary += f", and is now {-level:.0%} below the pack"
    action = (
        "Inspect it soon: this can be a short inside the cell. Check that its balancing resistor "
        "is not stuck on; if it is not, replace the cell or its module. Balancing will not cure it."
    )
    evidence = _evidence(leak_ma=leak_ma, leak_per_day=per_day, soc_offset=level)
    return Finding(
        "self_discharge", "warning", (cell + 1,), f"{summary}.", action, evidence, subject_of(cell)
    )


def low_capacity(cells: tuple[int, ...], shortfall: float, pack_ah: float) -> Finding:
    size = "" if math.isnan(shortfall) else f"about {shortfall:.0%} "
    cell_ah = pack_ah * (1 - shortfall)
    figures = "" if math.isnan(cell_ah) else f" ({cell_ah:.1f} Ah against {pack_ah:.1f} Ah)"
    summary = f"{_named(cells, 'holds', 'hold')} {size}less charge than the others{figures}."
    action = (
        "The weakest cell sets the range, and balancing will not help. Confirm with a capacity "
        "test at the next service, and replace the cell or its module."
    )
    evidence = _evidence(
        capacity_shortfall=shortfall, capacity_ah=cell_ah, median_capacity_ah=pack_ah
    )
    return Finding("low_capacity", "warning", cells, summary, action, evidence, _subject(cells))


def high_resistance(cells: tuple[int, ...], excess: float, pack_ohm: float) -> Finding:
    size = "more resistance than"
    if not math.isnan(excess):
        size = f"{1 + excess:.1f} times the resistance of"
    cell_ohm = pack_ohm * (1 + excess)
    figures = (
        "" if math.isnan(cell_ohm) else f" ({cell_ohm * 1e3:.2f} against {pack_ohm * 1e3:.2f} mΩ)"
    )
    summary = f"{_named(cells, 'has', 'have')} {size} the others{figures}."
    action = (
        "Check the busbar joints there for looseness, corrosion and signs of heat, and torque "
        "them. If the joints are sound, replace the cell or its module."
    )
    evidence = _evidence(
        resistance_ratio=1 + excess, resistance_ohm=cell_ohm, median_resistance_ohm=pack_ohm
    )
    return Finding("high_resistance", "warning", cells, summary, action, evidence, _subject(cells))


def links(cells: tuple[int, ...], excess: float) -> Finding:
    summary = (
        f"{_named(cells, 'shows', 'show')} {1 + excess:.1f} times the resistance of the others. "
        "Spaced like this, they are probably measured across the links between modules."
    )
    action = "Nothing, if each lies at the end of a module. If not, check its busbar joints."
    evidence = _evidence(resistance_ratio=1 + excess)
    return Finding("high_resistance", "info", cells, summary, action, evidence, GROUP)


def opposite_neighbours(cell: int, shift_v: float) -> Finding:
    first, second = ("high", "low") if shift_v > 0 else ("low", "high")
    summary = (
        f"Cell {cell + 1} reads {abs(shift_v) * 1000:.0f} mV {first} and cell {cell + 2} as much "
        f"{second}. That is the mark of a bad sense wire between them, not of the cells."
    )
    action = (
        f"Check the sense wire, its fuse and its connector between cells {cell + 1} and "
        f"{cell + 2}, and compare both cells with a meter."
    )
    evidence = {"pattern": "opposite"} | _evidence(shift_v=shift_v)
    cells = (cell + 1, cell + 2)
    return Finding("sensor_fault", "warning", cells, summary, action, evidence, subject_of(cell))


def stuck(cells: tuple[int, ...]) -> Finding:
    summary = f"{_named(cells, 'shows', 'show')} one unchanging voltage while the others move."
    action = "The BMS is blind there. Check the monitoring board and its link to the BMS."
    return Finding("sensor_fault", "warning", cells, summary, action, {"pattern": STUCK}, STUCK)


def dropout(cells: tuple[int, ...]) -> Finding:
    summary = f"{_named(cells, 'keeps', 'keep')} dropping out of frames that hold the other cells."
    action = "Check the sense wires, their connector and the monitoring board there."
    return Finding("sensor_fault", "warning", cells, summary, action, {"pattern": DROPOUT}, DROPOUT)


def pack_imbalance(level: Floats) -> Finding:
    summary, evidence = "The cells have drifted apart in charge.", Evidence()
    if not np.isnan(level).all():
        spread = float(np.nanmax(level) - np.nanmin(level))
        summary = f"The cells are {spread:.0%} of charge apart, with no one cell to blame."
        evidence = _evidence(soc_spread=spread) | {
            "lowest_cell": int(np.nanargmin(level)) + 1,
            "highest_cell": int(np.nanargmax(level)) + 1,
        }
    return Finding("imbalance", "warning", (), summary, _BALANCE_THE_PACK, evidence)


def extremes_imbalance(spread: float) -> Finding:
    size = "far" if math.isnan(spread) else f"{spread:.0%} of charge"
    summary = f"The highest and the lowest cell, which the frames do not name, are {size} apart."
    action = "Read the cells with a service tool: one that is far out alone is faulty. "
    action += _BALANCE_THE_PACK
    return Finding("imbalance", "warning", (), summary, action, _evidence(soc_spread=spread))


def cell_imbalance(cell: int, level: float) -> Finding:
    place = "at another state of charge than"
    if not math.isnan(level):
        place = f"{abs(level):.0%} of charge {'above' if level > 0 else 'below'}"
    summary = f"Cell {cell + 1} is {place} the pack, but is not losing charge."
    action = "Balance this cell to the level of the others. It need not be replaced."
    evidence = _evidence(soc_offset=level)
    return Finding("imbalance", "warning", (cell + 1,), summary, action, evidence, subject_of(cell))


def outlier(cell: int, deviation_v: float, far_out: bool) -> Finding:
    place = "apart from"
    if not math.isnan(deviation_v):
        place = f"{abs(deviation_v) * 1000:.0f} mV {'above' if deviation_v > 0 else 'below'}"
    summary = f"Cell {cell + 1} reads {place} the others. The data does not show why."
    action = (
        "Measure it with a meter. If the meter agrees with the BMS, check its joints and balance "
        "it; if not, check its sense wires."
    )
    if far_out:
        action = (
            "Measure it with a meter before the pack is used. If the meter agrees with the BMS, "
            "the cell is unsafe: replace it or its module. If not, check its sense wires."
        )
    evidence = _evidence(deviation_v=deviation_v)
    return Finding(
        "cell_outlier", "warning", (cell + 1,), summary, action, evidence, subject_of(cell)
    )


def _named(cells: tuple[int, ...], singular: str, plural: str) -> str:
    """ "Cell 3 has", or "Cells 3, 7 to 12 have"."""
    if len(cells) == 1:
        return f"Cell {cells[0]} {singular}"
    runs = [
        [cell for _, cell in run] for _, run in groupby(enumerate(cells), lambda p: p[1] - p[0])
    ]
    names = [f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    return f"Cells {', '.join(names)} {plural}"


def _subject(cells: tuple[int, ...]) -> str:
    return subject_of(cells[0] - 1) if len(cells) == 1 else GROUP


def _evidence(**figures: float) -> Evidence:
    return {name: float(f"{value:.4g}") for name, value in figures.items() if math.isfinite(value)}
