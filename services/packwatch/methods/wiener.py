"""Capacity loss as a Wiener process, and its inverse-Gaussian life (reliability paper, Eqs. 1, 2).

Time is in any unit (days, cycles) and loss in any other, so long as each is used throughout.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh
from scipy.special import erfcx, ndtr

from packwatch.methods.curves import Floats

END_OF_LIFE_SOH = 0.8
MIN_POINTS = 4
# The shares failed at a life's low end, middle and high end.
INTERVAL_SHARES = (0.05, 0.5, 0.95)
# The share of an increment's variance that is measurement noise, as tried by the fit.
NOISE_SHARES = 1 / (1 + np.r_[np.inf, np.logspace(2, -3, 26)])
# Fade is speeding up when the later half is this much faster than the earlier, and clearly so.
SPEED_UP_RATIO = 1.25
SPEED_UP_SIGMAS = 2.0
_TINY_VARIANCE = 1e-24
_SURE_SIGMAS = 8.5  # beyond this a normal tail is lost in the rounding of 1


@dataclass(frozen=True, slots=True)
class Wiener:
    """Y = σ·B(t) + λ·t, seen through measurement noise; each field is (cells,)."""

    drift: Floats  # λ
    diffusion: Floats  # σ
    drift_error: Floats  # standard error of λ
    noise: Floats  # standard deviation of one measurement
    last_loss: Floats  # at the last time, with the noise filtered out


def fit_wiener(time: Floats, loss: Floats) -> Wiener:
    """Restricted maximum likelihood for `loss` (points, cells) at rising `time` (points,).

    Noise makes neighbouring increments anticorrelated and diffusion does not, which tells them
    apart. One change of basis makes both covariances diagonal, for all cells at once.
    """
    step, rise = np.diff(time), np.diff(loss, axis=0)
    count = len(step)
    noise_shape = np.eye(count) - (np.eye(count, k=1) + np.eye(count, k=-1)) / 2
    eigenvalues, basis = eigh(noise_shape, np.diag(step / step.mean()))
    x, y = basis.T @ step, basis.T @ rise
    weight = 1 / (1 - NOISE_SHARES[:, None] + NOISE_SHARES[:, None] * eigenvalues)
    information = (weight @ x**2)[:, None]
    drift = (weight * x) @ y / information
    variance = np.maximum((weight @ y**2 - drift**2 * information) / (count - 1), _TINY_VARIANCE)
    deviance = (count - 1) * np.log(variance * information ** (1 / (count - 1)))
    best = np.argmin(deviance - np.log(weight).sum(axis=1, keepdims=True), axis=0)

    cells = np.arange(loss.shape[1])
    drift, variance, share = drift[best, cells], variance[best, cells], NOISE_SHARES[best]
    last_noise = share / 2 * (basis[-1] @ (weight[best].T * (y - np.outer(x, drift))))
    return Wiener(
        drift=drift,
        diffusion=np.sqrt(variance * (1 - share) / step.mean()),
        drift_error=np.sqrt(variance / information[best, 0]),
        noise=np.sqrt(variance * share / 2),
        last_loss=loss[-1] - last_noise,
    )


def reliability(time: Floats, margin: Floats, fade: Wiener) -> Floats:
    """The chance, (times, cells), that a further loss of `margin` (cells,) has not been reached.

    This is Eq. 2 averaged over the uncertainty of the drift, and Eq. 2 itself when there is none.
    """
    t, w = np.maximum(time, 1e-12)[:, None], np.maximum(margin, 0)
    diffusion2, error2 = np.maximum(fade.diffusion**2, _TINY_VARIANCE), fade.drift_error**2
    spread = np.sqrt(diffusion2 * t + error2 * t**2)
    ahead = (w - fade.drift * t) / spread
    mirror = w * (2 * (1 + error2 * t / diffusion2) / spread) - ahead
    # Nearly every cell is far from its end or far past it, and the special functions are slow.
    survival, near = (ahead > 0).astype(np.float64), (np.abs(ahead) < _SURE_SIGMAS) | (mirror < 0)
    ahead, mirror = ahead[near], mirror[near]
    # Eq. 2's exp(2λw/σ²) equals exp((mirror² − ahead²)/2). It overflows; its product with
    # Φ(−mirror) does not, and erfcx gives that product without forming either factor.
    returned = np.exp(-(ahead**2) / 2) * erfcx(np.abs(mirror) / np.sqrt(2)) / 2
    if (recovering := mirror < 0).any():  # Φ(−mirror) is then 1 − Φ(−|mirror|)
        whole = np.exp(np.minimum((mirror**2 - ahead**2) / 2, 0))
        returned = np.where(recovering, whole - returned, returned)
    survival[near] = np.clip(ndtr(ahead) - returned, 0, 1)
    return np.where(w > 0, survival, 0.0)


def reliability_on(ahead: Floats, shared_loss: Floats, margin: Floats, own: Wiener) -> Floats:
    """Eq. 2 for cells that all lose `shared_loss` (..., times) by each time, besides their drift.

    At each time the loss so far stands for λ·t. The result is (..., times, cells).
    """
    mean_drift = shared_loss / np.maximum(ahead, 1e-12)
    return reliability(ahead, margin, replace(own, drift=own.drift + mean_drift[..., None]))


def is_speeding_up(time: Floats, loss: Floats) -> bool:
    """Whether the later half of one history (points,) fades clearly faster than the earlier."""
    if len(time) - len(time) // 2 < MIN_POINTS:
        return False
    early, late = fit_halves(time, loss)
    return is_faster(early.drift[0], early.drift_error[0], late.drift[0], late.drift_error[0])


def fit_halves(time: Floats, loss: Floats) -> tuple[Wiener, Wiener]:
    middle = len(time) // 2
    early = fit_wiener(time[: middle + 1], loss[: middle + 1, None])
    return early, fit_wiener(time[middle:], loss[middle:, None])


def is_faster(early: float, early_error: float, late: float, late_error: float) -> bool:
    """Whether the later of two drifts is both much and surely the greater."""
    sure = late - early > SPEED_UP_SIGMAS * np.hypot(early_error, late_error)
    return bool(sure and late > SPEED_UP_RATIO * abs(early))


def life_quantiles(time: Floats, survival: Floats, shares: tuple[float, ...]) -> list[float | None]:
    """When each share has failed, read off one reliability curve; None if that is beyond it."""
    failed = np.maximum.accumulate(1 - survival)
    return [
        float(np.interp(share, failed, time)) if share <= failed[-1] else None for share in shares
    ]
