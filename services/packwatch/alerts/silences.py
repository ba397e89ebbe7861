"""Silences: which alerts are held back from every receiver, and when they are let go."""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import time

from packwatch.health.alert import Alert, AlertEvent
from packwatch.health.alerting.book import AlertBook
from packwatch.health.records import Silence
from packwatch.telemetry.frame import as_datetime


@dataclass(slots=True)
class Silences:
    """A process's copy of the silences in Redis, those that have just ended included."""

    known: list[Silence] = field(default_factory=list)
    clock: Callable[[], float] = time

    def active(self) -> list[Silence]:
        now = as_datetime(self.clock())
        return [silence for silence in self.known if silence.until > now]

    def hold(self, alert: Alert) -> bool:
        return any(silence.covers(alert) for silence in self.active())

    def sift(self, book: AlertBook, events: list[AlertEvent], now_s: float) -> list[AlertEvent]:
        """The events to send now. What is held back is noted in `book`, to be sent later.

        The end of an alert that receivers know of is never held, or their incident would stay open.
        """
        sent, held = [], book.silenced
        for event in events:
            alert = event.data
            if event.type != "alert.firing":
                if held.get(alert.id, True):
                    sent.append(event)
            elif self.hold(alert):
                held.setdefault(alert.id, bool(alert.former_severities))
            else:
                held.pop(alert.id, None)
                sent.append(event)
        firing = [alert for alert in book.firing.values() if alert.id in held]
        book.silenced = {alert.id: held[alert.id] for alert in firing if self.hold(alert)}
        for alert in firing:
            if alert.id not in book.silenced:
                at = max(as_datetime(now_s), alert.started_at)
                sent.append(AlertEvent(type="alert.firing", timestamp=at, data=alert))
        return sent

    def recall(self, book: AlertBook, events: list[AlertEvent]) -> None:
        """For a pack that is being rebuilt, whose events may have been either held or sent."""
        for event in events:
            if event.type == "alert.firing" and any(s.covers(event.data) for s in self.known):
                book.silenced[event.data.id] = True
