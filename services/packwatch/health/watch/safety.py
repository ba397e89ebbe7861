"""What one frame can show: limits crossed, a dead channel, a thermal event."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from packwatch.health.alert import AlertType, Evidence, Severity
from packwatch.methods.builtin_curves import builtin_curves
from packwatch.telemetry.profile import Profile
from packwatch.telemetry.readings import ZERO_V, Floats

# With no chemistry, only what is wrong for every one of them is a breach.
ANY_CHEMISTRY_V = (2.0, 4.3)
# A pack whose centre is above this is not low-lying LFP, so the usual floor applies after all.
CHARGED_V, CHARGED_FLOOR_V = 3.5, 2.5


class SafetyLimits(BaseModel):
    """The configuration's `[safety]` table. A profile's own limits come first."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    voltage_tolerance_v: float = Field(0.015, ge=0, description="Chargers stop at the limit.")
    voltage_critical_v: float = Field(0.08, gt=0, description="This far past a limit is critical.")
    temperature_max_c: float = 60.0
    temperature_critical_c: float = Field(5.0, gt=0, description="The same, for temperature.")
    runaway_c: float = Field(80.0, description="A probe this hot, and alone in it, is an event.")
    hot_spot_c: float = Field(12.0, gt=0, description="A probe's lead over the others to matter.")
    runaway_rate_c_per_s: float = Field(0.15, gt=0, description="For a hot spot that climbs.")
    collapse_v: float = Field(0.5, gt=0, description="A cell's sudden fall below the pack.")
    idle_current_a: float = Field(3.0, ge=0, description="Too little to pull a cell down.")
    clear_after_s: float = Field(300.0, gt=0, description="Back within limits for this long.")
    thermal_clear_after_s: float = Field(3600.0, gt=0, description="The same, for an event.")
    sensor_clear_after_s: float = Field(3600.0, gt=0, description="And for a loose sense wire.")


class Bounds(NamedTuple):
    """One pack's limits."""

    min_v: float
    max_v: float
    max_c: float

    @classmethod
    def of(cls, profile: Profile, limits: SafetyLimits) -> "Bounds":
        min_v, max_v = ANY_CHEMISTRY_V
        if profile.chemistry is not None:
            curves = builtin_curves(profile.chemistry)
            min_v, max_v = curves.voltage_min_v, curves.voltage_max_v
        max_c = profile.temperature_max_c
        return cls(
            profile.voltage_min_v or min_v,
            profile.voltage_max_v or max_v,
            limits.temperature_max_c if max_c is None else max_c,
        )


@dataclass(frozen=True, slots=True)
class Sample:
    """One frame. `cells_v` is NaN for missing readings and unused slots."""

    time_s: float
    current_a: float
    cells_v: Floats
    temps_c: Floats

    @property
    def measured_v(self) -> Floats:
        return np.where(self.cells_v < ZERO_V, np.nan, self.cells_v)


@dataclass(frozen=True, slots=True)
class Breach:
    type: AlertType
    severity: Severity
    cells: tuple[int, ...]
    evidence: Evidence


def centre(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if known.size else np.nan


def numbered(chosen: NDArray[np.bool_], weight: Floats) -> tuple[int, ...]:
    """The chosen cells, numbered from 1, the weightiest first."""
    index = np.flatnonzero(chosen)
    return tuple((index[np.argsort(-weight[index], kind="stable")] + 1).tolist())


def limit_breaches(
    sample: Sample, misread_v: Floats, bounds: Bounds, limits: SafetyLimits, firing: frozenset[str]
) -> list[Breach]:
    """Limits crossed, and channels at zero. A `firing` type holds until it is well back inside.

    A cell that is known to read `misread_v` too high, or too low, is allowed that much more.
    """
    breaches = []
    cells_v = sample.measured_v
    min_v = bounds.min_v
    if min_v == ANY_CHEMISTRY_V[0] and centre(cells_v) > CHARGED_V:
        min_v = CHARGED_FLOOR_V
    sides: tuple[tuple[AlertType, float, Floats], ...] = (
        ("cell_overvoltage", bounds.max_v, cells_v - misread_v.clip(min=0) - bounds.max_v),
        ("cell_undervoltage", min_v, min_v - cells_v + misread_v.clip(max=0)),
    )
    for kind, limit_v, excess_v in sides:
        margin_v = -limits.voltage_tolerance_v if kind in firing else limits.voltage_tolerance_v
        if cells := numbered(excess_v > margin_v, excess_v):
            worst = cells[0] - 1
            critical = excess_v[worst] >= limits.voltage_critical_v
            evidence: Evidence = {"voltage_v": round(float(cells_v[worst]), 4), "limit_v": limit_v}
            if 2 * len(cells) > len(cells_v):
                evidence["most_cells"] = True
            breaches.append(Breach(kind, "critical" if critical else "warning", cells, evidence))

    excess_c = sample.temps_c - bounds.max_c
    margin_c = -limits.temperature_critical_c if "over_temperature" in firing else 0.0
    if probes := numbered(excess_c > margin_c, excess_c):
        worst = probes[0] - 1
        critical = excess_c[worst] >= limits.temperature_critical_c
        evidence = {
            "probes": list(probes),
            "temperature_c": round(float(sample.temps_c[worst]), 1),
            "limit_c": bounds.max_c,
        }
        breaches.append(
            Breach("over_temperature", "critical" if critical else "warning", (), evidence)
        )

    if cells := numbered(sample.cells_v < ZERO_V, -sample.cells_v):
        breaches.append(
            Breach("sensor_fault", "warning", cells, {"pattern": "zero", "voltage_v": 0})
        )
    return breaches
