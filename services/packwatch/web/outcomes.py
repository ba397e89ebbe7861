"""For each type of alert, how often the workshop found what it said."""

from collections.abc import Mapping
from typing import NamedTuple

from prometheus_client import CollectorRegistry, Gauge, generate_latest

from packwatch.store.fleet_rows import ALERT_TYPES


class TrackRecord(NamedTuple):
    type: str
    confirmed: int
    no_fault_found: int
    other_cause: int

    @property
    def share(self) -> float:
        return self.confirmed / (self.confirmed + self.no_fault_found + self.other_cause)


_OUTCOMES = TrackRecord._fields[1:]


def track_records(tallies: Mapping[tuple[str, str], int]) -> list[TrackRecord]:
    """Of the types that have an outcome."""
    counts = {kind: [tallies.get((kind, each), 0) for each in _OUTCOMES] for kind in ALERT_TYPES}
    return [TrackRecord(kind, *some) for kind, some in counts.items() if any(some)]


def outcome_metrics(records: list[TrackRecord]) -> bytes:
    """In Prometheus's text format."""
    registry = CollectorRegistry()
    outcomes = Gauge(
        "packwatch_fleet_alert_outcomes",
        "Alerts by what the workshop found.",
        ["type", "outcome"],
        registry=registry,
    )
    shares = Gauge(
        "packwatch_fleet_alerts_confirmed_ratio",
        "Of the alerts with an outcome, the share that was confirmed.",
        ["type"],
        registry=registry,
    )
    for record in records:
        shares.labels(record.type).set(record.share)
        for outcome in _OUTCOMES:
            outcomes.labels(record.type, outcome).set(getattr(record, outcome))
    return generate_latest(registry)
