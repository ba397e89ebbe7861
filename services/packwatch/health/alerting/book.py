"""A pack's alerts: each fires once, is sent again only if it gets graver, and resolves."""

import hashlib
from dataclasses import dataclass, field

from packwatch.health.alert import SEVERITY_RANK, Alert, AlertEvent, Finding
from packwatch.telemetry.frame import as_datetime

# Resolved alerts are part of the stored state, which must stay bounded.
KEPT_RESOLVED = 50


@dataclass(slots=True)
class AlertBook:
    pack_id: str
    firing: dict[str, Alert] = field(default_factory=dict)  # by the key of the finding
    resolved: list[Alert] = field(default_factory=list)
    retired: bool = False  # then only a thermal event is raised
    # The ids of alerts that a silence holds back, and whether receivers may know of each already.
    silenced: dict[str, bool] = field(default_factory=dict)
    # What has happened since the owner last took them. Never stored.
    events: list[AlertEvent] = field(default_factory=list, metadata={"stored": False})

    def all(self) -> list[Alert]:
        alerts = [*self.resolved, *self.firing.values()]
        return sorted(alerts, key=lambda alert: (alert.started_at, alert.type, alert.cells))

    def hold(self, finding: Finding, newest_s: float) -> None:
        """Raise the finding's alert, or bring the firing one up to date."""
        if self.retired and finding.type != "thermal_event":
            return
        known = self.firing.get(finding.key)
        graver = known is None or SEVERITY_RANK[finding.severity] > SEVERITY_RANK[known.severity]
        former = [*known.former_severities, *[known.severity] * graver] if known else []
        alert = self.firing[finding.key] = Alert(
            id=known.id if known else self._new_id(finding.key, newest_s),
            type=finding.type,
            severity=known.severity if known and not graver else finding.severity,
            pack_id=self.pack_id,
            cells=list(finding.cells),
            status="firing",
            started_at=known.started_at if known else as_datetime(newest_s),
            summary=finding.summary,
            action=finding.action,
            evidence=finding.evidence,
            acknowledged_at=known.acknowledged_at if known and not graver else None,
            acknowledged_by=known.acknowledged_by if known and not graver else None,
            former_severities=former,
        )
        if graver:
            self.events.append(
                AlertEvent(type="alert.firing", timestamp=as_datetime(newest_s), data=alert)
            )

    def resolve(self, key: str, newest_s: float) -> None:
        if (alert := self.firing.pop(key, None)) is None:
            return
        at = max(as_datetime(newest_s), alert.started_at)
        alert = alert.model_copy(update={"status": "resolved", "resolved_at": at})
        self.resolved.append(alert)
        self.events.append(AlertEvent(type="alert.resolved", timestamp=at, data=alert))

    def acknowledge(self, alert_id: str, by: str | None, now_s: float) -> Alert | None:
        """Note who has taken a firing alert in hand. Any other alert is returned unchanged."""
        for key, alert in self.firing.items():
            if alert.id == alert_id and alert.acknowledged_at is None:
                at = as_datetime(now_s)
                taken = alert.model_copy(update={"acknowledged_at": at, "acknowledged_by": by})
                self.firing[key] = taken
                self.events.append(AlertEvent(type="alert.acknowledged", timestamp=at, data=taken))
        return next((alert for alert in self.all() if alert.id == alert_id), None)

    def take_events(self) -> list[AlertEvent]:
        events, self.events = self.events, []
        return events

    def forget_old(self) -> None:
        del self.resolved[:-KEPT_RESOLVED]

    def _new_id(self, key: str, newest_s: float) -> str:
        # Late windows can raise a finding twice while event time stands still.
        at = as_datetime(newest_s)
        earlier = sum(a.started_at == a.resolved_at == at for a in self.resolved[-KEPT_RESOLVED:])
        name = f"{self.pack_id}\n{key}\n{at.isoformat()}\n{earlier}"
        return hashlib.sha256(name.encode()).hexdigest()[:24]
