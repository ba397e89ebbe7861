"""The frames around each safety alert, picked out as their windows close."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from packwatch.health.alert import Alert, AlertType
from packwatch.health.alerting.book import AlertBook
from packwatch.health.report import KeptFrame
from packwatch.health.watch.cases import Cases
from packwatch.telemetry.frame import as_datetime
from packwatch.telemetry.readings import (
    EXTREMES_ONLY,
    Floats,
    degrees_of,
    join_rows,
    row_time_ms,
    rows_times_ms,
    volts_of,
)

SAFETY_TYPES: frozenset[AlertType] = frozenset(
    {
        "thermal_event",
        "over_temperature",
        "cell_overvoltage",
        "cell_undervoltage",
        "over_current",
        "cold_charge",
        "transient_short",
    }
)
# Long enough on either side of an alert to show the pack before it, and what followed.
AROUND_S = 300
# Clips are part of the stored state, which must stay bounded.
MOST_CLIPS = 6
# Of a fast feed, this many frames nearest to the moment are all kept, and the rest one in a step.
_NEAREST, _STEP_S = 20, 10


@dataclass(frozen=True)
class Clip:
    moment_ms: int
    cell_count: int
    rows: list[bytes]  # in order of time


@dataclass(slots=True)
class Recorder:
    tail: Clip | None = None  # the end of the last window, for an alert early in the next
    clips: dict[str, Clip] = field(default_factory=dict)  # by the id of the alert

    def take(self, rows: list[bytes], cell_count: int, book: AlertBook, cases: Cases) -> None:
        """Keep what is needed of a window that is about to close."""
        end_ms = row_time_ms(rows[-1])
        alerts = [alert for alert in book.all() if alert.type in SAFETY_TYPES]
        tail = self.tail if self.tail and self.tail.cell_count == cell_count else None
        if tail and (alerts or abs(end_ms - tail.moment_ms) <= 2000 * AROUND_S):
            rows = tail.rows + rows
        times_ms = rows_times_ms(rows)
        self.tail = Clip(end_ms, cell_count, _thinned(_near(rows, times_ms, end_ms), end_ms))
        # A late frame raises its alert at the pack's newest time, which may be far from its own.
        shown_s = {
            book.firing[k].id: c.span_s[0] for k, c in cases.open.items() if k in book.firing
        }
        clips: dict[str, Clip] = {}
        for alert in sorted(alerts, key=_worth):
            moment_ms = round(1000 * shown_s.get(alert.id, alert.started_at.timestamp()))
            clip = self.clips.get(alert.id) or Clip(moment_ms, cell_count, [])
            if clip.cell_count == cell_count and (near := _near(rows, times_ms, clip.moment_ms)):
                kept = _thinned(clip.rows + near, clip.moment_ms)
                clips[alert.id] = Clip(clip.moment_ms, cell_count, kept)
            elif alert.id in self.clips:
                clips[alert.id] = clip
            if len(clips) == MOST_CLIPS:
                break
        self.clips = clips

    def frames(self, pack_id: str) -> dict[str, list[KeptFrame]]:
        return {alert_id: _frames(pack_id, clip) for alert_id, clip in self.clips.items()}


def _worth(alert: Alert) -> tuple[bool, bool, float]:
    return alert.type != "thermal_event", alert.status != "firing", -alert.started_at.timestamp()


def _near(rows: list[bytes], times_ms: NDArray[np.int64], moment_ms: int) -> list[bytes]:
    near = (np.abs(times_ms - moment_ms) <= 1000 * AROUND_S).nonzero()[0]
    return [rows[index] for index in near.tolist()]


def _thinned(rows: list[bytes], moment_ms: int) -> list[bytes]:
    off_ms = dict(zip(rows, (rows_times_ms(rows) - moment_ms).tolist(), strict=True))
    nearest = sorted(off_ms, key=lambda row: abs(off_ms[row]))
    one_a_step = {off_ms[row] // (1000 * _STEP_S): row for row in reversed(nearest)}
    kept = {*nearest[:_NEAREST], *one_a_step.values()}
    return sorted(filter(kept.__contains__, off_ms), key=off_ms.__getitem__)


def _frames(pack_id: str, clip: Clip) -> list[KeptFrame]:
    frames = []
    for row in clip.rows:
        record = join_rows([row], clip.cell_count)
        cells_v = _plain(volts_of(record["cells"])[0], 4)
        frame = KeptFrame(
            pack_id=pack_id,
            timestamp=as_datetime(row_time_ms(row) / 1000),
            current_a=_plain(record["current_a"], 2)[0],
            soc_percent=_plain(record["soc_percent"], 1)[0],
            temperatures_c=_plain(degrees_of(record["probes"])[0], 2),
        )
        if clip.cell_count == EXTREMES_ONLY:
            frame.cell_voltage_max_v, frame.cell_voltage_min_v = cells_v
            (frame.pack_voltage_v,) = _plain(record["pack_v"], 2)
        else:
            frame.cell_voltages_v = cells_v
        frames.append(frame)
    return frames


def _plain(values: Floats, decimals: int) -> list[float | None]:
    rounded = values.astype(np.float64).round(decimals).tolist()
    return [None if math.isnan(value) else value for value in rounded]
