"""What a pack remembers of its own ageing, and how each window adds to it."""

from dataclasses import dataclass, field, replace

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.estimates import CellEstimates, Measurement
from packwatch.health.figures.capacity_log import CapacityLog, log_capacity
from packwatch.health.figures.circuit_filter import CircuitFilter, filter_window
from packwatch.health.figures.field_erl import FieldErl, add_window
from packwatch.health.figures.pack_trace import pack_trace
from packwatch.health.figures.reference_discharge import ReferenceDischarge, find_discharge
from packwatch.telemetry.readings import Floats, Readings

# If the capacity changes by this factor, what was learnt in terms of the old one is void.
MOST_CAPACITY_CHANGE = 1.5


@dataclass(slots=True)
class Ageing:
    newest_s: float = 0.0
    capacity_ah: float | None = None  # the last that turned amperes into C-rates
    capacity: CapacityLog = field(default_factory=CapacityLog)
    field_erl: FieldErl = field(default_factory=FieldErl)
    circuit: CircuitFilter = field(default_factory=CircuitFilter)
    reference: ReferenceDischarge = field(default_factory=ReferenceDischarge)


def age(ageing: Ageing, window: Readings, measurement: Measurement) -> Ageing:
    """The state after one more window, which may be older than those before it."""
    newest_s, estimates = max(float(window.time_s[-1]), ageing.newest_s), measurement.estimates
    capacity = log_capacity(ageing.capacity, newest_s, estimates)
    aged = replace(ageing, newest_s=newest_s, capacity=capacity)
    if (capacity_ah := working_capacity_ah(measurement)) is None:
        return aged
    before_ah, aged.capacity_ah = ageing.capacity_ah or capacity_ah, capacity_ah
    if max(before_ah / capacity_ah, capacity_ah / before_ah) > MOST_CAPACITY_CHANGE:
        aged.field_erl, aged.circuit = FieldErl(), CircuitFilter()
    return track(aged, window, measurement.model, measurement.current_sign, estimates)


def track(
    ageing: Ageing,
    window: Readings,
    model: CellModel,
    current_sign: float,
    estimates: CellEstimates | None = None,
) -> Ageing:
    """All that `age` does while the estimates stay as they were."""
    aged = replace(ageing, newest_s=max(float(window.time_s[-1]), ageing.newest_s))
    if (capacity_ah := ageing.capacity_ah) is None:
        return aged
    if (trace := pack_trace(window, current_sign, model.profile.series_cells)) is None:
        return aged
    aged.field_erl = add_window(aged.field_erl, trace, model.curves, capacity_ah, window.cells_v)
    aged.circuit = filter_window(aged.circuit, trace, model, estimates, capacity_ah)
    if model.profile.soh is not None and model.rated_capacity_ah is not None:
        aged.reference = find_discharge(
            ageing.reference, trace, model.profile.soh, model.rated_capacity_ah
        )
    return aged


def working_capacity_ah(measurement: Measurement) -> float | None:
    """The measured capacity, or else the rated one."""
    measured = measurement.estimates.mean_capacity_ah
    return measured[0] if measured else measurement.model.rated_capacity_ah


def soh_trend(ageing: Ageing, model: CellModel) -> tuple[Floats, Floats, Floats, Floats]:
    """Times, and the measured SOH at each with its interval; empty without a rated capacity."""
    if model.rated_capacity_ah is None:
        return np.empty(0), np.empty(0), np.empty(0), np.empty(0)
    value, low, high = ageing.capacity.mean_ah.T / model.rated_capacity_ah
    return ageing.capacity.time_s, value, low, high
