"""Fleets drawn from a seed: varied packs, some with planted faults."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle

import numpy as np

from packwatch.simulate.cell_types import SimulatedChemistry
from packwatch.simulate.spec import (
    DEFAULT_START_S,
    DutyName,
    Fault,
    FaultType,
    PackSpec,
    Replacement,
    SensorMode,
    Sensors,
)

RATED_CAPACITY_AH: dict[SimulatedChemistry, float] = {"nmc": 100.0, "lfp": 150.0}
RESISTANCE_OHM_AH: dict[SimulatedChemistry, float] = {"nmc": 0.12, "lfp": 0.09}
DUTY_SHARES: dict[DutyName, float] = {
    "depot": 0.4,
    "taxi": 0.2,
    "commuter": 0.25,
    "shallow": 0.1,
    "shuttle": 0.05,
}
INTERVAL_SHARES = {1.0: 0.03, 5.0: 0.1, 10.0: 0.47, 20.0: 0.1, 30.0: 0.3}
STEP_SHARES = {0.001: 0.85, 0.005: 0.1, 0.01: 0.05}
# The smallest size drawn, the smallest that a workshop would want to hear of, and the largest.
FAULT_SIZES: dict[FaultType, tuple[float, float, float]] = {
    "low_capacity": (0.04, 0.1, 0.25),
    "high_resistance": (0.15, 0.5, 1.5),
    "self_discharge": (0.002, 0.01, 0.025),
    "imbalance": (0.03, 0.08, 0.16),
    "sensor_fault": (0.01, 0.04, 0.12),
    "thermal_event": (3.0, 10.0, 80.0),
}
SENSOR_MODES: tuple[SensorMode, ...] = ("opposite", "dropout", "stuck")
MODULE_CELLS = 6
LASTING_TYPES = tuple(kind for kind in FAULT_SIZES if kind != "thermal_event")
REPAIR_AFTER_DAYS = 21


def draw_fleet(
    seed: int,
    packs: int,
    *,
    cell_count: int = 24,
    start_s: float = DEFAULT_START_S,
    chemistries: Sequence[SimulatedChemistry] = ("nmc", "lfp"),
) -> list[PackSpec]:
    """Sound packs, of each chemistry by turns. A larger fleet begins with the same packs."""
    turns = zip(range(packs), cycle(chemistries))
    return [_draw_pack(seed, index, chemistry, cell_count, start_s) for index, chemistry in turns]


def _draw_pack(
    seed: int, index: int, chemistry: SimulatedChemistry, cell_count: int, start_s: float
) -> PackSpec:
    rng = np.random.default_rng([seed, index])
    duty = list(DUTY_SHARES)[rng.choice(len(DUTY_SHARES), p=list(DUTY_SHARES.values()))]
    return PackSpec(
        pack_id=f"{chemistry}-{index + 1:03}",
        seed=int(rng.integers(2**63)),
        chemistry=chemistry,
        cell_count=cell_count,
        probe_count=max(cell_count // MODULE_CELLS, 1),
        rated_capacity_ah=RATED_CAPACITY_AH[chemistry],
        resistance_ohm_ah=RESISTANCE_OHM_AH[chemistry] * rng.lognormal(0, 0.03),
        soh=rng.uniform(0.85, 1.0),
        fade_per_year=rng.uniform(0.015, 0.05),
        resistance_growth=2.5 * rng.lognormal(0, 0.12),
        capacity_scatter=rng.uniform(0.004, 0.012),
        resistance_scatter=rng.uniform(0.015, 0.05),
        soc_scatter=rng.uniform(0.002, 0.009),
        bleed_a=rng.uniform(0.03, 0.12) if rng.random() < 0.8 else 0.0,
        duty=duty,
        start_s=start_s,
        mean_temperature_c=rng.uniform(13, 26),
        season_swing_c=rng.uniform(3, 11),
        gradient_c=rng.uniform(0.5, 4),
        sensors=_draw_sensors(rng, RATED_CAPACITY_AH[chemistry], duty),
    )


def _draw_sensors(rng: np.random.Generator, rated_ah: float, duty: DutyName) -> Sensors:
    interval_s = float(rng.choice(list(INTERVAL_SHARES), p=list(INTERVAL_SHARES.values())))
    return Sensors(
        interval_s=30.0 if duty == "shuttle" else interval_s,
        has_current=rng.random() >= 0.06,
        current_gain=rng.normal(1, 0.005),
        current_offset_a=rng.normal(0, 0.0015 * rated_ah),
        voltage_noise_v=rng.uniform(0.0004, 0.0015),
        channel_offset_v=rng.uniform(0.0004, 0.0015),
        voltage_lag_s=rng.uniform(0.5, 15) if rng.random() < 0.5 else 0.0,
        scan_s=rng.uniform(0.05, 1) if rng.random() < 0.4 else 0.0,
        soc_error=rng.uniform(0.02, 0.12),
        unlogged_share=rng.uniform(0.02, 0.2) if rng.random() < 0.4 else 0.0,
        glitches_per_day=rng.uniform(0, 1),
        soc_window=rng.uniform(0.94, 1.0),
        soc_counts_rating=rng.random() < 0.25,
        voltage_step_v=float(rng.choice(list(STEP_SHARES), p=list(STEP_SHARES.values()))),
    )


def draw_fault(
    rng: np.random.Generator, type: FaultType, cell: int, day: int, *, subtle: bool = False
) -> Fault:
    """A fault of a size worth a repair or, if `subtle`, of a size below that."""
    smallest, plain, largest = np.log(FAULT_SIZES[type])
    size = float(np.exp(rng.uniform(smallest, plain) if subtle else rng.uniform(plain, largest)))
    if type == "sensor_fault" and not subtle:
        mode = SENSOR_MODES[rng.integers(len(SENSOR_MODES))]
        return Fault(type, cell, day, size if mode == "opposite" else 0.0, mode)
    return Fault(type, cell, day, size)


def with_fault(spec: PackSpec, fault: Fault) -> PackSpec:
    """The pack with one more fault, and the replacement that ends it three weeks later."""
    repair = Replacement(fault.day + REPAIR_AFTER_DAYS, (fault.cell,))
    return replace(spec, faults=(*spec.faults, fault), replacements=(*spec.replacements, repair))


def plant_faults(
    specs: Sequence[PackSpec], share: float, types: Sequence[FaultType], days: int
) -> list[PackSpec]:
    """Give the first `share` of the packs one fault each, in the second quarter of `days`."""
    planted = list(specs)
    for index, kind in zip(range(math.ceil(share * len(specs))), cycle(types)):
        spec = specs[index]
        rng = np.random.default_rng([spec.seed, 1])
        cell, day = rng.integers([1, days // 4], [spec.cell_count, days // 2 + 1]).tolist()
        planted[index] = with_fault(spec, draw_fault(rng, kind, cell, day))
    return planted
