"""Findings, and the alerts that they become."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

AlertType = Literal[
    "cell_overvoltage",
    "cell_undervoltage",
    "over_temperature",
    "thermal_event",
    "imbalance",
    "cell_outlier",
    "low_capacity",
    "high_resistance",
    "self_discharge",
    "sensor_fault",
    "low_soh",
    "low_eue",
    "telemetry_stale",
    "cold_charge",
    "over_current",
    "transient_short",
]
# The faults that cost a vehicle range.
ENERGY_TYPES: frozenset[AlertType] = frozenset({"imbalance", "low_capacity", "low_eue", "low_soh"})
Severity = Literal["info", "warning", "critical"]
SEVERITY_RANK: dict[Severity, int] = {"info": 1, "warning": 2, "critical": 3}
OutcomeKind = Literal["confirmed", "no_fault_found", "other_cause"]
Evidence = dict[str, bool | int | float | str | list[int] | list[float] | None]


@dataclass(frozen=True, slots=True)
class Finding:
    """Something that is wrong now. Its alert fires until a finding with its key no longer holds."""

    type: AlertType
    severity: Severity
    cells: tuple[int, ...]  # numbered from 1, the most telling first
    summary: str
    action: str
    evidence: Evidence = field(default_factory=dict)
    # Tells apart findings of one type on one pack, such as "cell 82". Empty for the whole pack.
    subject: str = ""

    @property
    def key(self) -> str:
        return f"{self.type}/{self.subject}"


class Alert(BaseModel):
    """One episode of one fault, from when it was found until it cleared."""

    id: str = Field(description="The same when the same frames are replayed.")
    type: AlertType
    severity: Severity
    pack_id: str
    cells: list[int] = Field(description="Numbered from 1; empty when no cell is to blame.")
    status: Literal["firing", "resolved"]
    started_at: datetime = Field(description="Time of the newest frame seen when it was raised.")
    resolved_at: datetime | None = None
    summary: str
    action: str
    evidence: Evidence
    url: str | None = Field(None, description="The pack's page; null outside the service.")
    vehicle_id: str | None = None
    fleet: str | None = None
    acknowledged_at: datetime | None = None
    acknowledged_by: str | None = None
    withheld: bool = Field(False, description="Raised by a backfill still under way; not yet sent.")
    former_severities: list[Severity] = Field([], description="Before it became graver, in order.")
    silenced: bool = Field(False, description="A silence is holding it back from the receivers.")
    outcome: OutcomeKind | None = Field(None, description="What the workshop found.")
    outcome_text: str | None = None
    outcome_by: str | None = None


class AlertEvent(BaseModel):
    """The body of a webhook, and of a record on the alerts topic."""

    type: Literal["alert.firing", "alert.resolved", "alert.acknowledged"]
    timestamp: datetime
    data: Alert
