"""Charts of the cells: each estimate by cell number, and the copula's samples over them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from statistics import median

from packwatch.health.report import Estimate, Report
from packwatch.web.charts.plot import (
    Axis,
    Label,
    Layer,
    Plot,
    Point,
    cell_axis,
    dots,
    line,
    value_axis,
    whiskers,
)

_NAMED = "named in an alert"
# In percent of the chart: labels nearer than this would overprint on a phone.
_LABEL_GAP = 9
# Above this many cells full-size dots run together on a phone.
_CROWDED_CELLS = 120


@dataclass(frozen=True, slots=True)
class Quantity:
    """How one field of a cell's report is shown."""

    name: str
    unit: str
    scale: float
    decimals: int
    # The least that an axis covers: a share of the median, plus so many units.
    span_share: float = 0.0
    span_units: float = 0.0

    @property
    def title(self) -> str:
        return f"{self.name}, {self.unit}"

    def axis(self, values: Sequence[float]) -> Axis:
        return value_axis(values, abs(median(values)) * self.span_share + self.span_units)


QUANTITIES = {
    "capacity_ah": Quantity("Capacity", "Ah", 1, 2, span_share=0.08),
    "resistance_ohm": Quantity("Resistance", "mΩ", 1000, 3, span_share=0.3),
    "soc_at_full": Quantity("Charge when the pack is full", "%", 100, 1, span_units=5),
    "leak_ma": Quantity("Excess self-discharge", "mA", 1, 1, span_units=20),
}


def estimate_plots(report: Report, named: Sequence[int]) -> list[Plot]:
    """One chart for each quantity that is known for any cell. `named` cells stand out."""
    plots = []
    x = cell_axis(len(report.cells) or 1)
    for field, quantity in QUANTITIES.items():
        if not (known := _estimates(report, field)):
            continue
        y = quantity.axis([end for estimate in known.values() for _, end in estimate])
        centre = median(estimate.value for estimate in known.values())
        points = {cell: (cell, estimate.value) for cell, estimate in known.items()}
        spans = ((cell, estimate.low, estimate.high) for cell, estimate in known.items())
        marks, labels = _marks(x, y, points, named)
        layers = [
            Layer("guide", line(x, y, [(x.low, centre), (x.high, centre)]), "median"),
            Layer("whisker", whiskers(x, y, spans), "90% interval"),
            *marks,
        ]
        missing = len(report.cells) - len(known)
        note = f"Not known for {missing} of {len(report.cells)} cells." if missing else ""
        plots.append(Plot(quantity.title, "cell", x, y, layers, labels, note))
    return plots


def gra_plot(report: Report, named: Sequence[int]) -> Plot | None:
    points = {c.cell: (c.cell, c.gra_score) for c in report.cells if c.gra_score is not None}
    if not points:
        return None
    x = cell_axis(len(report.cells))
    y = value_axis([-0.25, 0.5, *(score for _, score in points.values())], 0)
    stems = whiskers(x, y, ((cell, 0, score) for cell, score in points.values()))
    marks, labels = _marks(x, y, points, named)
    note = "Grey relational analysis sums up each cell; above zero is worse than the pack."
    if report.gra:
        note += f" Range {report.gra.range:.2f}, standard deviation {report.gra.epsilon_z:.3f}."
    return Plot("GRA score", "cell", x, y, [Layer("whisker", stems), *marks], labels, note)


def copula_plots(report: Report, named: Sequence[int]) -> list[Plot]:
    """For each pair of the copula's variables, its samples behind the pack's own cells."""
    fit = report.consistency
    if fit is None or not fit.samples:
        return []
    plots = []
    for (column, first), (row, second) in combinations(enumerate(fit.variables), 2):
        if first in fit.ratios or second in fit.ratios:  # the cells have no such figure to draw
            continue
        across, up = QUANTITIES[first], QUANTITIES[second]
        drawn = [(draw[column] * across.scale, draw[row] * up.scale) for draw in fit.samples]
        firsts, seconds = _estimates(report, first), _estimates(report, second)
        own = {c: (firsts[c].value, seconds[c].value) for c in firsts if c in seconds}
        xs, ys = zip(*drawn, *own.values(), strict=True)
        x, y = across.axis(xs), up.axis(ys)
        marks, labels = _marks(x, y, own, named, "this pack's cells")
        layers = [Layer("sample", dots(x, y, drawn), "drawn from the copula"), *marks]
        note = f"Correlation {fit.correlation[row][column]:z.2f}.".replace("-", "−")
        plots.append(Plot(up.title, across.title, x, y, layers, labels, note))
    return plots


def spaced(labels: Iterable[Label], gap: float) -> list[Label]:
    """Drop each label that would overprint an earlier one."""
    kept: list[Label] = []
    for label in labels:
        if all(max(abs(label.x - k.x), abs(label.y - k.y)) >= gap for k in kept):
            kept.append(label)
    return kept


def _estimates(report: Report, field: str) -> dict[int, Estimate]:
    """By cell number, in the unit that is shown."""
    scale = QUANTITIES[field].scale
    return {
        cell.cell: Estimate(**{end: value * scale for end, value in estimate})
        for cell in report.cells
        if (estimate := getattr(cell, field))
    }


def _marks(
    x: Axis, y: Axis, points: Mapping[int, Point], named: Sequence[int], name: str = ""
) -> tuple[list[Layer], list[Label]]:
    """Named cells differ in shape and carry their number, so that colour is not needed."""
    flagged = {cell: points[cell] for cell in named if cell in points}
    others = (point for cell, point in points.items() if cell not in flagged)
    layers = [
        Layer("dot small" if len(points) > _CROWDED_CELLS else "dot", dots(x, y, others), name),
        Layer("flag", dots(x, y, flagged.values()), _NAMED),
    ]
    labels = (Label(x.x(across), y.y(up), str(cell)) for cell, (across, up) in flagged.items())
    return layers, spaced(labels, _LABEL_GAP)
