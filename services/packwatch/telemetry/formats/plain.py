"""The quick way from a JSON frame to its numbers, for the records that need nothing mended.

`Frame` stays the schema. Whatever this reader is not sure of, it leaves to that model: unknown
keys, quoted numbers, frames of extremes, and every record that is to be rejected.
"""

from functools import partial
from typing import Annotated

import msgspec

from packwatch.telemetry.block import NO_LABELS, FlatFrame, Labels, as_numbers
from packwatch.telemetry.frame import epoch_seconds
from packwatch.telemetry.limits import MAX_CELLS, MAX_ID_LENGTH, MAX_PROBES, MAX_RECORD_BYTES

_Name = Annotated[str, msgspec.Meta(max_length=MAX_ID_LENGTH)]
_Cells = Annotated[list[float | None], msgspec.Meta(min_length=1, max_length=MAX_CELLS)]
_Probes = Annotated[list[float | None], msgspec.Meta(max_length=MAX_PROBES)]


# msgspec would skip an unknown key's value without checking that it is valid text.
class _PlainFrame(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    pack_id: Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_ID_LENGTH)]
    timestamp: float | str
    cell_voltages_v: _Cells
    cell_voltage_max_v: float | None = None
    cell_voltage_min_v: float | None = None
    pack_voltage_v: float | None = None
    current_a: float | None = None
    temperatures_c: _Probes | None = None
    soc_percent: float | None = None
    profile: _Name | None = None
    vehicle_id: _Name | None = None
    fleet: _Name | None = None


_decode = msgspec.json.Decoder(_PlainFrame).decode
_flat_frame = partial(tuple.__new__, FlatFrame)  # in half the time that its constructor takes


def read_plain(record: bytes, earliest_s: float, latest_s: float) -> FlatFrame | None:
    """What `flatten(frame_from_json(record))` gives, if its time is in this range; or else None."""
    if len(record) > MAX_RECORD_BYTES:
        return None
    try:
        frame = _decode(record)
        time_s = epoch_seconds(frame.timestamp)
    except (msgspec.DecodeError, ValueError):
        return None
    if not earliest_s <= time_s <= latest_s:
        return None
    cells, probes, labels = frame.cell_voltages_v, frame.temperatures_c or [], NO_LABELS
    if frame.profile or frame.vehicle_id or frame.fleet:
        labels = Labels(frame.profile, frame.vehicle_id, frame.fleet)
    numbers = as_numbers(time_s, frame.current_a, frame.soc_percent, cells, probes)
    return _flat_frame((frame.pack_id, labels, (len(cells), len(probes)), numbers, False))
