"""What a simulated pack is: its cells, its work, its instruments and what goes wrong with it."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from packwatch.simulate.cell_types import CellType, SimulatedChemistry, cell_type
from packwatch.telemetry.profile import OcvTable, Profile

DAY_S = 86_400.0
DEFAULT_START_S = 1_735_707_600.0  # 2025-01-01 05:00 UTC

DutyName = Literal["depot", "taxi", "commuter", "shallow", "shuttle"]
FaultType = Literal[
    "low_capacity",
    "high_resistance",
    "self_discharge",
    "imbalance",
    "sensor_fault",
    "thermal_event",
]
SensorMode = Literal["opposite", "dropout", "stuck"]


@dataclass(frozen=True, slots=True)
class Fault:
    """A fault of one cell, numbered from 1, from a day of the simulation, counted from 0.

    `size` is, by type: the share of capacity lost; the share of resistance added; the share of
    capacity leaked a day; the share of charge lost at once; the volts by which this cell reads
    high and the next low (`opposite` only); the nearest probe's rise in °C a minute.
    """

    type: FaultType
    cell: int
    day: int
    size: float = 0.0
    mode: SensorMode = "opposite"

    @property
    def cells(self) -> tuple[int, ...]:
        """The cells whose readings it changes."""
        shared_wire = self.type == "sensor_fault" and self.mode == "opposite"
        return (self.cell, self.cell + 1) if shared_wire else (self.cell,)


@dataclass(frozen=True, slots=True)
class Replacement:
    """New cells with new sense wires, roughly matched in charge, fitted before a day's work."""

    day: int
    cells: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Sensors:
    """The BMS and its gateway. The defaults are good instruments, though not perfect ones."""

    interval_s: float = 10.0
    has_current: bool = True
    current_gain: float = 1.0
    current_offset_a: float = 0.0
    voltage_noise_v: float = 0.0007
    channel_offset_v: float = 0.0008  # standard deviation over the channels
    voltage_lag_s: float = 0.0  # how much older the voltages are than the current
    scan_s: float = 0.0  # from reading the first cell to reading the last
    soc_error: float = 0.05  # how far the BMS's own SOC wanders
    soc_window: float = 0.97  # the share of the cells' charge that its 0 to 100% spans
    soc_counts_rating: bool = False  # whether it counts down from full against the rating instead
    voltage_step_v: float = 0.001
    unlogged_share: float = 0.0  # of trips
    glitches_per_day: float = 0.0
    awake_from_s: float = math.inf  # from this time on, a parked vehicle reports too


@dataclass(frozen=True, slots=True)
class PackSpec:
    """Everything that decides a pack's telemetry: equal specs give equal frames."""

    pack_id: str = "sim-001"
    seed: int = 0
    chemistry: SimulatedChemistry = "nmc"
    make: int = 0  # draws the cells' voltage curve
    cell_count: int = 24
    probe_count: int = 4
    rated_capacity_ah: float = 100.0
    resistance_ohm_ah: float = 0.12  # about a new cell's resistance times its capacity
    soh: float = 0.95  # on day 0
    fade_per_year: float = 0.03
    resistance_growth: float = 2.0  # share of resistance gained per share of capacity lost
    capacity_scatter: float = 0.008
    resistance_scatter: float = 0.03
    soc_scatter: float = 0.006
    bleed_a: float = 0.06  # passive balancing; 0 for none
    duty: DutyName = "depot"
    start_s: float = DEFAULT_START_S  # each simulated day begins at this hour, before work
    mean_temperature_c: float = 20.0
    season_swing_c: float = 8.0
    gradient_c: float = 2.0  # from the pack's ends to its middle, at rest
    sensors: Sensors = Sensors()
    faults: tuple[Fault, ...] = ()
    replacements: tuple[Replacement, ...] = ()

    def __post_init__(self) -> None:
        events: list[Fault | Replacement] = [*self.faults, *self.replacements]
        if any(not 1 <= cell <= self.cell_count for event in events for cell in event.cells):
            raise ValueError(f"a fault or replacement lies outside cells 1 to {self.cell_count}")

    @property
    def cell_type(self) -> CellType:
        return cell_type(self.chemistry, self.make)

    def with_sensors(self, **changes: Any) -> Self:
        return replace(self, sensors=replace(self.sensors, **changes))

    def repair_day(self, fault: Fault) -> float:
        """The day on which a fault's cell is replaced; infinite if it never is."""
        days = [r.day for r in self.replacements if fault.cell in r.cells and r.day > fault.day]
        return min(days, default=math.inf)

    def faults_on(self, day: int) -> list[Fault]:
        return [fault for fault in self.faults if fault.day <= day < self.repair_day(fault)]

    def two_line_profile(self) -> Profile:
        """What a fleet knows of its packs."""
        return Profile(chemistry=self.chemistry, rated_capacity_ah=self.rated_capacity_ah)

    def profile(self, *, with_ocv: bool = True) -> Profile:
        """What the data sheet says: the rating, the limits and a new cell's voltage curve."""
        cell_type = self.cell_type
        soc = np.r_[0:10:1, 10:95:2.5, 95:100.1:0.5] / 100
        ocv = OcvTable(soc=soc.tolist(), voltage_v=cell_type.ocv_v(soc).round(4).tolist())
        return Profile(
            chemistry=self.chemistry,
            rated_capacity_ah=self.rated_capacity_ah,
            voltage_min_v=cell_type.voltage_min_v,
            voltage_max_v=cell_type.voltage_max_v,
            ocv=ocv if with_ocv else None,
        )


def day_start_s(time_s: float) -> float:
    """The last 05:00 UTC, the hour at which a simulated day begins by default."""
    return time_s - (time_s - DEFAULT_START_S) % DAY_S
