"""A reliability study from capacity histories: each cell's life, and that of packs made of them."""

from dataclasses import replace

import numpy as np
from pydantic import BaseModel, Field

from packwatch.lab.cell_life import CellLife, Fade, History, Life, cell_lives, times_ahead
from packwatch.methods import clayton, dependency
from packwatch.methods.block_diagram import Layout, dependent_reliability, independent_reliability
from packwatch.methods.dependency import Regression, Terms
from packwatch.methods.layout_search import Design, Requirements, search
from packwatch.methods.wiener import MIN_POINTS, life_quantiles
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.readings import Floats

CURVE_POINTS = 201
DESIGNS_KEPT = 10


class Study(BaseModel):
    """Times are in the table's unit; those of packs count from the start of the histories."""

    rated_capacity_ah: float
    cells: list[CellLife]
    clayton_theta: float | None
    layout: Layout
    horizon: float
    reliability: dict[str, float] = Field(description="At the horizon, by each model.")
    life: dict[str, Life]
    time: list[float]
    curves: dict[str, list[float]]
    regressions: list[Regression]
    designs: list[Design]
    notes: list[str]


def study(
    histories: dict[str, History],
    rated_ah: float,
    layout: Layout,
    observed: History | None,
    horizon: float | None,
    needs: Requirements | None,
) -> Study:
    """`observed` is a real pack of this layout, as capacity per cell. Raises `BadInput`."""
    found = {name: Fade.of(name, history, rated_ah) for name, history in histories.items()}
    fades = [fade for fade in found.values() if fade is not None]
    too_short = f"under {MIN_POINTS} measurements before it fell to 80% of {rated_ah:g} Ah"
    if not fades:
        raise BadInput(f"every cell has {too_short}")
    notes = [f"{name} is left out: it has {too_short}." for name in found if found[name] is None]
    pack = observed and Fade.of("pack", observed, rated_ah)
    if observed and not pack:
        raise BadInput(f"the pack has {too_short}")
    if layout.cells != len(fades):
        notes.append(f"The layout's {layout.cells} places take the {len(fades)} cells in turn.")
    theta = _theta(fades)
    if theta is None:
        notes.append("θ needs two cells with histories over the same times; none is assumed.")
    else:
        notes.append("θ also counts what the cells merely share, such as a duty or a test chamber.")

    lives = cell_lives(fades)
    fades = [
        replace(fade, forecast=cell.life.value if cell.life else None)
        for fade, cell in zip(fades, lives, strict=True)
    ]
    time = _time_grid([*fades, pack] if pack else fades)
    horizon = float(np.median([np.ptp(f.time) for f in fades])) if horizon is None else horizon
    time = np.union1d(time, [horizon])
    each = np.column_stack([fade.from_new(time) for fade in fades])
    cells = each[:, np.arange(layout.cells) % len(fades)]
    curves = {"independent": independent_reliability(cells, layout)}
    if theta is not None:
        curves["clayton"] = np.minimum.accumulate(dependent_reliability(cells, layout, theta))
    bond = clayton.THETA_RANGE[0] if theta is None else theta
    regressions, chosen = [], None
    if pack:
        curves["observed"] = pack.from_new(time)
        if np.ptp(curves["observed"]) < 1e-6:
            raise BadInput("the pack shows no fade to fit the regression models to")
        terms = Terms(1 - curves["independent"], clayton.joint_failure(1 - cells, bond), bond)
        regressions = [
            dependency.regress(m, terms, 1 - curves["observed"]) for m in dependency.MODELS
        ]
        chosen = regressions[dependency.MODELS.index(dependency.CHOSEN_MODEL)]
        curves[f"model_{chosen.model}"] = chosen.reliability(terms)
    designs = []
    if needs:
        # Eq. 12's coefficients describe a brick, so only a pack that is one can lend them.
        of_brick = chosen if layout.series == 1 else None
        designs = search(time, each.mean(axis=1), bond, of_brick, needs, horizon)[:DESIGNS_KEPT]
        if not designs:
            raise BadInput("no layout meets the voltage, module and energy limits; widen them")
    if (ended := _measured_end(lives, layout)) is not None:
        notes.append(f"These very cells, wired so, would have failed at {ended:.0f}.")
    return Study(
        rated_capacity_ah=rated_ah,
        cells=lives,
        clayton_theta=theta,
        layout=layout,
        horizon=horizon,
        reliability={name: np.interp(horizon, time, curve) for name, curve in curves.items()},
        life={name: Life.of(time, curve) for name, curve in curves.items()},
        time=time.tolist(),
        curves={name: curve.tolist() for name, curve in curves.items()},
        regressions=regressions,
        designs=designs,
        notes=notes,
    )


def _theta(fades: list[Fade]) -> float | None:
    """θ over the times that all histories cover, at the pace of the sparsest."""
    first, last = max(f.time[0] for f in fades), min(f.time[-1] for f in fades)
    time = min((f.time[(f.time >= first) & (f.time <= last)] for f in fades), key=len)
    if len(fades) < 2 or len(time) < MIN_POINTS:
        return None
    loss = np.column_stack([1 - np.interp(time, fade.time, fade.soh) for fade in fades])
    return clayton.theta_of_fade(time, loss)


def _time_grid(fades: list[Fade]) -> Floats:
    """Even steps from new until nearly all have failed."""
    ahead = times_ahead(max(float(np.ptp(fade.time)) for fade in fades))
    ends = [life_quantiles(ahead, fade.from_new(ahead), (0.99,))[0] for fade in fades]
    return np.linspace(0, max(ahead[-1] if end is None else end for end in ends), CURVE_POINTS)


def _measured_end(lives: list[CellLife], layout: Layout) -> float | None:
    """When the block diagram fails on the measured lives, if every cell has one."""
    if any(life.reached_at is None for life in lives):
        return None
    ends = np.resize([life.reached_at or 0.0 for life in lives], layout.cells)
    times = np.unique(ends)
    working = independent_reliability((ends > times[:, None]).astype(np.float64), layout)
    return float(times[working.argmin()])
