"""SOH by the profile's lab calibration, whenever a pack is discharged as the lab's cells were.

That is a discharge from rest after a full charge, at the lab's rate and temperature: a workshop
test, or a regular duty that resembles it.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from packwatch.health.figures.pack_trace import PackTrace
from packwatch.methods.box_cox import REACH, BoxCox
from packwatch.methods.erl import LOADED_C, SPAN_S, onset_erl, onset_load
from packwatch.methods.window_soh import STEADY_SHARE, WINDOW_SHARE, WindowModel, window_shape
from packwatch.telemetry.calibration import SohTable
from packwatch.telemetry.readings import Floats

# Resistance depends on rate and temperature, so the lab's regression holds only near its own.
LIKE_RATE_SHARE, LIKE_TEMPERATURE_C = 0.15, 5.0
# A longer gap between frames could hide a change of load, and so ends the discharge.
LONGEST_STEP_S = 60.0
# After its first two minutes, a discharge under way is kept at this many samples in all.
KEPT_SAMPLES = 80
# A reading is not aged, so it is dropped before the pack can have faded far from it.
VALID_FOR_S = 90 * 86400.0


@dataclass(slots=True)
class Reading:
    time_s: float
    soh: float


@dataclass(slots=True)
class ReferenceDischarge:
    # Rows of time, current and voltage: the discharge under way, or else only the last frame.
    samples: Floats = field(default_factory=lambda: np.empty((3, 0)))
    erl: Reading | None = None
    window: Reading | None = None


def find_discharge(
    state: ReferenceDischarge, trace: PackTrace, lab: SohTable, rated_ah: float
) -> ReferenceDischarge:
    """The state after this window, with new readings if it completed such a discharge."""
    if (fresh := trace.after(state.samples[0, -1] if state.samples.size else None)) is None:
        return state
    joined = np.hstack([state.samples, [fresh.time_s, fresh.current_a, fresh.voltage_v]])
    state = replace(state, samples=joined[:, -1:])
    if lab.temp_c is not None and (
        fresh.temp_c is None or abs(fresh.temp_c - lab.temp_c) > LIKE_TEMPERATURE_C
    ):
        return state
    if (found := _last_discharge(joined, lab, rated_ah)) is None:
        return state
    samples, unbroken = found
    time_s, current_a, _ = samples
    elapsed_s, window_s = time_s[-1] - time_s[1], WINDOW_SHARE * 3600 / lab.rate_c
    if elapsed_s >= SPAN_S:
        if not _is_like(lab, *onset_load(time_s, current_a, rated_ah)):
            return state
        state.erl = _by_erl(samples, lab, rated_ah) or state.erl
        state.window = _by_window(samples, lab, rated_ah) or state.window
    if unbroken and elapsed_s < window_s / (1 - LIKE_RATE_SHARE - STEADY_SHARE) + SPAN_S:
        state.samples = _thinned(samples, window_s / KEPT_SAMPLES)
    return state


def _last_discharge(joined: Floats, lab: SohTable, rated_ah: float) -> tuple[Floats, bool] | None:
    """The newest discharge from full, from its last frame at rest; and whether it goes on."""
    time_s, current_a, voltage_v = joined
    full = (np.abs(current_a) <= LOADED_C * rated_ah) & (voltage_v >= lab.full_v)
    starts = np.flatnonzero(full[:-1] & (current_a[1:] > LOADED_C * rated_ah))
    if not len(starts):
        return None
    samples = joined[:, starts[-1] :]
    longest_s = max(LONGEST_STEP_S, 2 * WINDOW_SHARE * 3600 / lab.rate_c / KEPT_SAMPLES)
    breaks = np.flatnonzero(np.diff(time_s[starts[-1] :]) > longest_s)
    if not len(breaks):
        return samples, True
    return (samples[:, : breaks[0] + 1], False) if breaks[0] else None


def _is_like(lab: SohTable, rate_c: float, swing_c: float) -> bool:
    return max(abs(rate_c - lab.rate_c), abs(swing_c - lab.swing_c)) <= LIKE_RATE_SHARE * lab.rate_c


def _by_erl(samples: Floats, lab: SohTable, rated_ah: float) -> Reading | None:
    time_s, current_a, voltage_v = samples
    if lab.erl is None or (erl_ohm := onset_erl(time_s, current_a, voltage_v, rated_ah)) is None:
        return None
    regression = BoxCox(**lab.erl.model_dump(exclude={"rmse"}))
    soh = float(regression.predict(np.array(erl_ohm * rated_ah)))
    return Reading(float(time_s[0]), soh) if np.isfinite(soh) else None


def _by_window(samples: Floats, lab: SohTable, rated_ah: float) -> Reading | None:
    if (table := lab.window) is None:
        return None
    time_s, current_a, voltage_v = samples
    shape_v = window_shape(time_s, current_a, voltage_v, rated_ah, len(table.weights))
    if shape_v is None:
        return None
    soh = float(WindowModel(table.intercept, np.array(table.weights)).predict(shape_v))
    reach = REACH * (table.soh_max - table.soh_min)
    within = table.soh_min - reach <= soh <= table.soh_max + reach
    return Reading(float(time_s[0]), soh) if within else None


def _thinned(samples: Floats, period_s: float) -> Floats:
    elapsed_s = samples[0] - samples[0, 1]
    slot = np.where(elapsed_s <= SPAN_S + 1, elapsed_s // 1, SPAN_S + 2 + elapsed_s // period_s)
    kept = np.diff(slot, prepend=-np.inf) > 0
    kept[[1, -1]] = True
    return samples[:, kept]
