"""PagerDuty, through its Events API v2."""

import asyncio

from packwatch.alerts.receivers.base import Clock, Outcome
from packwatch.alerts.receivers.escalations import Escalations
from packwatch.alerts.receivers.http import HttpReceiver
from packwatch.alerts.receivers.wording import cells, clip, headline
from packwatch.alerts.settings import ReceiverSettings
from packwatch.health.alert import AlertEvent

MAX_SUMMARY_CHARACTERS = 1024
MAX_NAME_CHARACTERS = 255

_ACTIONS = {
    "alert.firing": "trigger",
    "alert.acknowledged": "acknowledge",
    "alert.resolved": "resolve",
}


class PagerDuty(HttpReceiver):
    default_url = "https://events.pagerduty.com/v2/enqueue"
    interval_s = 0.5  # 120 calls a minute
    takes_acknowledgements = True

    def __init__(self, name: str, settings: ReceiverSettings, clock: Clock) -> None:
        super().__init__(name, settings, clock)
        self._escalations = Escalations(settings)

    async def send(self, event: AlertEvent) -> Outcome:
        """A trigger with the key of an acknowledged incident pages nobody, so each step up in
        severity opens an incident of its own. The resolution closes them all."""
        alert = event.data
        _, *steps = *self._escalations.former(alert), alert.severity
        *earlier, newest = alert.id, *(f"{alert.id}-{severity}" for severity in steps)
        outcome = await self._call(event, newest)
        for dedup_key in earlier if event.type == "alert.resolved" else ():
            if outcome.result == "delivered":
                await asyncio.sleep(self.interval_s)
                outcome = await self._call(event, dedup_key)
        if outcome.result == "delivered":
            self._escalations.delivered(alert)
        return outcome

    async def _call(self, event: AlertEvent, dedup_key: str) -> Outcome:
        alert, key = event.data, self._settings.secret
        body: dict[str, object] = {
            "routing_key": key and key.get_secret_value(),
            "event_action": _ACTIONS[event.type],
            "dedup_key": dedup_key,
        }
        if event.type == "alert.firing":
            names = {"source": alert.pack_id, "component": cells(alert), "group": alert.fleet}
            body["client"] = "Packwatch"
            body["payload"] = {
                "summary": clip(f"{headline(alert)}. {alert.summary}", MAX_SUMMARY_CHARACTERS),
                "severity": alert.severity,
                "timestamp": alert.started_at.isoformat(),
                "class": alert.type,
                **{field: clip(name, MAX_NAME_CHARACTERS) for field, name in names.items() if name},
                "custom_details": alert.model_dump(
                    mode="json", include={"action", "cells", "evidence", "vehicle_id"}
                ),
            }
            if alert.url:
                body["links"] = [{"href": alert.url, "text": "Open the pack's page"}]
        return await self.post_json(body)
