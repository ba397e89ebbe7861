"""The field ERL: every well-excited 120 s of driving, brought to 25 °C and half charge.

The profile's curves do most of that. What they miss of temperature, and the trend of ageing, is
fitted from the pack's own windows by a regression whose sums fade with age, so its state is one
small matrix. What they have shown of temperature fades far more slowly, so that a winter is still
corrected once the autumn is forgotten.
"""

from dataclasses import dataclass, field

import numpy as np

from packwatch.health.cells.reported import SIGMAS_90
from packwatch.health.figures.capacity_log import thinned
from packwatch.health.figures.pack_trace import PackTrace
from packwatch.health.memory.robust import middle_half
from packwatch.health.memory.rows import DAY_S
from packwatch.health.report import Estimate
from packwatch.methods.curves import Curves
from packwatch.methods.erl import is_excited, stretch_erls
from packwatch.methods.secm import coldness
from packwatch.telemetry.readings import Floats

# Long enough to average over routes and drivers, and short beside ageing.
MEMORY_S = 30 * DAY_S
TEMPERATURE_MEMORY = 24  # times `MEMORY_S`, to span two winters
# By then only a twentieth of the weight of the last window would be left.
VALID_FOR_S = 3 * MEMORY_S
# Outside these, resistance and the slope of the voltage curve change too fast to correct for.
SOC_RANGE, TEMPERATURE_RANGE_C = (0.2, 0.95), (-10.0, 55.0)
# A window counts in full from this many stretches; they share its temperature and its road.
FULL_WINDOW_STRETCHES = 10
# The regression has three terms.
MIN_WINDOWS = 3.0
# Prior standard deviations of log ERL: its level, its trend over MEMORY_S, and the error of the
# curves' activation temperature in kelvin. A slope over SOC is not fitted: SOC is read from the
# voltage by way of the ERL itself, which would make one up.
PRIOR_SD = np.array([1e3, 0.015, 500.0])
# Of log ERL between windows, so that a few which agree by chance claim no great precision.
LEAST_SCATTER = 0.03
_LEAST_COLD2 = 1e-11  # one window a third of a kelvin from the rest; less is rounding
_LARGEST_STEP_V = 1.0  # beyond this, a reading has dropped out


@dataclass(slots=True)
class FieldErl:
    # Weighted sums of products of (1, age, coldness, log ERL), as seen from `as_of_s`.
    sums: Floats = field(default_factory=lambda: np.zeros((4, 4)))
    as_of_s: float | None = None
    ohm: list[float] | None = None  # value, low, high
    # Rows of time, the usual coldness then, log ERL at that coldness and its standard error.
    # They are thinned as the log of capacities is.
    past: Floats = field(default_factory=lambda: np.empty((0, 4)))
    period_s: float = DAY_S

    def rise_since(self, time_s: Floats) -> tuple[Floats, Floats]:
        """How far log ERL has risen since these times, and the standard error. It must be known.

        Both ends are corrected by all that is known of temperature now.
        """
        terms, covariance = _solve(self.sums)
        _, cold, level, error = now = _row(self.as_of_s or 0.0, self.sums)
        times_s, *columns = np.vstack([self.past, now]).T
        cold_then, level_then, error_then = (np.interp(time_s, times_s, each) for each in columns)
        unseen = PRIOR_SD[1] * np.maximum(times_s[0] - time_s, 0) / MEMORY_S
        error2 = error**2 + error_then**2 + unseen**2 + covariance[2, 2] * (cold - cold_then) ** 2
        return level - level_then - terms[2] * (cold - cold_then), np.sqrt(error2)

    def estimate(self, now_s: float) -> Estimate | None:
        if not self.ohm or self.as_of_s is None or now_s - self.as_of_s > VALID_FOR_S:
            return None
        return Estimate(value=self.ohm[0], low=self.ohm[1], high=self.ohm[2])


