"""Frames of a pack of chosen cells, from a circuit that shares no code with the product."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from packwatch.methods.builtin_curves import builtin_curves
from packwatch.methods.eue import Cells
from packwatch.telemetry.profile import OcvTable, Profile
from packwatch.telemetry.readings import Readings

START_S, STEP_S, RATED_AH = 1.75e9, 20.0, 100.0
NMC = builtin_curves("nmc")
PROFILE = Profile(
    chemistry="nmc",
    rated_capacity_ah=RATED_AH,
    ocv=OcvTable(soc=NMC.soc.tolist(), voltage_v=NMC.ocv_v.tolist()),
)
# Of the 10 s resistance, the share that is in an RC branch of this time constant.
SLOW_SHARE, SLOW_S = 0.1, 40.0
_BRANCH = SLOW_SHARE / -np.expm1(-10 / SLOW_S)


@dataclass(frozen=True)
class Outing:
    """From full: a rest, a drive, a rest, and perhaps a charge back to full and a last rest."""

    cells: Cells
    day: float = 0
    temp_c: float = 25.0
    driven_ah: float = 55.0
    charges: bool = True

    def current_a(self):
        rng, rest = np.random.default_rng(round(self.day)), np.zeros(30)
        if not self.driven_ah:  # shunting, which moves too little charge to show a capacity
            return np.outer(rng.uniform(20, 80, 45), [1, -1]).ravel()
        drive = rng.uniform(-30, 130, 1000)
        drive = drive[np.cumsum(drive) * STEP_S / 3600 < self.driven_ah]
        charge = np.full(200, -drive.sum() / 200)
        return np.concatenate([rest[:5], drive, rest, *([charge, rest] * self.charges)])

    def soc(self):
        """(frames, cells)."""
        out_ah = np.cumsum(self.current_a()) * STEP_S / 3600
        return self.cells.soc_at_full - out_ah[:, None] / self.cells.capacity_ah

    def readings(self):
        current_a, soc, kept = self.current_a(), self.soc(), np.exp(-STEP_S / SLOW_S)
        felt_a = (1 - SLOW_SHARE) * current_a + _BRANCH * lfilter([1 - kept], [1, -kept], current_a)
        cold = np.exp(NMC.activation_k * (1 / (self.temp_c + 273.15) - 1 / 298.15))
        ohm = self.cells.resistance_ohm * cold * np.interp(soc, NMC.soc, NMC.resistance_ratio)
        volts = np.interp(soc, NMC.soc, NMC.ocv_v) - felt_a[:, None] * ohm
        volts += np.random.default_rng(round(self.day)).normal(0, 0.0005, volts.shape)
        time_s = START_S + 86400 * self.day + STEP_S * np.arange(len(current_a))
        temps_c = np.full((len(time_s), 2), self.temp_c)
        return Readings(time_s, current_a, time_s * np.nan, volts.round(3), temps_c)


def frames_of(outings):
    return Readings.unpack(np.concatenate([outing.readings().pack() for outing in outings]))


def drawn_cells(count, seed=0, spreads=(0.025, 0.08, 0.01)):
    """Of 90 Ah. Small cells tend to be resistive, and much more so to be low in charge."""
    correlation = [[1, -0.5, 0.85], [-0.5, 1, -0.3], [0.85, -0.3, 1]]
    scores = np.random.default_rng(seed).multivariate_normal([0] * 3, correlation, count)
    capacity, resistance, soc = (1 + np.multiply(spreads, scores)).T
    return Cells(90 * capacity, 0.0012 * resistance, soc - soc.max() + 0.99)
