"""Checking a window's current against its voltages, so that a bad reading teaches nothing."""

import math
from dataclasses import dataclass, field

import numpy as np

from packwatch.health.memory.rows import Flags, changes
from packwatch.health.memory.signals import IDLE_C_RATE
from packwatch.health.watch.artefacts import runs_of
from packwatch.health.watch.load import LEAST_V_PER_C
from packwatch.telemetry.readings import MAX_CURRENT_A, Floats

# A 16-bit current that is read as unsigned, in steps of 1, 0.1 or 0.01 A.
_WRAPS_A = (65_536.0, 6553.6, 655.36)
# A charge wraps to just under the top of the range. Only this share of it is looked at, so that a
# true discharge is left alone.
_WRAPPED_SHARE = 0.35
# Voltages may answer this much later than the current moves.
_LAG_S = 20.0
# Above the first, a current must show in the voltage. Above the second, one that never varies is a
# placeholder.
_WILD_C_RATE, _FLAT_C_RATE = 2.0, 4.0
# An answer of less than this share of the usual one is none.
_ANSWERED = 0.3
# The resistance is learnt where voltage and current correlate this well, over this many steps.
# Fewer drops to zero than the last could be a driver's pauses.
_IN_STEP, _FEWEST_STEPS, _FEWEST_DROPS = 0.7, 8, 4
# The voltage must miss its answer by this many standard errors. Evidence adds up over windows, with
# this share kept each time.
_SIGMAS, _KEPT = 3.0, 0.8
# A load that comes back to within this share never went away, unless the voltage moved by more than
# its noise.
_STEADY, _NOISE_V = 0.15, 0.002
# At rest a voltage only settles, and the coarsest are read in steps of 20 mV.
_SWING_V = 0.025
_LONGEST_DROP = 8  # frames; a longer run of zeros is a true rest
# A sensor that has dropped to zero will do so again, so its short zeros are distrusted this long.
_DROPS_KEPT_S = 3 * 86_400.0

WRAPPED = "wraps to a huge value on charge"
WILD = "leaps to impossible values"
ALWAYS_ZERO = "always reads zero"
DROPPED = "keeps dropping to zero under load"


@dataclass(slots=True)
class CurrentCheck:
    ohm: float = math.nan  # how the median cell answers a step of current
    wild_a: float = math.nan  # the last huge reading that was contradicted
    dropped_s: float = -math.inf  # when readings last dropped to zero for certain
    # Over recent zeros: how far the voltage moved, how far it should have, and its variance.
    answers: Floats = field(default_factory=lambda: np.zeros(3))
    has_flowed: bool = False
    is_absent: bool = False  # sent as zero, as proto3 sends a number that was never set

    def mend(
        self, time_s: Floats, sent_a: Floats, centre_v: Floats, hour_a: float
    ) -> tuple[Floats, str | None]:
        """The current, unwrapped, and NaN where the voltages contradict it; and what was wrong."""
        current_a, fault = _unwrapped(sent_a, centre_v, hour_a)
        current_a = np.where(np.abs(current_a) > MAX_CURRENT_A, np.nan, current_a)
        least_ohm = float(np.fmax(LEAST_V_PER_C / hour_a, _ANSWERED * self.ohm))
        wild = _wild(time_s, current_a, centre_v, least_ohm, hour_a) | (current_a == self.wild_a)
        if wild.any():
            # Voltages that are read a moment apart can miss a true peak. It is left out, but only
            # a size that no drive reaches, or one value held, shows a fault.
            wild_a, current_a[wild] = current_a[wild], np.nan
            held = len(np.unique(wild_a)) < len(wild_a) or self.wild_a in wild_a
            if held or np.abs(wild_a).max() > _FLAT_C_RATE * hour_a:
                self.wild_a, fault = float(wild_a[-1]), WILD

        read = np.flatnonzero(~np.isnan(current_a + centre_v))
        seen = time_s[read], current_a[read], centre_v[read]
        if len(read) > 1:
            self.has_flowed |= bool(seen[1].any())
            self.is_absent = not self.has_flowed and (self.is_absent or _swings(seen[2]))
            if self.is_absent:
                return np.full_like(current_a, np.nan), ALWAYS_ZERO
        if (
            2 * np.abs(seen[1]).max(initial=0) >= IDLE_C_RATE * hour_a
        ):  # else it has no load to drop
            zeros = runs_of(seen[1] == 0)
            denied = [run for run in zeros if _denied(run, *seen, least_ohm, hour_a)]
            if self._deaf_to_zeros(*seen, hour_a) or len(denied) >= _FEWEST_DROPS:
                self.dropped_s, fault = max(self.dropped_s, float(time_s[-1])), DROPPED
            for start, end in denied:
                current_a[read[start:end]] = np.nan
        if abs(time_s[-1] - self.dropped_s) <= _DROPS_KEPT_S:
            # A true zero cannot be told from the others, and to guess would bias the count.
            for start, end in runs_of(current_a == 0):
                if end - start <= _LONGEST_DROP and end - start < len(current_a):
                    current_a[start:end] = np.nan
        return current_a, fault

    def _deaf_to_zeros(
        self, time_s: Floats, current_a: Floats, centre_v: Floats, hour_a: float
    ) -> bool:
        """Whether the voltage, which answers other changes of load, stays put at the zeros."""
        zero = current_a == 0
        plain = ~(zero[1:] | zero[:-1])
        step_a, step_v = changes(current_a)[plain], changes(centre_v)[plain]
        steps = np.count_nonzero(np.abs(step_a) > IDLE_C_RATE * hour_a)
        if steps < _FEWEST_STEPS or not step_v.any():
            return False
        ohm = -float(step_a @ step_v / (step_a @ step_a))
        fit = abs(ohm) * math.sqrt((step_a @ step_a) / (step_v @ step_v))
        if fit >= _IN_STEP:
            self.ohm = abs(ohm) if math.isnan(self.ohm) else self.ohm + (abs(ohm) - self.ohm) / 4
        if fit * math.sqrt(steps) < _SIGMAS or zero.sum() < _FEWEST_DROPS:
            return False
        around_a, around_v = (
            np.interp(time_s, time_s[~zero], values[~zero]) for values in (current_a, centre_v)
        )
        # Only a zero beside a load can be tested. An idling sensor's noise also touches zero.
        lone = zero & ~(np.append(True, zero[:-1]) & np.append(zero[1:], True))
        lone &= np.abs(around_a) > IDLE_C_RATE * hour_a
        if lone.sum() < _FEWEST_DROPS:
            return False
        around_a, around_v = around_a[lone], around_v[lone]
        due_v = ohm * around_a.sum()
        moved_v = (centre_v[lone] - around_v) * np.sign(due_v)
        self.answers = _KEPT * self.answers + [moved_v.sum(), abs(due_v), moved_v @ moved_v]
        moved, due, variance = self.answers
        return bool(moved < _ANSWERED * due and due - moved > _SIGMAS * math.sqrt(variance))


