"""Recognising the temperatures, and settling their unit."""

import re
from dataclasses import replace

import numpy as np

from packwatch.logs import names
from packwatch.logs.columns.channels import Channels, holds_lists
from packwatch.logs.columns.pack import HIGHEST, LOWEST, NO_READING, OF_OTHER_PARTS
from packwatch.logs.sheet import Head
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.input_spec import InputSpec
from packwatch.telemetry.limits import MAX_PROBES
from packwatch.telemetry.readings import PROBE_RANGE_C
from packwatch.telemetry.units import TO_FRAME_UNIT

PROBE_SENTINELS = (254, 255, 511, 65535)
# No pack is this warm all over when its log begins.
IMPLAUSIBLE_C = 55.0
_TEMPERATURE = re.compile(
    r"temp|therm|\b(ntc|probe|tmp|[cm]?t #|t ?(cell|mod|batt?|pack|max|min)|(cell|module)( #)? t\b)"
)
_OF_THE_CELLS = re.compile(r"\b(t?cells?|t?batt?|battery|t?pack|module)\b")


def find_temperatures(head: Head, labels: list[str], spec: InputSpec) -> tuple[Channels, Channels]:
    """The probes, and the file's own column of their highest reading if it has both."""
    shapes = [re.sub(r"[0-9]+", "#", label) for label in labels]
    candidates = [
        column
        for column, shape in enumerate(shapes)
        if _TEMPERATURE.search(shape)
        and not (OF_OTHER_PARTS.search(labels[column]) or NO_READING.search(shape))
    ]
    # Where a file has both, Celsius comes before Fahrenheit.
    candidates.sort(key=lambda column: labels[column].endswith(" f"))
    highest = [i for i in candidates if HIGHEST.search(labels[i])][:1]
    lowest = [i for i in candidates if LOWEST.search(labels[i])][:1]
    if spec.temperatures is not None:
        found = names.matching(head, "temperatures", spec.temperatures) if spec.temperatures else []
        probes = Channels(tuple(found), bool(found) and holds_lists(head, found[0]))
    else:
        probes = _probes(head, labels, candidates, highest + lowest)
    if len(probes.columns) > MAX_PROBES:
        raise BadInput(f"{len(probes.columns)} probes are over the limit of {MAX_PROBES}")
    probes = _in_celsius(head, probes, labels)
    if spec.temperature_scale or spec.temperature_offset is not None:
        scale, offset = spec.temperature_scale or 1.0, spec.temperature_offset or 0.0
        return replace(probes, scale=scale, offset=offset), Channels()
    apart = [column for column in highest if probes.columns and column not in probes.columns]
    return probes, _in_celsius(head, Channels(tuple(apart)), labels)


def _probes(head: Head, labels: list[str], candidates: list[int], extremes: list[int]) -> Channels:
    single = [i for i in candidates if not (HIGHEST.search(labels[i]) or LOWEST.search(labels[i]))]
    if lists := [column for column in single if holds_lists(head, column)]:
        return Channels((lists[0],), listed=True)
    families = names.families(labels).values()
    if numbered := [found for found in families if len(found) > 1 and found[0] in single]:
        best = max(numbered, key=lambda found: (len(found), not labels[found[0]].endswith(" f")))
        return Channels(tuple(names.in_numbered_order(labels, best)))
    single.sort(key=lambda column: not _OF_THE_CELLS.search(labels[column]))
    return Channels(tuple(extremes or single[:1]))


def _stated_unit(label: str) -> str | None:
    """`C`, `F` or `K`, where a column's name states it."""
    found = re.search(r"\b(?:deg)?(c|celsius|f|fahrenheit|k|kelvin)$", label)
    return found[1][0].upper() if found else None


def _in_celsius(head: Head, probes: Channels, labels: list[str]) -> Channels:
    if not probes.columns:
        return probes
    first = probes.present[0]
    scale, offset = TO_FRAME_UNIT[_stated_unit(labels[first]) or "C"]
    return replace(probes, scale=scale * names.step_in(head.names[first]), offset=offset)


def settle_probes(
    head: Head,
    spec: InputSpec,
    probes: Channels,
    highest: Channels,
    correction: tuple[float, float] | None,
) -> tuple[Channels, str]:
    """The probes in °C, and how they are read. `correction` makes them agree with `highest`.

    Probes whose unit is in doubt are left out: taken as °C they would raise a false alarm.
    """
    if not probes.columns:
        return probes, "no column was recognised (set temperatures if there are any)"
    remark = ""
    if correction and correction != (1, 0):
        scale, offset = correction
        probes = replace(probes, scale=probes.scale * scale, offset=probes.offset + offset)
        remark = f", which makes them agree with {highest.described(head)}"
    sample = probes.sample(head)
    sample = probes.scaled(sample[~np.isin(sample, (0, *PROBE_SENTINELS))])
    is_given = spec.temperature_scale or spec.temperature_offset is not None
    if not is_given and len(sample) and (low := float(np.percentile(sample, 5))) > IMPLAUSIBLE_C:
        advice = f"If they are not in °C, set {_other_scales(low)}"
        unit = _stated_unit(names.labels_of(head)[probes.present[0]])
        if not (unit or spec.temperatures) or low >= PROBE_RANGE_C[1]:
            return Channels(), (
                f"{probes.described(head)}, LEFT OUT because they read {low:.0f} from the start "
                f"and their unit is in doubt. {advice}. If they are, set temperature_offset = 0"
            )
        remark += f". They read {low:.0f} °C from the start. {advice}"
    return probes, f"{probes.described(head)}, {probes.in_unit('°C')}{remark}"


def _other_scales(reading: float) -> str:
    if reading < 125:
        return "temperature_offset = -40, or for °F temperature_scale = 0.5556 with offset -17.78"
    if reading < 1000:
        return "temperature_scale = 0.1, or for kelvins temperature_offset = -273.15"
    return "temperature_scale = 0.01, or for tenths of a kelvin 0.1 with offset -273.15"
