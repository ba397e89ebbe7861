"""A reliability study from capacity histories: each cell's life, and that of packs made of them."""

from dataclasses import dataclass, replace

import numpy as np
from pydantic import BaseModel, Field

from packwatch.methods import clayton, dependency, wiener
from packwatch.methods.block_diagram import Layout, dependent_reliability, independent_reliability
from packwatch.methods.dependency import Regression, Terms
from packwatch.methods.layout_search import Design, Requirements, search
from packwatch.methods.wiener import END_OF_LIFE_SOH, INTERVAL_SHARES, MIN_POINTS, life_quantiles
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.readings import Floats

# A longer history is thinned to this; neighbouring cycles say little that is new about the drift.
MAX_POINTS = 200
CURVE_POINTS = 201
# Lives are sought up to this many lengths of the history ahead.
FURTHEST_SPANS = 50
DESIGNS_KEPT = 10

History = tuple[Floats, Floats]  # times and capacities in ampere-hours


class Life(BaseModel):
    """When 5%, 50% and 95% have reached 80% of rated; null where that is too far off to say."""

    low: float | None
    value: float | None
    high: float | None


class CellLife(BaseModel):
    cell: str
    drift: float = Field(description="SOH lost per unit of time.")
    diffusion: float
    noise: float
    fade_accelerating: bool
    reached_at: float | None = Field(description="When it fell to 80%, if the history shows that.")
    life: Life | None = Field(description="Forecast from the end of its history, if it has not.")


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


@dataclass(frozen=True, slots=True)
class _Fade:
    """One history, up to its first measurement at or under 80%."""

    name: str
    time: Floats
    soh: Floats

    def from_new(self, time: Floats) -> Floats:
        """Eq. 2 for a cell that starts as this one did.

        The drift is taken as exact: its error is already in the scatter between the cells' fits.
        """
        fit = wiener.fit_wiener(self.time, 1 - self.soh[:, None])
        fit = replace(fit, drift_error=np.zeros(1))
        return wiener.reliability(time, self.soh[:1] - END_OF_LIFE_SOH, fit)[:, 0]


def study(
    histories: dict[str, History],
    rated_ah: float,
    layout: Layout,
    observed: History | None,
    horizon: float | None,
    needs: Requirements | None,
) -> Study:
    """`observed` is a real pack of this layout, as capacity per cell. Raises `BadInput`."""
    found = {name: _fade(name, history, rated_ah) for name, history in histories.items()}
    fades = [fade for fade in found.values() if fade is not None]
    too_short = f"under {MIN_POINTS} measurements before it fell to 80% of {rated_ah:g} Ah"
    if not fades:
        raise BadInput(f"every cell has {too_short}")
    notes = [f"{name} is left out: it has {too_short}." for name in found if found[name] is None]
    pack = observed and _fade("pack", observed, rated_ah)
    if observed and not pack:
        raise BadInput(f"the pack has {too_short}")
    if layout.cells != len(fades):
        notes.append(f"The layout's {layout.cells} places take the {len(fades)} cells in turn.")
    theta = _theta(fades)
    if theta is None:
        notes.append("θ needs two cells with histories over the same times; none is assumed.")
    else:
        notes.append("θ also counts what the cells merely share, such as a duty or a test chamber.")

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
    lives = [_cell_life(fade) for fade in fades]
    if (ended := _measured_end(lives, layout)) is not None:
        notes.append(f"These very cells, wired so, would have failed at {ended:.0f}.")
    return Study(
        rated_capacity_ah=rated_ah,
        cells=lives,
        clayton_theta=theta,
        layout=layout,
        horizon=horizon,
        reliability={name: np.interp(horizon, time, curve) for name, curve in curves.items()},
        life={name: _life(time, curve) for name, curve in curves.items()},
        time=time.tolist(),
        curves={name: curve.tolist() for name, curve in curves.items()},
        regressions=regressions,
        designs=designs,
        notes=notes,
    )


def _fade(name: str, history: History, rated_ah: float) -> _Fade | None:
    time, repeat = np.unique(history[0], return_inverse=True)
    soh = np.bincount(repeat, history[1]) / np.bincount(repeat) / rated_ah
    # Life ends where the history falls to 80% for good, so that one bad reading does not end it.
    alive = np.flatnonzero(soh > END_OF_LIFE_SOH)
    count = min(alive[-1] + 2, len(time)) if len(alive) else 0
    if count < MIN_POINTS:
        return None
    kept = np.unique(np.linspace(0, count - 1, min(count, MAX_POINTS)).round().astype(np.intp))
    return _Fade(name, time[kept], soh[kept])


def _theta(fades: list[_Fade]) -> float | None:
    """θ over the times that all histories cover, at the pace of the sparsest."""
    first, last = max(f.time[0] for f in fades), min(f.time[-1] for f in fades)
    time = min((f.time[(f.time >= first) & (f.time <= last)] for f in fades), key=len)
    if len(fades) < 2 or len(time) < MIN_POINTS:
        return None
    loss = np.column_stack([1 - np.interp(time, fade.time, fade.soh) for fade in fades])
    return clayton.theta_of_fade(time, loss)


def _ahead(span: float) -> Floats:
    return np.append(0.0, np.geomspace(span / 1000, FURTHEST_SPANS * span, 2000))


def _time_grid(fades: list[_Fade]) -> Floats:
    """Even steps from new until nearly all have failed."""
    ahead = _ahead(max(float(np.ptp(fade.time)) for fade in fades))
    ends = [life_quantiles(ahead, fade.from_new(ahead), (0.99,))[0] for fade in fades]
    return np.linspace(0, max(ahead[-1] if end is None else end for end in ends), CURVE_POINTS)


def _life(time: Floats, survival: Floats) -> Life:
    low, value, high = life_quantiles(time, survival, INTERVAL_SHARES)
    return Life(low=low, value=value, high=high)


def _measured_end(lives: list[CellLife], layout: Layout) -> float | None:
    """When the block diagram fails on the measured lives, if every cell has one."""
    if any(life.reached_at is None for life in lives):
        return None
    ends = np.resize([life.reached_at or 0.0 for life in lives], layout.cells)
    times = np.unique(ends)
    working = independent_reliability((ends > times[:, None]).astype(np.float64), layout)
    return float(times[working.argmin()])


def _cell_life(fade: _Fade) -> CellLife:
    """When fade is speeding up, only the later half of the history sets the drift."""
    speeding_up = wiener.is_speeding_up(fade.time, 1 - fade.soh)
    recent = slice(len(fade.time) // 2 if speeding_up else 0, None)
    fit = wiener.fit_wiener(fade.time[recent], 1 - fade.soh[recent, None])
    reached_at = life = None
    if fade.soh[-1] <= END_OF_LIFE_SOH:
        reached_at = float(np.interp(-END_OF_LIFE_SOH, -fade.soh[-2:], fade.time[-2:]))
    else:
        ahead = _ahead(float(np.ptp(fade.time)))
        survival = wiener.reliability(ahead, 1 - END_OF_LIFE_SOH - fit.last_loss, fit)
        life = _life(fade.time[-1] + ahead, survival[:, 0])
    return CellLife(
        cell=fade.name,
        drift=fit.drift[0],
        diffusion=fit.diffusion[0],
        noise=fit.noise[0],
        fade_accelerating=speeding_up,
        reached_at=reached_at,
        life=life,
    )
