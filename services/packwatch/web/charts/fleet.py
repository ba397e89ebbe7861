"""Charts of a profile's packs: SOH against age, and against throughput."""

import numpy as np
from numpy.typing import NDArray

from packwatch.web.charts.pack import END_OF_LIFE_PERCENT
from packwatch.web.charts.plot import Label, Layer, Plot, dots, line, value_axis

# More than this would only print over one another.
MOST_DOTS = 1500
_ACROSS = {"span_days": "days since the first frame", "full_cycles": "full cycles logged"}


def ageing_plots(packs: NDArray[np.void], chosen: np.void | None) -> list[Plot]:
    """`packs` holds `FIGURES` records, and `chosen` is one to mark."""
    plots = []
    for field, title in _ACROSS.items():
        known = np.sort(packs[~np.isnan(packs["soh"] + packs[field])], order="soh")
        if not len(known):
            continue
        shown = known[np.linspace(0, len(known) - 1, min(len(known), MOST_DOTS)).astype(int)]
        across, up = shown[field].tolist(), (100 * shown["soh"]).tolist()
        marked = []
        if chosen is not None and not np.isnan(chosen["soh"] + chosen[field]):
            marked = [(float(chosen[field]), 100 * float(chosen["soh"]))]
        x = value_axis([0, float(known[field].max())], 0)
        y = value_axis([END_OF_LIFE_PERCENT, 100, *up], 0)
        limit = [(x.low, END_OF_LIFE_PERCENT), (x.high, END_OF_LIFE_PERCENT)]
        layers = [
            Layer("guide", line(x, y, limit), "end of life"),
            Layer("dot", dots(x, y, zip(across, up, strict=True)), "a pack"),
            Layer("flag", dots(x, y, marked), "the chosen pack"),
        ]
        labels = [Label(x.x(at), y.y(soh), f"{soh:.1f}") for at, soh in marked]
        note = f"{len(shown):,} of {len(known):,} are drawn" if len(shown) < len(known) else ""
        plots.append(Plot("State of health, %", title, x, y, layers, labels, note))
    return plots
