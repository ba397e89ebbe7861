"""What people are told, once alerts have come and gone without their hearing of it."""

from packwatch.health.alert import SEVERITY_RANK, Alert, AlertEvent
from packwatch.health.alerting.book import AlertBook
from packwatch.telemetry.frame import as_datetime


def catch_up(told: dict[str, Alert], book: AlertBook, newest_s: float) -> list[AlertEvent]:
    """The fewest events that lead from `told`, the firing alerts by id, to what `book` holds."""
    now, at = {alert.id: alert for alert in book.all()}, as_datetime(newest_s)
    events = []
    for known in told.values():
        ended = known.model_copy(update={"status": "resolved", "resolved_at": at})
        if (alert := now.get(known.id, ended)).status == "resolved":
            events.append(AlertEvent(type="alert.resolved", timestamp=at, data=alert))
    for alert in book.firing.values():
        before = SEVERITY_RANK[told[alert.id].severity] if alert.id in told else 0
        if SEVERITY_RANK[alert.severity] > before:
            events.append(AlertEvent(type="alert.firing", timestamp=at, data=alert))
    return events


def of_known_alerts(told: dict[str, Alert], events: list[AlertEvent]) -> list[AlertEvent]:
    """Of events that a person caused meanwhile, those that can be sent. Updates `told`."""
    known = [event for event in events if event.data.id in told]
    for event in known:
        if event.type == "alert.resolved":
            told.pop(event.data.id, None)
    return known
