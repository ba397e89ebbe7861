"""Prometheus Alertmanager, through its API v2."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from packwatch.alerts.receivers.base import Clock, Outcome
from packwatch.alerts.receivers.escalations import Escalations
from packwatch.alerts.receivers.http import HttpReceiver
from packwatch.alerts.receivers.wording import cells, headline
from packwatch.alerts.settings import ReceiverSettings
from packwatch.health.alert import Alert, AlertEvent

# How long Alertmanager keeps an alert firing without hearing of it again.
LIFETIME = timedelta(minutes=10)

_PATH = "/api/v2/alerts"


class Alertmanager(HttpReceiver):
    in_flight = 8

    def __init__(self, name: str, settings: ReceiverSettings, clock: Clock) -> None:
        super().__init__(name, settings, clock)
        base, mark, query = self._url.partition("?")
        self._url = base.rstrip("/").removesuffix(_PATH) + _PATH + mark + query
        self._escalations = Escalations(settings)

    async def send(self, event: AlertEvent) -> Outcome:
        return await self._post_alerts([event.data])

    async def refresh(self, firing: Sequence[Alert]) -> Outcome:
        """Tell again of the firing alerts that this receiver takes, lest they expire."""
        chosen = [alert for alert in firing if self._settings.selects(alert) and not alert.silenced]
        return await self._post_alerts(chosen) if chosen else Outcome("delivered")

    async def _post_alerts(self, alerts: Sequence[Alert]) -> Outcome:
        now = datetime.fromtimestamp(self._clock(), UTC)
        body = []
        for alert in alerts:
            # Labels are the identity, so a graver alert is another one there. End the former.
            for former in self._escalations.former(alert):
                body.append(_postable(alert.model_copy(update={"severity": former}), now, now))
            body.append(_postable(alert, now, now + LIFETIME if alert.status == "firing" else now))
        token = self._settings.secret
        headers = {"authorization": f"Bearer {token.get_secret_value()}"} if token else None
        outcome = await self.post_json(body, headers)
        if outcome.result == "delivered":
            for alert in alerts:
                self._escalations.delivered(alert)
        return outcome


def _postable(alert: Alert, now: datetime, ends_at: datetime) -> dict[str, object]:
    labels = {
        "alertname": alert.type,
        "service": "packwatch",
        "severity": alert.severity,
        "alert_id": alert.id,
        "pack_id": alert.pack_id,
        "fleet": alert.fleet,
    }
    annotations = {
        "title": headline(alert),
        "summary": alert.summary,
        "action": alert.action,
        "cells": cells(alert),
        "vehicle_id": alert.vehicle_id,
    }
    return {
        "labels": {name: value for name, value in labels.items() if value},
        "annotations": {name: value for name, value in annotations.items() if value},
        # Both are compared with the wall clock, and a vehicle's clock may be ahead of it.
        "startsAt": min(alert.started_at.astimezone(UTC), now).isoformat(),
        "endsAt": ends_at.isoformat(),
        **({"generatorURL": alert.url} if alert.url else {}),
    }
