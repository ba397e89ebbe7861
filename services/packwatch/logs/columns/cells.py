"""Recognising the cell voltages, by their names and by their values."""

import re
from dataclasses import replace
from itertools import groupby, takewhile

import numpy as np

from packwatch.logs import names
from packwatch.logs.columns.channels import Channels, holds_lists
from packwatch.logs.columns.pack import NO_READING
from packwatch.logs.sheet import Head
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.frame import EXTREME_KEYS
from packwatch.telemetry.input_spec import InputSpec
from packwatch.telemetry.limits import MAX_CELLS
from packwatch.telemetry.readings import Floats

# Where a lithium cell spends its life; wide enough for LTO, and less than a factor of ten.
_USUAL_V = (1.4, 5.0)
_UNITS = {1.0: "V", 1e-3: "mV", 1e-4: "units of 0.1 mV", 1e-6: "µV"}
# Columns of no known name are one pack's cells only if they typically agree this closely.
_AGREEMENT = 0.1
# Beside this many times as many cells, a few `V1`, `V2` are supply rails or sensors.
_DWARFED = 8
_SETS_SHOWN = 6
OWN_VOLTAGES = ("cell_1_v", "cell_voltages_v", *EXTREME_KEYS)
# The top of a converter's range, which some BMSs report for the slots that hold no cell.
_FULL_SCALE_V = (4.99, 6.6)

_VOLTAGE = r"(v|u|volts?|voltages?|mv|vol|vlt)"
_KNOWN = re.compile(
    rf"((bms|batt?|battery|pack) )?((cells?|c|cp|cv|vc|[vu]cell|cell{_VOLTAGE}|{_VOLTAGE}) )*#"
    rf"( (cell|{_VOLTAGE}))*"
)
# Whatever a logger puts around it, as in `000_Cell Voltage 01` or `[BMS] HV cell 1 voltage`.
_SPELT_OUT = re.compile(r"\bcell (volt(age)? #|# volt(age)?)( m?v)?$")
_SOMETHING_ELSE = re.compile(
    r"\b(open|ocv|res\w*|r|ir|m?ohms?|temp\w*|t|ntc|therm\w*|probe|bal\w*|max\w*|min\w*|high\w*|"
    r"low\w*|avg|average|mean|median|delta|diff\w*|soc|soh|cap\w*|ah|current|amps?|speed|tp|pressure|"
    r"status|flags?|id|limit|ref)\b"
)
_OF_SEVERAL_PACKS = re.compile(r"\b(pack|string|battery|batt?|rack) #.*#")
_CELL_NUMBER = re.compile(
    r"cell( ?(id|no|nr|num|number|index|idx|name))?|channel|variable|signal( name)?"
)
_MODULE_NUMBER = re.compile(r"(module|mod|segment|bmu|cmu)( ?(id|no|nr|num|number|index|idx))?")
_ONE_VOLTAGE = re.compile(rf"(cell ?)?({_VOLTAGE}|value)( m?v)?")


class NoCells(BadInput):
    """The table has no cell voltages, so it may be no log at all."""


def find_cells(head: Head, labels: list[str], spec: InputSpec) -> tuple[Channels, list[int]]:
    """The cell voltages and, where a row may be one cell or module, the columns that number it.

    There are no columns if none are recognised.
    """
    shared = labels[: head.first_signal]
    numbering = _numbering(head, shared, spec)
    if spec.cells:
        try:
            columns = names.matching(head, "cells", spec.cells)
        except BadInput as problem:
            raise NoCells(problem) from None
        cells = Channels(tuple(columns), holds_lists(head, columns[0]))
    elif head.named:
        cells = _by_name(head, labels, numbering)
        cells = cells if numbering or cells.listed else _without_unused(head, cells)
    else:
        cells = Channels(tuple(_by_value(head)))
    if not cells.columns:
        return cells, []
    if len(cells.columns) > MAX_CELLS:
        raise BadInput(f"{len(cells.columns)} cells are over the limit of {MAX_CELLS}")
    if not spec.cell_number and (cells.listed or len(cells.columns) > 1):
        numbering = _labelled(shared, _MODULE_NUMBER) if spec.cell_number is None else []
    return with_unit(head, labels, cells, spec), numbering


