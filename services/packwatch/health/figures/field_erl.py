"""The field ERL: every well-excited 120 s of driving, brought to 25 °C and half charge.

The profile's curves do most of that. What they miss of temperature, and the trend of ageing, is
fitted from the pack's own windows by a regression whose sums fade with age, so its state is one
small matrix and the order of the windows does not matter.
"""

from dataclasses import dataclass, field

import numpy as np

from packwatch.health.figures.pack_trace import PackTrace
from packwatch.health.report import Estimate
from packwatch.methods.curves import Curves
from packwatch.methods.erl import is_excited, stretch_erls
from packwatch.methods.secm import coldness
from packwatch.telemetry.readings import Floats

Z_90 = 1.645
MEMORY_S = 30 * 86400.0
VALID_FOR_S = 3 * MEMORY_S
# Outside these, resistance and the slope of the voltage curve change too fast to correct for.
SOC_RANGE = (0.2, 0.95)
TEMPERATURE_RANGE_C = (-10.0, 55.0)
# A window counts in full from this many stretches; they share its temperature and its road.
FULL_WINDOW_STRETCHES = 10
MIN_WINDOWS = 3.0
# Prior standard deviations of log ERL: its level, its trend over MEMORY_S, and the error of the
# curves' activation temperature in kelvin. A slope over SOC is not fitted: SOC is read from the
# voltage by way of the ERL itself, which would make one up.
PRIOR_SD = np.array([1e3, 0.015, 500.0])
LEAST_SCATTER = 0.03
_TERMS = len(PRIOR_SD)


@dataclass(slots=True)
class FieldErl:
    # Weighted sums of products of (1, age, coldness, log ERL), as seen from `as_of_s`.
    sums: Floats = field(default_factory=lambda: np.zeros((_TERMS + 1, _TERMS + 1)))
    as_of_s: float | None = None
    ohm: list[float] | None = None  # value, low, high

    def estimate(self, now_s: float) -> Estimate | None:
        if not self.ohm or self.as_of_s is None or now_s - self.as_of_s > VALID_FOR_S:
            return None
        return Estimate(value=self.ohm[0], low=self.ohm[1], high=self.ohm[2])


def add_window(state: FieldErl, trace: PackTrace, curves: Curves, capacity_ah: float) -> FieldErl:
    """The state with this window's stretches in it."""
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
    ratios = found.erl_ohm[usable] / np.interp(soc, curves.soc, curves.resistance_ratio)
    quarter = count // 4
    log_erl = np.log(np.sort(ratios)[quarter : count - quarter]).mean() - curves.activation_k * cold

    time_s = float(trace.time_s[-1])
    before_s = time_s if state.as_of_s is None else state.as_of_s
    now_s = max(time_s, before_s)
    age = (time_s - now_s) / MEMORY_S
    row = np.array([1, age, cold, log_erl])
    weight = min(count / FULL_WINDOW_STRETCHES, 1) * np.exp(age)
    sums = _aged(state.sums, (now_s - before_s) / MEMORY_S) + weight * np.outer(row, row)
    return FieldErl(sums, now_s, _level(sums))


def _aged(sums: Floats, elapsed: float) -> Floats:
    shift = np.eye(len(sums))
    shift[1, 0] = -elapsed
    return np.asarray(np.exp(-elapsed) * shift @ sums @ shift.T)


def _level(sums: Floats) -> list[float] | None:
    """Log ERL now, at 25 °C and half charge, as ohms with an interval."""
    windows = sums[0, 0]
    if windows < MIN_WINDOWS:
        return None
    normal, target = sums[:-1, :-1], sums[:-1, -1]
    inverse = np.linalg.inv(normal + np.diag((LEAST_SCATTER / PRIOR_SD) ** 2))
    terms = inverse @ target
    scatter2 = max((sums[-1, -1] - terms @ target) / (windows - 1), LEAST_SCATTER**2)
    inverse = np.linalg.inv(normal + np.diag(scatter2 / PRIOR_SD**2))
    level, margin = inverse[0] @ target, Z_90 * np.sqrt(scatter2 * inverse[0, 0])
    return [float(np.exp(level + side * margin)) for side in (0, -1, 1)]
