"""What the BMS reports of a day: sampled, late, noisy, rounded, and now and then nonsense."""

import numpy as np

from packwatch.simulate.cells import Cells
from packwatch.simulate.climate import Climate
from packwatch.simulate.load import Load
from packwatch.simulate.spec import DAY_S, PackSpec
from packwatch.telemetry.readings import Floats, Readings

DROPPED_SHARE = 0.01
CURRENT_NOISE_C_RATE = 0.0015
OFFSET_DRIFT_PER_C = 0.02  # the current sensor's offset grows by this share for each °C
PROBE_OFFSET_C = 0.4
SOC_WANDER_DAYS = 23.0


class Bms:
    def __init__(self, spec: PackSpec, climate: Climate, rng: np.random.Generator) -> None:
        self._spec, self._climate, self._rng = spec, climate, rng
        self._channel_offset_v = rng.normal(0, spec.sensors.channel_offset_v, spec.cell_count)
        self._probe_offset_c = rng.normal(0, PROBE_OFFSET_C, spec.probe_count)
        self._soc_phase = rng.uniform(0, 2 * np.pi)
        places = (np.arange(spec.probe_count) + 0.5) / max(spec.probe_count, 1)
        self._probed_cells = (places * spec.cell_count).astype(np.intp)

    def read(self, cells: Cells, load: Load, awake_s: list[tuple[float, float]]) -> Readings:
        sensors, rng = self._spec.sensors, self._rng
        time_s = self._frame_times(cells.start_s, awake_s)
        seen = load.at(time_s - sensors.voltage_lag_s - sensors.scan_s / 2)
        ambient_c = self._climate.ambient_c(time_s)
        temperature_c = cells.temperature_c(seen, ambient_c)
        scanned_a = seen.current_a[:, None]
        if sensors.scan_s:
            turn_s = sensors.scan_s * np.linspace(-0.5, 0.5, self._spec.cell_count)
            scanned_a = np.interp(seen.time_s[:, None] + turn_s, load.time_s, load.current_a)
        cells_v = cells.voltage_v(seen, temperature_c, scanned_a) + self._channel_offset_v
        cells_v += sensors.voltage_noise_v * rng.standard_normal(cells_v.shape, np.float32)
        return Readings(
            time_s,
            self._current_a(np.interp(time_s, load.time_s, load.current_a), ambient_c),
            self._soc_percent(time_s, cells.soc(seen).mean(axis=1), cells),
            ((cells_v / sensors.voltage_step_v).round() * sensors.voltage_step_v).round(3),
            (temperature_c[:, self._probed_cells] + self._probe_offset_c).round(),
        )

    def glitch(self, readings: Readings) -> None:
        """Spoil lone readings in place, in the ways that real logs show."""
        rng, cells_v, temps_c = self._rng, readings.cells_v, readings.temps_c
        for _ in range(rng.poisson(self._spec.sensors.glitches_per_day) if len(readings) else 0):
            frame, cell, kind = rng.integers([len(readings), cells_v.shape[1], 4])
            if kind == 0:
                cells_v[frame, cell] = rng.choice([0.0, 65.535, np.nan])
            elif kind == 1:
                cells_v[frame, cell] = round(cells_v[frame, cell] + rng.uniform(-0.8, 0.8), 3)
            elif kind == 2:
                cells_v[frame] = 0.0
            elif temps_c.size:
                temps_c[frame, cell % temps_c.shape[1]] = rng.choice([-40.0, 87.0, 255.0])

    def _frame_times(self, start_s: float, awake_s: list[tuple[float, float]]) -> Floats:
        sensors = self._spec.sensors
        ticks_s = np.arange(*np.ceil(np.r_[start_s, start_s + DAY_S] / sensors.interval_s))
        ticks_s = (ticks_s * sensors.interval_s).round(3)
        awake = ticks_s >= sensors.awake_from_s
        for first, last in np.searchsorted(ticks_s, np.reshape(awake_s, (-1, 2))):
            awake[first:last] = True
        time_s: Floats = ticks_s[awake]
        return time_s[self._rng.random(len(time_s)) >= DROPPED_SHARE]

    def _current_a(self, true_a: Floats, ambient_c: Floats) -> Floats:
        sensors = self._spec.sensors
        if not sensors.has_current:
            return np.full_like(true_a, np.nan)
        offset_a = sensors.current_offset_a * (1 + OFFSET_DRIFT_PER_C * (ambient_c - 20))
        noise_a = CURRENT_NOISE_C_RATE * self._spec.rated_capacity_ah
        read_a = sensors.current_gain * true_a + self._rng.normal(offset_a, noise_a)
        return read_a.round(1) + 0.0

    def _soc_percent(self, time_s: Floats, soc: Floats, cells: Cells) -> Floats:
        """The dashboard figure: stretched over the usable range, and adrift."""
        drift = np.sin(2 * np.pi * time_s / (SOC_WANDER_DAYS * DAY_S) + self._soc_phase)
        sensors = self._spec.sensors
        shown = (soc - 0.6 * (1 - sensors.soc_window)) / sensors.soc_window
        if sensors.soc_counts_rating:
            counted_ah = sensors.current_gain * (1 - soc) * cells.capacity_ah.mean()
            shown = 1 - counted_ah / self._spec.rated_capacity_ah
        shown += sensors.soc_error * drift
        percent: Floats = (100 * np.clip(shown, 0, 1)).round()
        return percent