def _swings(centre_v: Floats) -> bool:
    """Whether the voltage both falls and rises, as only a changing load makes it."""
    fall_v = (np.maximum.accumulate(centre_v) - centre_v).max()
    rise_v = (centre_v - np.minimum.accumulate(centre_v)).max()
    return bool(min(fall_v, rise_v) > _SWING_V)


def _unwrapped(sent_a: Floats, centre_v: Floats, hour_a: float) -> tuple[Floats, str | None]:
    if not (sent_a > (1 - _WRAPPED_SHARE) * _WRAPS_A[-1]).any() or (sent_a < 0).any():
        return sent_a, None
    for wrap_a in _WRAPS_A:
        below_a = wrap_a - sent_a
        wraps = (below_a > 0) & (below_a < min(_WRAPPED_SHARE * wrap_a, 4 * hour_a))
        # The two highest codes are sentinels.
        if not (wraps & (below_a > 2.5 * wrap_a / 65_536)).any():
            continue
        if wrap_a < MAX_CURRENT_A:  # it could be a true discharge, which lowers the voltage
            on_v, off_v = (centre_v[rows & ~np.isnan(centre_v)] for rows in (wraps, ~wraps))
            if len(on_v) < 2 or not (
                on_v.mean() > off_v.mean() if len(off_v) else on_v[-1] >= on_v[0]
            ):
                continue
        return np.where(wraps, -below_a, sent_a), WRAPPED
    return sent_a, None


def _wild(time_s: Floats, current_a: Floats, centre_v: Floats, ohm: float, hour_a: float) -> Flags:
    """Huge currents that leave the voltage where a modest one does."""
    wild: Flags = np.abs(current_a) > _WILD_C_RATE * hour_a
    if not wild.any():
        return wild
    modest = ~wild & ~np.isnan(current_a + centre_v)
    if not modest.any():  # with nothing to compare it with, a placeholder is told by being flat
        flat = np.ptp(current_a[wild]) == 0 and abs(current_a[wild][0]) > _FLAT_C_RATE * hour_a
        return wild if flat else np.zeros(len(wild), np.bool_)
    usual_a, usual_v = np.median(current_a[modest]), np.median(centre_v[modest])
    for index in np.flatnonzero(wild).tolist():
        start, end = np.searchsorted(time_s, time_s[index] + np.array([-_LAG_S, _LAG_S]))
        answer_v = np.fmax.reduce(np.abs(centre_v[max(start - 1, 0) : end + 1] - usual_v))
        wild[index] = answer_v < ohm * abs(current_a[index] - usual_a)
    return wild


def _denied(
    run: list[int], time_s: Floats, current_a: Floats, centre_v: Floats, ohm: float, hour_a: float
) -> bool:
    """Whether a steady load went to zero and came back, and the voltage did not stir."""
    start, end = run
    if start == 0 or end == len(current_a):
        return False
    load_a = current_a[start - 1]
    if abs(load_a) < IDLE_C_RATE * hour_a or abs(current_a[end] / load_a - 1) > _STEADY:
        return False
    late = int(np.searchsorted(time_s, time_s[start] + _LAG_S, "right"))
    steps_v = np.diff(centre_v[start - 1 : max(end + 1, late)])
    return bool(np.abs(steps_v).max() < max(ohm * abs(load_a), 1.25 * _NOISE_V))
