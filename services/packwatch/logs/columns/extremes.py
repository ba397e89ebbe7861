"""Recognising the highest and lowest cell and the pack's voltage, where no cells are listed."""

import re
from dataclasses import replace

import numpy as np

from packwatch.logs import names
from packwatch.logs.columns.cells import measured, scale_of, with_unit
from packwatch.logs.columns.channels import Channels
from packwatch.logs.columns.pack import NO_READING, OF_OTHER_PARTS, OF_THE_PACK
from packwatch.logs.sheet import Head
from packwatch.telemetry.frame import EXTREME_KEYS
from packwatch.telemetry.input_spec import InputSpec
from packwatch.telemetry.readings import MAX_PACK_V

_SIDES = {
    "cell_max": re.compile(r"\b([uv]?(cell)?max\w*|high\w*|hi)\b"),
    "cell_min": re.compile(r"\b([uv]?(cell)?min(?!ut)\w*|low\w*|lo)\b"),
}
_OF_A_CELL = re.compile(r"cell|volt|\b(m?v|u|vol|cv|[uv](max|min)|(max|min)[uv])\b")
_NO_VOLTAGE = re.compile(r"temp|\b(t|soc|soh|res\w*|m?ohms?|curr\w*|amps?|cap\w*|ocv|open)\b")
_PACK_VOLTAGE = re.compile(
    rf"(\b|_)({OF_THE_PACK}|dc)? ?(volt\w*|vol)\b|^({OF_THE_PACK}) ?[uv]\b|^[uv] ?({OF_THE_PACK})\b"
)
_OF_A_PART = re.compile(r"\b(cells?|single|module|avg|average|mean|charg\w*|insul\w*|iso\w*)\b")


def find_extremes(head: Head, labels: list[str], spec: InputSpec) -> tuple[Channels, Channels]:
    """The highest and the lowest cell, and the pack's voltage. Raises `BadInput` if in doubt.

    A pack's voltage alone counts only if it is named outright: it is as likely to stand beside
    cells that were not recognised.
    """
    sides = Channels(tuple(_side(head, labels, spec, key) for key in _SIDES))
    if sides.present:
        sides = with_unit(head, labels, sides, spec)
    elif not (spec.pack_voltage or EXTREME_KEYS[2] in head.names):
        return sides, Channels()
    return sides, _pack_voltage(head, labels, spec)


def pack_voltage_columns(head: Head, labels: list[str]) -> list[int]:
    """The columns that may hold the pack's voltage, the likeliest first."""
    vetoes = (OF_OTHER_PARTS, NO_READING, _NO_VOLTAGE, _OF_A_PART, *_SIDES.values())
    found = [
        column
        for column, label in enumerate(labels)
        if _PACK_VOLTAGE.search(label) and not any(veto.search(label) for veto in vetoes)
    ]
    return sorted(
        found,
        key=lambda i: (
            head.names[i] != EXTREME_KEYS[2],
            not len(measured(head.numbers(i))),
            not re.search(OF_THE_PACK, labels[i]),
            len(labels[i]),
        ),
    )


def _side(head: Head, labels: list[str], spec: InputSpec, key: str) -> int | None:
    if (given := getattr(spec, key)) is not None:
        return names.named(head, key, given) if given else None
    if (own := f"cell_voltage_{key[-3:]}_v") in head.names:
        return head.names.index(own)
    found = [
        column
        for label, column in names.firsts(labels).items()
        if _SIDES[key].search(label)
        and _OF_A_CELL.search(label)
        and not any(veto.search(label) for veto in (OF_OTHER_PARTS, NO_READING, _NO_VOLTAGE))
        and _may_be_a_cell(head, column, label)
    ]
    if len(found) > 1:
        choices = (f"{key} = {names.quoted(head.names[column])}" for column in found)
        raise names.unsettled(f"several columns could be {key}. Which is it", *choices)
    return next(iter(found), None)


def _may_be_a_cell(head: Head, column: int, label: str) -> bool:
    """`Max cell` may also hold the number of that cell, which is 3 or 4 as often as any other."""
    values = measured(head.numbers(column))
    scale = scale_of(values)
    if scale == 1 and (values % 1 == 0).all():
        return False
    return bool(scale or ("volt" in label and ("cell" in label or not len(values))))


def _pack_voltage(head: Head, labels: list[str], spec: InputSpec) -> Channels:
    if spec.pack_voltage is not None:
        found = [names.named(head, "pack_voltage", spec.pack_voltage)] if spec.pack_voltage else []
    else:
        found = pack_voltage_columns(head, labels)[:1]
    if not found:
        return Channels()
    pack = Channels(
        (found[0],), scale=spec.pack_voltage_scale or names.step_in(head.names[found[0]])
    )
    if not spec.pack_voltage_scale and labels[found[0]].endswith(" mv"):
        pack = replace(pack, scale=1e-3)
    read = pack.scaled(measured(pack.sample(head)))
    if not spec.pack_voltage_scale and len(read) and (middle := np.median(read)) > MAX_PACK_V:
        raise names.unsettled(
            f"{pack.described(head)} reads {middle:g}, which is hardly volts. How is it scaled",
            *(f"pack_voltage_scale = {s}" for s in (0.1, 0.01, 0.001) if middle * s <= MAX_PACK_V),
            'pack_voltage = ""',
        )
    return pack