def describe_cells(head: Head, labels: list[str], cells: Channels, of_extremes: bool) -> str:
    unit = _UNITS.get(cells.scale, f"units of {cells.scale:g} V")
    if cells.scale == 1 and scale_of(cells.sample(head)) == 1e-3:
        unit = "mV, although named as volts"
    text = f"Cell voltages: {cells.described(head)}, in {unit}"
    if of_extremes:
        return text + "; these are only the extremes, so no single cell can be judged."
    if cells.unsigned:
        text += ", without the sign by which LeafSpy marks a cell being balanced"
    if len(cells.columns) > 1 and not re.search(r"\b0*1\D*$", labels[cells.present[0]]):
        text += "; the first is cell 1" * (cells.columns[0] is not None)
    if skipped := [str(n) for n, column in enumerate(cells.columns, 1) if column is None]:
        text += f"; there is no column for cell {', '.join(skipped)}"
    if cells.unused:
        text += (
            f"; the next {cells.unused} are LEFT OUT as unused slots, because they all read one "
            "voltage that no cell has (set cells if not)"
        )
    if head.names.count(head.names[cells.present[0]]) > 1:
        text += "; where names repeat, the first set is read"
    return text + "."


def _numbering(head: Head, labels: list[str], spec: InputSpec) -> list[int]:
    if (given := spec.cell_number) is not None:
        given = [given] if isinstance(given, str) else given
        return [names.named(head, "cell_number", name) for name in given if name]
    cell = _labelled(labels, _CELL_NUMBER)
    return _labelled(labels, _MODULE_NUMBER) + cell if cell else []


def _labelled(labels: list[str], pattern: re.Pattern[str]) -> list[int]:
    return [column for column, label in enumerate(labels) if pattern.fullmatch(label)][:1]


def _by_name(head: Head, labels: list[str], numbering: list[int]) -> Channels:
    known, likely, oddly_scaled = [], [], []
    for shape, columns in names.families(labels).items():
        if _SOMETHING_ELSE.search(shape) or holds_lists(head, columns[0]):
            continue
        family = Channels(tuple(names.in_numbered_order(labels, columns)))
        values = measured(family.sample(head))
        is_known = (_KNOWN.fullmatch(shape) and shape != "#") or _SPELT_OUT.search(shape)
        if is_known and (scale_of(values) or not len(values)):
            known.append(family)
        elif len(columns) > 1 and scale_of(values) and _agree(head, columns):
            likely.append(family)
        elif len(columns) > 1 and is_known and "cell" in shape:
            oddly_scaled.append(family)
    others = [i for i, label in enumerate(labels) if not _SOMETHING_ELSE.search(label)]
    lists = [Channels((i,), listed=True) for i in others if holds_lists(head, i)]
    single = [Channels((i,)) for i in others if numbering and _ONE_VOLTAGE.fullmatch(labels[i])]
    candidates = (
        [family for family in known if len(family.columns) > 1]
        or likely
        or [found for found in lists if scale_of(found.sample(head))]
        or [found for found in single if scale_of(found.sample(head))]
        or known
        or oddly_scaled
    )
    candidates.sort(key=lambda found: -len(found.columns))
    candidates = [
        found
        for found in candidates
        if len(found.columns) * _DWARFED > len(candidates[0].columns)
        or "cell" in labels[found.present[0]]
    ]
    choices = [names.pattern_for(head.names[i] for i in found.present) for found in candidates]
    if len(candidates) > 1:
        together = names.pattern_for(head.names[i] for found in candidates for i in found.present)
        raise names.unsettled(
            "several sets of columns could be the cell voltages. Which is it",
            *(f"cells = {choice}" for choice in choices[:_SETS_SHOWN]),
            f"cells = {together}  # all of them, in series",
        )
    if candidates:
        _check_one_pack(head, labels, candidates[0], choices[0])
    return candidates[0] if candidates else Channels()


def _without_unused(head: Head, cells: Channels) -> Channels:
    """Taken as cells, the slots of a larger pack would raise an alarm of overvoltage."""
    if len(cells.present) < 2 or head.names[cells.present[0]] == "cell_1_v":
        return cells
    readings = [set(measured(Channels((i,)).sample(head))) for i in cells.columns]
    last, scale = readings[-1], scale_of(cells.sample(head))
    if not scale or len(last) != 1 or not _FULL_SCALE_V[0] < max(last) * scale < _FULL_SCALE_V[1]:
        return cells
    unused = len(list(takewhile(last.__eq__, reversed(readings))))
    # One such cell may be an open wire.
    if not 1 < unused < len(readings):
        return cells
    return replace(cells, columns=cells.columns[:-unused], unused=unused)


