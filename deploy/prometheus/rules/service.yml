# Alerts about Packwatch itself. Battery alerts go to its own receivers.
groups:
  - name: packwatch.service
    rules:
      - alert: PackwatchDown
        expr: up{job="packwatch"} == 0 or absent(up{job="packwatch"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Packwatch cannot be scraped.
          description: Check that the process runs, and that Prometheus has a valid read token.

      - alert: PackwatchNotReady
        expr: packwatch_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Packwatch cannot use Redis or Kafka.
          description: /readyz names the part that fails; `packwatch check` says what to mend.

      # Over a minute's worth of frames behind, and no better than ten minutes ago.
      - alert: PackwatchFallingBehind
        expr: |
          topic:packwatch_consumer_lag_records:sum > 1000
          and topic:packwatch_consumer_lag_records:sum
            >= topic:packwatch_consumer_lag_records:sum offset 10m
          unless topic:packwatch_consumer_lag_records:sum
            < on (job) group_left 60 * sum by (job) (source:packwatch_frames:rate5m)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Packwatch is not keeping up with {{ $labels.topic }}.
          description: Alerts come late. Add workers, up to one for each partition.

      - alert: PackwatchRejectingRecords
        expr: source:packwatch_records_rejected:ratio_rate5m > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Packwatch rejects over 5% of the records from {{ $labels.source }}.
          description: The reasons are in `packwatch dead-letters list`, or in the HTTP replies.

      # A loss is mostly found at start-up, before a first scrape could see the counter at zero.
      - alert: PackwatchRecordsLost
        expr: |
          sum by (job, topic) (
            packwatch_records_lost_total > 0
            unless packwatch_records_lost_total == packwatch_records_lost_total offset 1h
          )
        labels: {severity: warning}
        annotations:
          summary: Records of {{ $labels.topic }} expired before Packwatch read them.
          description: Raise the topic's retention, or add workers.

      - alert: PackwatchTopicRefuses
        expr: |
          sum by (job, topic, reason) (
            increase(packwatch_write_failures_total{reason!="failed"}[15m])
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: The topic {{ $labels.topic }} refuses Packwatch's records.
          description: The log and `packwatch check` give the cure.

      - alert: PackwatchFleetSilent
        expr: |
          max by (job) (packwatch_fleet_packs_reporting) == 0
          and sum by (job) (attention:packwatch_fleet_packs:max) > 0
        # Long enough for a fleet that is parked overnight.
        for: 12h
        labels: {severity: warning}
        annotations:
          summary: No pack has reported for 12 hours.
          description: Unless the whole fleet is parked, check what feeds Packwatch.

      - alert: PackwatchOutboxStuck
        expr: receiver:packwatch_outbox_oldest_seconds:max > 600
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Battery alerts are not reaching {{ $labels.receiver }}.
          description: They are kept and retried. Try the receiver with `packwatch alerts test`.

      - alert: PackwatchDeliveriesFailed
        expr: max by (job, receiver) (packwatch_outbox_failed) > 0
        labels: {severity: warning}
        annotations:
          summary: Packwatch has given up on battery alerts for {{ $labels.receiver }}.
          description: Mend the receiver, then list and resend them with `packwatch alerts`.

      - alert: PackwatchAnalysisErrors
        expr: sum by (job) (increase(packwatch_pack_errors_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The analysis of a pack has raised an exception.
          description: Other packs are not affected. The log names the pack and the error.