def add_window(
    state: FieldErl, trace: PackTrace, curves: Curves, capacity_ah: float, cells_v: Floats
) -> FieldErl:
    """The state with this window's stretches in it. `cells_v` is the window's (frames, cells)."""
    coolest, warmest = TEMPERATURE_RANGE_C
    if trace.temp_c is None or not coolest <= trace.temp_c <= warmest:
        return state
    if not is_excited(trace.current_a, capacity_ah):
        return state
    found = stretch_erls(trace.time_s, trace.current_a, trace.voltage_v, capacity_ah)
    soc = curves.soc_at(found.voltage_v + found.erl_ohm * found.current_a)
    usable = (soc >= SOC_RANGE[0]) & (soc <= SOC_RANGE[1])
    count = int(usable.sum())
    if not count:
        return state
    soc, cold = soc[usable], coldness(trace.temp_c)
    ratios = (
        _typical_share(cells_v)
        * found.erl_ohm[usable]
        / np.interp(soc, curves.soc, curves.resistance_ratio)
    )
    log_erl = np.log(middle_half(ratios)).mean() - curves.activation_k * cold

    time_s = float(trace.time_s[-1])
    before_s = time_s if state.as_of_s is None else state.as_of_s
    now_s = max(time_s, before_s)
    age = (time_s - now_s) / MEMORY_S
    row = np.array([1, age, cold, log_erl])
    weight = min(count / FULL_WINDOW_STRETCHES, 1) * np.exp(age)
    sums = _aged(state.sums, (now_s - before_s) / MEMORY_S) + weight * np.outer(row, row)
    if sums[0, 0] < MIN_WINDOWS:
        return FieldErl(sums, now_s, None, state.past, state.period_s)
    terms, covariance = _solve(sums)
    ohm = np.exp(terms[0] + SIGMAS_90 * np.sqrt(covariance[0, 0]) * np.array([0, -1, 1])).tolist()
    past = np.vstack([state.past, _row(now_s, sums)])
    period_s, kept = thinned(past[:, 0], state.period_s)
    return FieldErl(sums, now_s, ohm, past[kept], period_s)


def _typical_share(cells_v: Floats) -> float:
    """The median cell's swings of voltage over the mean cell's, which one bad joint raises."""
    steps_v = np.diff(cells_v, axis=0)
    steps_v = steps_v[:, 2 * np.isfinite(steps_v).sum(axis=0) > len(steps_v)]
    steps_v = steps_v[(np.abs(steps_v) < _LARGEST_STEP_V).all(axis=1)]
    if steps_v.shape[1] < 3 or not steps_v.any():
        return 1.0
    mean_v = steps_v.mean(axis=1)
    return float(np.clip(np.median(mean_v @ steps_v) / max(mean_v @ mean_v, 1e-12), 0.2, 1.5))


def _aged(sums: Floats, elapsed: float) -> Floats:
    shift = np.eye(len(sums))
    shift[1, 0] = -elapsed
    aged: Floats = np.exp(-elapsed) * shift @ sums @ shift.T
    # The sums of coldness and log ERL about their level and trend hold all that ties the two.
    course = sums[:2, :2] + np.diag((LEAST_SCATTER / PRIOR_SD[:2]) ** 2)
    (cold2, both), _ = sums[2:, 2:] - sums[2:, :2] @ np.linalg.solve(course, sums[:2, 2:])
    if cold2 > _LEAST_COLD2:
        saved = np.exp(-elapsed / TEMPERATURE_MEMORY) - np.exp(-elapsed)
        aged[2:, 2:] += saved * np.outer([cold2, both], [cold2, both]) / cold2
    return aged


def _solve(sums: Floats) -> tuple[Floats, Floats]:
    """The terms, of which the first is log ERL now at 25 °C, and their covariance."""
    normal, target = sums[:-1, :-1], sums[:-1, -1]
    terms = np.linalg.solve(normal + np.diag((LEAST_SCATTER / PRIOR_SD) ** 2), target)
    scatter2 = max((sums[-1, -1] - terms @ target) / (sums[0, 0] - 1), LEAST_SCATTER**2)
    inverse = np.linalg.inv(normal + np.diag(scatter2 / PRIOR_SD**2))
    return inverse @ target, scatter2 * inverse


def _row(time_s: float, sums: Floats) -> Floats:
    terms, covariance = _solve(sums)
    usual = np.array([1, 0, sums[0, 2] / sums[0, 0]])
    return np.array([time_s, usual[2], usual @ terms, np.sqrt(usual @ covariance @ usual)])
