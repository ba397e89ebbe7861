"""The limits that the watch applies: the `[safety]` table, and one pack's bounds."""

import math
from typing import NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from packwatch.health.memory.signals import IDLE_C_RATE
from packwatch.methods.builtin_curves import builtin_curves
from packwatch.telemetry.profile import Profile

# With no chemistry, only what is wrong for every one of them is a breach.
ANY_CHEMISTRY_V = (2.0, 4.3)
# A pack whose centre is above this is not low-lying LFP, so the usual floor applies after all.
CHARGED_V, CHARGED_FLOOR_V = 3.5, 2.5
# What a pack is taken to hold, to tell a heavy current from a light one, where no rating is given.
UNRATED_AH = 150.0


class SafetyLimits(BaseModel):
    """The configuration's `[safety]` table. A profile's own limits come first."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    voltage_tolerance_v: float = Field(
        0.015, ge=0, description="Allowed past a limit, since chargers stop right at it."
    )
    voltage_critical_v: float = Field(0.08, gt=0, description="This far past a limit is critical.")
    temperature_max_c: float = Field(60.0, description="Unless the profile gives its own.")
    temperature_critical_c: float = Field(5.0, gt=0, description="This far above that is critical.")
    runaway_c: float = Field(
        80.0, description="A probe that climbs this high is a sign of runaway."
    )
    hot_spot_c: float = Field(
        12.0, gt=0, description="A probe this far above the others is a sign."
    )
    runaway_rate_c_per_s: float = Field(
        0.15, gt=0, description="A probe that climbs this fast is a sign."
    )
    collapse_v: float = Field(0.5, gt=0, description="A cell's sudden fall below the pack.")
    idle_current_a: float = Field(3.0, ge=0, description="Too little current to pull a cell down.")
    cold_charge_c_rate: float = Field(0.3, gt=0, description="Too fast a charge below 0 °C.")
    short_dip_v: float = Field(0.03, gt=0, description="A cell's dip that may be a passing short.")
    blind_after_s: float = Field(900.0, gt=0, description="A channel unread for this long is lost.")
    clear_after_s: float = Field(
        300.0, gt=0, description="Time within limits that resolves an alert."
    )
    thermal_clear_after_s: float = Field(3600.0, gt=0, description="The same, for a thermal event.")
    sensor_clear_after_s: float = Field(
        259_200.0, gt=0, description="The same, for a sensor fault or a passing short."
    )


class Bounds(NamedTuple):
    """One pack's limits."""

    min_v: float
    max_v: float
    max_c: float
    max_a: float = math.inf
    hour_a: float = UNRATED_AH  # the current that would empty it in an hour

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
            profile.current_max_a or math.inf,
            profile.rated_capacity_ah or UNRATED_AH,
        )

    def idle_a(self, limits: SafetyLimits) -> float:
        return min(limits.idle_current_a, IDLE_C_RATE * self.hour_a)

    @property
    def floor_v(self) -> float:
        """The highest that the lower limit can be, whatever the pack's charge."""
        return CHARGED_FLOOR_V if self.min_v == ANY_CHEMISTRY_V[0] else self.min_v
