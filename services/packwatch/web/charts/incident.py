"""Charts of the minutes around a safety alert."""

from collections.abc import Callable, Sequence
from itertools import groupby
from statistics import median

from packwatch.health.alert import Alert
from packwatch.health.report import KeptFrame
from packwatch.web.charts.plot import Layer, Plot, dots, line, value_axis
from packwatch.web.wording import cells as name_cells

Series = list[float | None]  # a value for each frame
_MOST_NAMED = 4


def incident_plots(alert: Alert, frames: Sequence[KeptFrame]) -> list[Plot]:
    """Voltage, temperature and current, as far as the frames hold them."""
    if not frames:
        return []
    zero, title = alert.started_at, "minutes from the alert"
    if not frames[0].timestamp <= zero <= frames[-1].timestamp:  # these frames came late
        zero, title = frames[0].timestamp, f"minutes from {frames[0].timestamp:%d %b %H:%M} UTC"
    minutes = [(frame.timestamp - zero).total_seconds() / 60 for frame in frames]
    probes = [frame.temperatures_c for frame in frames]
    temperatures = [
        ("line", "median probe", _each(median, probes)),
        ("line named", "hottest probe", _each(max, probes)),
    ]
    current = [("line", "positive on discharge", [frame.current_a for frame in frames])]
    plots = (
        _plot("Cell voltage, V", title, minutes, _voltages(alert, frames), 0.05),
        _plot("Temperature, °C", title, minutes, temperatures, 5),
        _plot("Current, A", title, minutes, current, 10),
    )
    return list(filter(None, plots))


def _voltages(alert: Alert, frames: Sequence[KeptFrame]) -> list[tuple[str, str, Series]]:
    listed = [f.cell_voltages_v or [f.cell_voltage_max_v, f.cell_voltage_min_v] for f in frames]
    named = [c for c in alert.cells if c <= len(frames[0].cell_voltages_v)][:_MOST_NAMED]
    others = [[v for cell, v in enumerate(row, 1) if cell not in named] for row in listed]
    label = "highest and lowest of the others" if named else "highest and lowest"
    return [
        ("line", label, _each(max, others)),
        ("line", "", _each(min, others)),
        *(
            (
                "line named",
                name_cells(named) * (cell == named[0]),
                [row[cell - 1] for row in listed],
            )
            for cell in named
        ),
    ]


def _each(statistic: Callable[[list[float]], float], rows: Sequence[Series]) -> Series:
    read = ([value for value in row if value is not None] for row in rows)
    return [statistic(values) if values else None for values in read]


def _plot(
    title: str,
    x_title: str,
    minutes: list[float],
    lines: Sequence[tuple[str, str, Series]],
    least_span: float,
) -> Plot | None:
    values = [value for _, _, series in lines for value in series if value is not None]
    if not values:
        return None
    x, y = value_axis(minutes, 2), value_axis(values, least_span)
    layers = [Layer("guide", line(x, y, [(0, y.low), (0, y.high)]))]
    for style, name, series in lines:
        # A line stops where readings do.
        pairs = groupby(zip(minutes, series, strict=True), lambda pair: pair[1] is None)
        runs = [[(at, value) for at, value in run if value is not None] for _, run in pairs]
        layers.append(Layer(style, "".join(line(x, y, run) for run in runs), name))
        layers.append(Layer("dot small", dots(x, y, (run[0] for run in runs if len(run) == 1))))
    return Plot(title, x_title, x, y, layers)
