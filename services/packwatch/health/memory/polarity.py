"""Whether the current is sent with the wrong sign: a cell's voltage falls as it discharges."""

import numpy as np

from packwatch.health.memory.signals import IDLE_C_RATE, Signals

# Over this many frames, steps of current and voltage that correlate so well are no chance.
FEWEST_FRAMES = 12
CLEAR_CORRELATION = 0.5
# Under a current this steady, a drift of this size can only be the charge that it moved.
STEADY_SHARE = 0.1
CLEAR_DRIFT_V = 0.01
# Votes saturate, so that a sign which is mended later is followed.
MOST_VOTES = 12.0
VOTES_TO_REVERSE = 2.0


def tally_polarity(votes: float, signals: Signals) -> float:
    """The running tally with one more window's say. Negative means reversed."""
    return min(max(votes + _vote(signals), -MOST_VOTES), MOST_VOTES)


def current_sign(votes: float) -> float:
    return -1.0 if votes <= -VOTES_TO_REVERSE else 1.0


def _vote(signals: Signals) -> float:
    current_a, centre_v, frames = signals.current_a, signals.centre_v, len(signals.time_s)
    if not signals.has_current or frames < FEWEST_FRAMES:
        return 0.0
    mean_a = current_a.sum() / frames
    varying_a = current_a - mean_a
    swing_a, idle_a = np.sqrt(varying_a @ varying_a / frames), IDLE_C_RATE * signals.hour_current_a
    if abs(mean_a) > idle_a and swing_a < STEADY_SHARE * abs(mean_a):
        drift_v = centre_v[-1] - centre_v[0]
        # A tapering charge lowers the voltage too, so the current must end as it began.
        level = abs(current_a[-1] - current_a[0]) < STEADY_SHARE * abs(mean_a)
        return float(-np.sign(drift_v * mean_a)) if level and abs(drift_v) > CLEAR_DRIFT_V else 0.0
    # Changes over several frames outlast a lag, and leave out the slow drift of charge.
    apart = min(
        frames // 4, max(round(30 * frames / (signals.time_s[-1] - signals.time_s[0] + 1)), 1)
    )
    step_a, step_v = current_a[apart:] - current_a[:-apart], centre_v[apart:] - centre_v[:-apart]
    if np.abs(step_a).max() < 2 * idle_a or not step_v.any():
        return 0.0
    correlation = step_a @ step_v / np.sqrt((step_a @ step_a) * (step_v @ step_v))
    # A clear answer to changes of load is enough by itself.
    return -VOTES_TO_REVERSE * float(np.sign(correlation) * (abs(correlation) > CLEAR_CORRELATION))
