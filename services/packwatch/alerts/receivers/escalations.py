"""The severities under which a receiver knows an alert, for those to whom each is a new one."""

from packwatch.alerts.settings import ReceiverSettings
from packwatch.health.alert import SEVERITY_RANK, Alert, Severity

_MOST_REMEMBERED = 10_000


class Escalations:
    """An alert carries its former severities, so that every process knows them. What this process
    has sent is remembered too, for events that an earlier release queued without them."""

    def __init__(self, settings: ReceiverSettings) -> None:
        self._least = SEVERITY_RANK[settings.min_severity]
        self._sent: dict[str, set[Severity]] = {}

    def former(self, alert: Alert) -> list[Severity]:
        """The lesser severities at which this receiver was told of the alert, mildest first."""
        known = {*alert.former_severities, *self._sent.get(alert.id, ())}
        ranks = range(self._least, SEVERITY_RANK[alert.severity])
        return [each for each, rank in SEVERITY_RANK.items() if each in known and rank in ranks]

    def delivered(self, alert: Alert) -> None:
        sent = self._sent.pop(alert.id, set())
        if alert.status == "firing":
            self._sent[alert.id] = sent | {alert.severity}
        if len(self._sent) > _MOST_REMEMBERED:
            del self._sent[next(iter(self._sent))]
