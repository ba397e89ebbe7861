"""Kept frames as a table, in the columns that `packwatch analyze` reads."""

import csv
import io
from collections.abc import Sequence

from packwatch.health.report import KeptFrame
from packwatch.web.cell_csv import as_text

_EXTREMES = ("cell_voltage_max_v", "cell_voltage_min_v", "pack_voltage_v")


def frame_csv(frames: Sequence[KeptFrame]) -> str:
    rows = [_row(frame) for frame in frames]
    columns = list(max(rows, key=len, default=["pack_id", "timestamp"]))
    out = io.StringIO()
    csv.writer(out).writerow(columns)
    csv.DictWriter(out, columns, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    return out.getvalue()


def _row(frame: KeptFrame) -> dict[str, object]:
    voltages = {f"cell_{n}_v": volts for n, volts in enumerate(frame.cell_voltages_v, 1)}
    return {
        "pack_id": as_text(frame.pack_id),
        "timestamp": frame.timestamp.isoformat(),
        "current_a": frame.current_a,
        "soc_percent": frame.soc_percent,
        **(voltages or {name: getattr(frame, name) for name in _EXTREMES}),
        **{f"temp_{n}_c": degrees for n, degrees in enumerate(frame.temperatures_c, 1)},
    }