def _check_one_pack(head: Head, labels: list[str], cells: Channels, pattern: str) -> None:
    firsts = {re.findall(r"[0-9]+|$", labels[column])[0] for column in cells.present}
    label = labels[cells.present[0]]
    if len(firsts) > 1 and _OF_SEVERAL_PACKS.search(re.sub(r"[0-9]+", "#", label)):
        first = re.findall(r"[0-9]+", head.names[cells.present[0]])[0]
        raise names.unsettled(
            "the cells seem to be those of several packs. Are they one pack's, or all in series",
            "cells = " + pattern.replace(r"\d+", first, 1),
            f"cells = {pattern}",
        )


def unnamed_cells(head: Head, labels: list[str]) -> list[int]:
    """Columns that read as cells, and are numbered or at least not named as something else."""
    vetoes = (_SOMETHING_ELSE, NO_READING)
    numbered = {i for found in names.families(labels).values() if len(found) > 2 for i in found}
    return [
        column
        for column in _by_value(head)
        if column in numbered or not any(veto.search(labels[column]) for veto in vetoes)
    ]


def _by_value(head: Head) -> list[int]:
    """The longest run of neighbouring columns that read as cells of one pack."""
    scales = [scale_of(head.numbers(column)) for column in range(len(head.names))]
    runs = [list(run) for scale, run in groupby(range(len(scales)), scales.__getitem__) if scale]
    run = max(runs, key=len, default=[])
    # A counter or a current may pass through the same range beside them.
    while len(run) > 2 and not _agree(head, run, run[0]):
        run = run[1:]
    while len(run) > 2 and not _agree(head, run, run[-1]):
        run = run[:-1]
    return run if len(run) > 1 and _agree(head, run) else []


def _agree(head: Head, columns: list[int], column: int | None = None) -> bool:
    """Whether the columns, or one of them, mostly read about what the others do."""
    values = np.abs(np.nan_to_num(np.column_stack([head.numbers(i) for i in columns])))
    middle = np.sort(values)[:, [len(columns) * 3 // 4]]
    judged = values if column is None else values[:, [columns.index(column)]]
    close = np.abs(judged - middle) <= _AGREEMENT * middle
    return bool((judged > 0).any() and close[judged > 0].mean() > 0.75)


def measured(values: Floats) -> Floats:
    """Magnitudes, without the zeros and the 16-bit sentinels of a BMS that is not measuring."""
    values = np.abs(values[np.isfinite(values)])
    sentinel = np.isin(values, (65.534, 65.535, 66.535, 65534, 65535, 66535))
    return values[(values > 0) & ~sentinel]


def scale_of(values: Floats) -> float | None:
    """What turns these numbers into a cell's volts, if anything does."""
    values = measured(values)
    middle = np.sort(values)[len(values) // 2] if len(values) else 0
    # Hundredths of a volt are not looked for, because a pack's own voltage has the same range.
    scales = (1.0, 1e-3, 1e-4, 1e-6)
    return next((s for s in scales if _USUAL_V[0] <= middle * s <= _USUAL_V[1]), None)


def with_unit(head: Head, labels: list[str], cells: Channels, spec: InputSpec) -> Channels:
    label = labels[cells.present[0]]
    sample = measured(cells.sample(head))
    scale = scale_of(sample)
    if spec.voltage_scale:
        scale = spec.voltage_scale
    elif spec.voltage_unit:
        stated = 1e-3 if spec.voltage_unit == "mV" else 1.0
        if scale and scale > stated:
            raise BadInput(f'[input] voltage_unit is "mV", but the cells read {sample[0]:g}')
        scale = stated
    elif scale is None and len(sample) and not _is_ours_in_volts(head, cells, sample):
        raise names.unsettled(
            f"{cells.described(head)}: {np.median(sample):g} is no cell's voltage in V or in mV. "
            "If these are the cells, what turns them into volts",
            "voltage_scale = 0.01",
        )
    elif scale is None or (scale == 1e-3 and re.search(r"[0-9] v$", label)):
        # Left as they are, millivolts are still noticed frame by frame, and reported.
        scale = 1.0
    return replace(cells, scale=scale, unsigned=bool(re.fullmatch(r"cp [0-9]+", label)))


def _is_ours_in_volts(head: Head, cells: Channels, sample: Floats) -> bool:
    """In our own layout, cells far from their usual range are a fault, and not another unit."""
    return bool(
        head.names[cells.present[0]] in OWN_VOLTAGES and np.median(sample) < 2 * _USUAL_V[1]
    )
