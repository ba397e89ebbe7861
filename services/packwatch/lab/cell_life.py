"""Each cell's life in a table of histories: measured, or forecast with the rest as peers."""

from dataclasses import dataclass, replace

import numpy as np
from pydantic import BaseModel, Field

from packwatch.methods import wiener
from packwatch.methods.fade_curve import FadeCurve, Trend, without_strays
from packwatch.methods.time_scale import Peer, time_scale
from packwatch.methods.wiener import END_OF_LIFE_SOH, INTERVAL_SHARES, MIN_POINTS, life_quantiles
from packwatch.telemetry.readings import Floats

# A longer history is thinned to this; neighbouring cycles say little that is new about the drift.
MAX_POINTS = 200
# Lives are sought up to this many lengths of the history ahead.
FURTHEST_SPANS = 50

History = tuple[Floats, Floats]  # times and capacities in ampere-hours


class Life(BaseModel):
    """When 5%, 50% and 95% have reached 80% of rated; null where that is too far off to say."""

    low: float | None
    value: float | None
    high: float | None

    @classmethod
    def of(cls, time: Floats, survival: Floats) -> "Life":
        low, value, high = life_quantiles(time, survival, INTERVAL_SHARES)
        return cls(low=low, value=value, high=high)


class CellLife(BaseModel):
    cell: str
    drift: float = Field(description="SOH lost per unit of time.")
    diffusion: float
    noise: float
    fade_accelerating: bool
    reached_at: float | None = Field(description="When it fell to 80%, if the history shows that.")
    life: Life | None = Field(description="Forecast from the end of its history, if it has not.")
    peers: int = Field(0, description="How many histories that have faded further taught `life`.")
    peer_share: float = Field(0, description="How much of `life` rests on them, not on its trend.")


@dataclass(frozen=True, slots=True)
class Fade:
    """One history, up to its first measurement at or under 80%."""

    name: str
    time: Floats
    soh: Floats
    forecast: float | None = None  # when it will reach 80%, if it has not

    @classmethod
    def of(cls, name: str, history: History, rated_ah: float) -> "Fade | None":
        time, repeat = np.unique(history[0], return_inverse=True)
        soh = np.bincount(repeat, history[1]) / np.bincount(repeat) / rated_ah
        # Life ends where the history falls to 80% for good, so one bad reading does not end it.
        alive = np.flatnonzero(soh > END_OF_LIFE_SOH)
        count = min(alive[-1] + 2, len(time)) if len(alive) else 0
        if count < MIN_POINTS:
            return None
        kept = np.unique(np.linspace(0, count - 1, min(count, MAX_POINTS)).round().astype(np.intp))
        return cls(name, time[kept], soh[kept])

    def from_new(self, time: Floats) -> Floats:
        """Eq. 2 for a cell that starts as this one did.

        The drift is taken as exact: its error is already in the scatter between the cells' fits.
        A history that stops short has the mean drift of its forecast life, knee included.
        """
        fit = wiener.fit_wiener(self.time, 1 - self.soh[:, None])
        fit, margin = replace(fit, drift_error=np.zeros(1)), self.soh[:1] - END_OF_LIFE_SOH
        if self.forecast is not None:
            fit = replace(fit, drift=margin / (self.forecast - self.time[0]))
        return wiener.reliability(time, margin, fit)[:, 0]


def times_ahead(span: float, points: int = 2000) -> Floats:
    return np.append(0.0, np.geomspace(span / 1000, FURTHEST_SPANS * span, points))


def cell_lives(fades: list[Fade]) -> list[CellLife]:
    peers = [Peer(FadeCurve.of(fade.time, fade.soh)) for fade in fades]
    return [_cell_life(fade, own.curve, peers) for fade, own in zip(fades, peers, strict=True)]


def _cell_life(fade: Fade, curve: FadeCurve, peers: list[Peer]) -> CellLife:
    """When fade is speeding up, only the later half of the history sets the drift."""
    speeding_up = wiener.is_speeding_up(fade.time, 1 - fade.soh)
    recent = slice(len(fade.time) // 2 if speeding_up else 0, None)
    fit = wiener.fit_wiener(fade.time[recent], 1 - fade.soh[recent, None])
    found = CellLife(
        cell=fade.name,
        drift=fit.drift[0],
        diffusion=fit.diffusion[0],
        noise=fit.noise[0],
        fade_accelerating=speeding_up,
        reached_at=None,
        life=None,
    )
    if fade.soh[-1] <= END_OF_LIFE_SOH:
        found.reached_at = float(np.interp(-END_OF_LIFE_SOH, -fade.soh[-2:], fade.time[-2:]))
        return found
    trend, own = _trend(fade.time, 1 - without_strays(fade.soh))
    ahead = times_ahead(curve.span, 200)
    scale = time_scale(curve, trend, peers, ahead, from_new=True)
    margin = 1 - END_OF_LIFE_SOH - own.last_loss
    own = replace(own, drift=np.zeros(1), drift_error=np.zeros(1))
    survival = np.mean([wiener.reliability_on(ahead, loss, margin, own) for loss in scale.loss], 0)
    found.life = Life.of(fade.time[-1] + ahead, survival[:, 0])
    found.peers, found.peer_share = scale.peers, round(scale.peer_share, 3)
    return found


def _trend(time: Floats, loss: Floats) -> tuple[Trend, wiener.Wiener]:
    """A new cell settles first, so the later half tells the rate wherever it can be fitted."""
    if len(time) - len(time) // 2 < MIN_POINTS:
        fit = wiener.fit_wiener(time, loss[:, None])
        return Trend(fit.drift[0], fit.drift_error[0]), fit
    halves = wiener.fit_halves(time, loss)
    early, late = (Trend(half.drift[0], half.drift_error[0]) for half in halves)
    if wiener.is_faster(early.drift, early.drift_error, late.drift, late.drift_error):
        late = Trend.speeding_up(early, late, np.ptp(time))
    return late, halves[1]
