"""Recognising the current and the state of charge."""

import re
from dataclasses import replace

import numpy as np

from packwatch.logs import names
from packwatch.logs.columns.channels import Channels
from packwatch.logs.sheet import Head
from packwatch.telemetry.input_spec import InputSpec
from packwatch.telemetry.readings import MAX_CURRENT_A

OF_THE_PACK = r"pack|batt?|battery|bms|hv|total|sum|main|traction|veh|vehicle|ess"
OF_OTHER_PARTS = re.compile(
    r"\b(12 v|lv|aux\w*|motor|mot|mcu|inv|inverter|igbt|charger|obc|dcdc|phase|fan|pump|heater|ac|"
    r"ambient|amb|outside|cabin|coolant|water|inlet|outlet|oil|tire|tyre|tp|mos\w*|fet|pcb|board|"
    r"cpu|chip|internal|controller|engine|brake|env\w*|air|dc dc|electronics?|tran|transmission|"
    r"gearbox|stator|rotor|mg|esc|heat ?sink|hvac|inside|indoor|outdoor|exhaust|catalyst|bypass)\b"
)
NO_READING = re.compile(
    r"\b(lim\w*|ccl|dcl|req\w*|target|set\w*|allow\w*|avail\w*|id|no|num|number|index|pos\w*|code|"
    r"count|status|state|flag|alarm|warn\w*|fault|diff\w*|delta|rise|rate|bal\w*|valid\w*|"
    r"due to|enabled?|threshold)\b"
)
HIGHEST, LOWEST = (
    re.compile(r"\b(t?max\w*|high\w*|hi)\b"),
    re.compile(r"\b(t?min\w*|low\w*|lo)\b"),
)

_CURRENT = re.compile(
    rf"\b({OF_THE_PACK})?(current|curr?|amps?|amperes?|amperage)\b|\bshunt m?a$|"
    r"^i ?(inst|meas|avg)\w*( m?a)?$"
)
_PACK_CURRENT = re.compile(
    rf"(({OF_THE_PACK}|dc|actual) ?)*(current|curr?|amps?|i)"
    rf"( ?({OF_THE_PACK}|value|amps?|m?a))*"
)
_ANOTHER_NOUN = re.compile(
    r"\b(soc|soh|time|date|speed|gear|mode|volt\w*|power|hours?|h|temp\w*|m?ah|cumul\w*|"
    r"accumulated)\b"
)
_SMOOTHED = re.compile(r"\b(i?avg|average|mean|filt\w*|rms)\b")
_CHARGE = re.compile(r"\b(charg(e|ing)|chg)\b")
_DISCHARGE = re.compile(r"\b(discharg(e|ing)|dischg|dchg|dsg)\b")
_SOC = re.compile(r"soc\b|state of charge|^percent remain\w*")


def find_current(head: Head, labels: list[str], spec: InputSpec) -> Channels:
    """In amperes, with the file's own sign. Two columns are the discharge and the charge."""
    if spec.current is not None:
        found = [names.named(head, "current", spec.current)] if spec.current else []
    else:
        found = _current_columns(head, labels)
    if len(found) > 1 and not _are_directions(head, labels, found):
        choices = (f"current = {names.quoted(head.names[column])}" for column in found)
        raise names.unsettled("several columns could be the pack's current. Which is it", *choices)
    if not found:
        return Channels()
    stated = names.step_in(head.names[found[0]])
    if stated == 1 and labels[found[0]].endswith(" ma"):
        stated = 1e-3
    found.sort(key=lambda column: not _DISCHARGE.search(labels[column]))
    current = Channels(tuple(found), scale=spec.current_scale or stated, offset=spec.current_offset)
    if not spec.model_fields_set & {"current_scale", "current_offset"}:
        _check_amperes(head, current)
    return current


def _are_directions(head: Head, labels: list[str], columns: list[int]) -> bool:
    """Whether these are one current, split by direction. Limits of the same names flow together."""
    named = [any(way.search(labels[i]) for i in columns) for way in (_CHARGE, _DISCHARGE)]
    flowing = [np.nan_to_num(head.numbers(column)) != 0 for column in columns]
    return len(columns) == 2 and all(named) and not np.all(flowing, axis=0).any()


def _check_amperes(head: Head, current: Channels) -> None:
    """GB/T 32960 counts tenths of an ampere from -1000 A, and exports often leave that in."""
    raw = current.sample(head)
    read = current.scaled(raw[~np.isin(raw, (0, 0xFFFE, 0xFFFF))])
    if not len(read):
        return
    low, middle = np.percentile(read, 5), np.median(np.abs(read))
    if middle > MAX_CURRENT_A:
        choices = ["current_scale = 0.001", "current_scale = 0.1\ncurrent_offset = -1000"]
        choices = choices[::-1] if low > 7000 and middle < 13_000 else choices
    elif head.names[current.present[0]] == "current_a":
        return  # our own column, which a truck may well fill so
    elif low > 700 and middle < 1300 and current.scale != 1e-3:
        choices = ["current_offset = -1000", "current_scale = 0.001", "current_offset = 0"]
    else:
        return
    problem = f"{current.described(head)} reads {middle:g}, which is hardly amperes"
    raise names.unsettled(f"{problem}. How is it scaled", *choices)


def _current_columns(head: Head, labels: list[str]) -> list[int]:
    firsts = list(names.firsts(labels).values())
    own = [i for i in firsts if labels[i] == "current a"]
    plain = [i for i in firsts if _PACK_CURRENT.fullmatch(labels[i]) and not _counts_rows(head, i)]
    vetoes = (OF_OTHER_PARTS, NO_READING, HIGHEST, LOWEST, _ANOTHER_NOUN)
    others = [
        i
        for i in firsts
        if _CURRENT.search(labels[i])
        and not any(veto.search(labels[i]) for veto in vetoes)
        and np.isfinite(head.numbers(i)).any()
    ]
    qualified = [i for i in plain if re.search(OF_THE_PACK, labels[i])]
    instant = [i for i in others if not _SMOOTHED.search(labels[i])]
    return own or qualified or plain or instant or others


def _counts_rows(head: Head, column: int) -> bool:
    return head.names[column] == "i" and bool((np.diff(head.numbers(column)) == 1).all())


def find_soc(head: Head, labels: list[str], spec: InputSpec) -> Channels:
    """In percent. It may be written as a ratio, in tenths, or as LeafSpy's ten-thousandths."""
    if spec.soc is not None:
        found = [names.named(head, "soc", spec.soc)] if spec.soc else []
    else:
        found = [i for i, label in enumerate(labels) if _SOC.search(label)]
        vetoes = (
            OF_OTHER_PARTS,
            NO_READING,
            HIGHEST,
            LOWEST,
            re.compile(r"\bcell|alarm|warn|flag"),
        )
        beside = {i: _SOC.sub(" ", labels[i]) for i in found}
        found = [i for i in found if not any(veto.search(beside[i]) for veto in vetoes)]
    if not found:
        return Channels()
    soc = Channels((min(found, key=lambda i: (not (head.numbers(i) > 0).any(), len(labels[i]))),))
    raw = soc.sample(head)
    raw = raw[(raw > 0) & ~np.isin(raw, (254, 255))]
    if not len(raw) or labels[soc.present[0]].endswith("percent"):
        return soc
    middle = np.median(raw)
    scales = ((1, 100.0), (105, 1.0), (1000, 0.1), (10_000, 0.01))
    return replace(soc, scale=next((scale for most, scale in scales if middle <= most), 1e-4))
