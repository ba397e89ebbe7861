"""How a pack's cells differ, age, fail and are replaced from one day to the next."""

from dataclasses import replace

import numpy as np

from packwatch.simulate.cells import Cells
from packwatch.simulate.spec import DAY_S, PackSpec
from packwatch.telemetry.readings import Floats

FADE_SCATTER = 0.06  # between the cells of a pack, as a share of the fade
FADE_WANDER = 2e-5  # a day's random step in a cell's share of capacity lost
LEAK_PER_DAY, LEAK_SCATTER = 4e-4, 0.06  # sound cells lose about 1.2% a month
WARP_SCATTER = 0.002
WARP_PER_FADE = -0.04  # lost lithium slides one electrode's curve along the other's
COOLING_C_PER_W_AH = 150.0  # a 100 Ah cell settles 1.5 °C warmer for each watt
REPLACEMENT_SOC_MISMATCH = 0.01
BALANCE_ABOVE_V = 0.012
BALANCE_ABOVE_SOC = 0.6


class Population:
    """The slow state of a pack's cells."""

    def __init__(self, spec: PackSpec, rng: np.random.Generator) -> None:
        self._spec, self._rng = spec, rng
        count = spec.cell_count
        self._quality = rng.standard_normal((4, count))
        self._inside = np.sin(np.pi * (np.arange(count) + 0.5) / count)
        # The warm middle of a pack ages fastest.
        self._pace = 1 + FADE_SCATTER * rng.standard_normal(count)
        self._pace += 0.02 * spec.gradient_c * (self._inside - self._inside.mean())
        self._fade = (1 - spec.soh) * self._pace
        self._bleeding = np.zeros(count, np.bool_)
        self.soc: Floats = 0.7 + spec.soc_scatter * rng.standard_normal(count)

    def begin(self, day: int) -> Cells:
        """Age the cells by a day, fit any new ones, and give them that day's faults."""
        spec = self._spec
        self._fade += spec.fade_per_year / 365 * self._pace
        self._fade += FADE_WANDER * self._rng.standard_normal(spec.cell_count)
        for replacement in spec.replacements:
            if replacement.day == day:
                self._fit_new([cell - 1 for cell in replacement.cells])
        return self._with_faults(self._sound_cells(day), day)

    def choose_bleeding(self, soc_after_charge: Floats) -> None:
        """Like a BMS, bleed during the next charges the cells that ended this one highest."""
        volts = self._spec.cell_type.ocv_v(soc_after_charge)
        high = volts > volts.min() + BALANCE_ABOVE_V
        self._bleeding = high & (soc_after_charge.max() > BALANCE_ABOVE_SOC)

    def _fit_new(self, slots: list[int]) -> None:
        self._quality[:, slots] = self._rng.standard_normal((4, len(slots)))
        self._fade[slots] = 0.0
        self._bleeding[slots] = False
        matched = np.median(self.soc) + REPLACEMENT_SOC_MISMATCH * self._rng.standard_normal()
        self.soc[slots] = min(matched, self.soc.max())

    def _sound_cells(self, day: int) -> Cells:
        spec = self._spec
        size, joint, leak, warp = self._quality
        rated_ah = spec.rated_capacity_ah
        # Small cells tend to be resistive ones, with a correlation of -0.5.
        scatter = np.exp(spec.resistance_scatter * (0.87 * joint - 0.5 * size))
        resistance_ohm = spec.resistance_ohm_ah / rated_ah * scatter
        resistance_ohm *= 1 + spec.resistance_growth * self._fade
        return Cells(
            type=spec.cell_type,
            start_s=spec.start_s + day * DAY_S,
            start_soc=self.soc.copy(),
            capacity_ah=rated_ah * (1 + spec.capacity_scatter * size) * (1 - self._fade),
            resistance_ohm=resistance_ohm,
            contact_ohm=np.zeros(spec.cell_count),
            leak_a=rated_ah * LEAK_PER_DAY / 24 * np.exp(LEAK_SCATTER * leak),
            bleed_a=np.where(self._bleeding, spec.bleed_a, 0.0),
            curve_warp=WARP_SCATTER * warp + WARP_PER_FADE * self._fade,
            warmth_c=spec.gradient_c * self._inside,
            heating_c_per_a2=(
                resistance_ohm * COOLING_C_PER_W_AH / rated_ah * (0.75 + 0.4 * self._inside)
            ),
        )

    def _with_faults(self, sound: Cells, day: int) -> Cells:
        lost, added, leaked, dropped = np.zeros((4, self._spec.cell_count))
        sizes = {"low_capacity": lost, "high_resistance": added, "self_discharge": leaked}
        for fault in self._spec.faults_on(day):
            if fault.type in sizes:
                sizes[fault.type][fault.cell - 1] += fault.size
            elif fault.type == "imbalance" and fault.day == day:
                dropped[fault.cell - 1] += fault.size
        return replace(
            sound,
            start_soc=np.maximum(sound.start_soc - dropped, 0.0),
            capacity_ah=sound.capacity_ah * (1 - lost),
            contact_ohm=added * sound.pulse_resistance_ohm() if added.any() else added,
            leak_a=sound.leak_a + leaked * sound.capacity_ah / 24,
        )
