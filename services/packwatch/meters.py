"""The service's own metrics, all in one list."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)


class Meters:
    """One process's counters, in a registry of their own."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)

        self.frames = self._counter("frames", "Frames stored.", "source")
        self.rejected = self._counter("records_rejected", "Records set aside.", "source")
        self.rejected_ratio = self._gauge(
            "rejected_ratio", "Share of a source's recent records that were set aside.", "source"
        )
        self.lag = self._gauge(
            "consumer_lag_records", "Records not yet stored, in this worker's partitions.", "topic"
        )
        self.tombstones = self._counter("tombstones", "Records without a value, skipped.", "topic")
        self.lost = self._counter("records_lost", "Offsets that expired unread.", "topic")
        self.unwritten = self._counter(
            "write_failures", "Attempts at a record that a topic did not take.", "topic", "reason"
        )
        self.letters_kept = self._counter("dead_letters_kept", "Dead letters put in Redis instead.")
        self.letters_dropped = self._counter(
            "dead_letters_dropped", "Dead letters in Redis that made room for newer ones."
        )
        self.typed_unsent = self._gauge(
            "workshop_unsent", "Records, outcomes and silences that the workshop topic lacks."
        )
        self.batch_seconds = self._histogram("batch_seconds", "Time to store one batch.")
        self.windows = self._counter("windows_closed", "Windows summarised and assessed.")
        self.pack_errors = self._counter("pack_errors", "Exceptions contained in one pack.")
        self.conflicts = self._counter("commit_conflicts", "Commits redone after another writer.")
        self.outages = self._counter("dependency_errors", "Failed calls.", "dependency")
        self.rebuilds = self._counter("rebuilds", "Partitions read again after Redis lost data.")
        self.config_ok = self._gauge("config_ok", "0 if the last reload of the settings failed.")
        self.config_ok.set(1)
        self.refit_seconds = self._histogram("refit_seconds", "Time to refit one pack.")
        self.refits_due = self._gauge("refits_due", "Packs waiting for a refit.")
        self.alert_events = self._counter(
            "alert_events", "Events put in the outbox.", "type", "status"
        )
        self.ready = self._gauge("ready", "1 while /readyz succeeds.")

        self.outbox_depth = self._gauge("outbox_depth", "Events not yet delivered.", "receiver")
        self.outbox_age = self._gauge(
            "outbox_oldest_seconds", "Age of the oldest undelivered event.", "receiver"
        )
        self.outbox_failed = self._gauge("outbox_failed", "Events given up on.", "receiver")
        self.receiver_disabled = self._gauge(
            "receiver_disabled", "1 once a receiver has answered 410 Gone.", "receiver"
        )
        self.deliveries = self._counter("deliveries", "Delivery attempts.", "receiver", "result")

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"packwatch_{name}", meaning, labels, registry=self.registry)

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"packwatch_{name}", meaning, labels, registry=self.registry)

    def _histogram(self, name: str, meaning: str) -> Histogram:
        return Histogram(f"packwatch_{name}", meaning, buckets=_SECONDS, registry=self.registry)
