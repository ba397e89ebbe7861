"""Many packs that go silent together, told to people as one alert and one all-clear.

This is only the reckoning. `outage_desk` keeps it in Redis and queues what it has to tell.
"""

import hashlib
import math

from pydantic import BaseModel

from packwatch.health.alert import Alert, AlertEvent
from packwatch.telemetry.frame import as_datetime

_MOST_NAMED = 10
# In waits: how long a steady trickle may put off the telling, and how long a told outage
# still takes in latecomers.
_LONGEST_WAITS = 5


class Outage(BaseModel):
    first: Alert  # of the pack that began it
    began_s: float
    changed_s: float  # when a pack last went silent or came back
    joined_s: float
    silent: dict[str, str] = {}  # pack ids, by alert id
    packs: set[str] = set()  # all that have been part of it
    own: dict[str, AlertEvent] = {}  # the packs' own events, while they are too few for an outage
    told: Alert | None = None
    cleared: bool = False

    @property
    def size(self) -> int:
        return len(self.packs)


class Outages(BaseModel):
    """One receiver's. `least` packs make an outage, and `wait_s` without a change settles it."""

    open: list[Outage] = []

    def take(self, event: AlertEvent, now_s: float, least: int, wait_s: float) -> list[AlertEvent]:
        """Take a pack's `telemetry_stale` event. Returns it if it is to be sent as it is."""
        alert = event.data
        outage = next((each for each in self.open if alert.id in each.silent), None)
        if outage is None and event.type != "alert.firing":
            return [event]
        if outage is None:
            outage = self._taking_in(alert, now_s, wait_s)
            outage.silent[alert.id] = alert.pack_id
            outage.packs.add(alert.pack_id)
            outage.changed_s = outage.joined_s = now_s
            outage.own = outage.own | {alert.id: event} if outage.size < least else {}
        elif event.type == "alert.resolved":
            del outage.silent[alert.id]
            outage.own.pop(alert.id, None)
            outage.changed_s = now_s
        return []

    def settle(self, now_s: float, least: int, wait_s: float) -> list[AlertEvent]:
        """What there is to tell by now."""
        events = []
        for outage in self.open:
            if now_s < _due_s(outage, least, wait_s):
                continue
            if outage.told:
                events.append(_all_clear(outage, outage.told, now_s))
                outage.cleared = True
            elif outage.size < least:
                events += outage.own.values()
                outage.silent = {}
            else:
                outage.told = _alarm(outage, now_s)
                at = as_datetime(now_s)
                events.append(AlertEvent(type="alert.firing", timestamp=at, data=outage.told))
        self.open = [outage for outage in self.open if outage.silent]
        return events

    def due_s(self, least: int, wait_s: float) -> float:
        """When `settle` will next have something to tell, if no event comes."""
        return min((_due_s(outage, least, wait_s) for outage in self.open), default=math.inf)

    def _taking_in(self, alert: Alert, now_s: float, wait_s: float) -> Outage:
        for outage in self.open[-1:]:
            if not outage.cleared and now_s - outage.joined_s <= _LONGEST_WAITS * wait_s:
                return outage
        self.open.append(Outage(first=alert, began_s=now_s, changed_s=now_s, joined_s=now_s))
        return self.open[-1]


def _due_s(outage: Outage, least: int, wait_s: float) -> float:
    if not outage.told:
        due_s = min(outage.joined_s + wait_s, outage.began_s + _LONGEST_WAITS * wait_s)
        return due_s if outage.silent else math.inf
    # A few packs that stay away must not keep the outage open for ever.
    if outage.cleared or len(outage.silent) >= max(min(least, outage.size / 2), outage.size / 20):
        return math.inf
    return outage.changed_s + wait_s * bool(outage.silent)


def _alarm(outage: Outage, now_s: float) -> Alert:
    first, site = outage.first, (outage.first.url or "").partition("/packs/")[0]
    return Alert(
        id=hashlib.sha256(f"outage {first.id}".encode()).hexdigest()[:24],
        type="telemetry_stale",
        severity=first.severity,
        pack_id=f"{outage.size} packs",
        cells=[],
        status="firing",
        started_at=as_datetime(now_s),
        summary=f"{outage.size} packs went silent together: {_named(outage)}.",
        action="Look for one cause: the platform, the network or the link to Packwatch.",
        evidence={"packs": outage.size},
        url=f"{site}/" if site else None,
    )


def _all_clear(outage: Outage, told: Alert, now_s: float) -> AlertEvent:
    back, at = outage.size - len(outage.silent), as_datetime(now_s)
    summary = f"{outage.size} packs went silent together, and {back} of them are back."
    if outage.silent:
        summary += f" Still silent: {_named(outage)}."
    alert = told.model_copy(update={"status": "resolved", "resolved_at": at, "summary": summary})
    return AlertEvent(type="alert.resolved", timestamp=at, data=alert)


def _named(outage: Outage) -> str:
    names = sorted(outage.silent.values())
    others = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {others} more" if others > 0 else "")
