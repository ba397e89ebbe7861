# Run as `promtool test rules deploy/prometheus/rules.test.yml`.
rule_files:
  - rules/recording.yml
  - rules/service.yml
group_eval_order: [packwatch.recording, packwatch.service]
evaluation_interval: 1m

tests:
  - name: what two processes both report counts once, and their own work adds up
    interval: 1m
    input_series:
      - {series: 'packwatch_fleet_packs{job="j",instance="a",attention="none"}', values: 40x10}
      - {series: 'packwatch_fleet_packs{job="j",instance="b",attention="none"}', values: 40x10}
      - {series: 'packwatch_fleet_alerts_firing{job="j",instance="a",type="t",severity="s"}', values: 3x10}
      - {series: 'packwatch_fleet_alerts_firing{job="j",instance="b",type="t",severity="s"}', values: 3x10}
      - {series: 'packwatch_frames_total{job="j",instance="a",source="s"}', values: 0+60x10}
      - {series: 'packwatch_frames_total{job="j",instance="b",source="s"}', values: 0+120x10}
    promql_expr_test:
      - expr: sum(attention:packwatch_fleet_packs:max)
        eval_time: 10m
        exp_samples: [{labels: "{}", value: 40}]
      - expr: sum(type_severity:packwatch_fleet_alerts_firing:max)
        eval_time: 10m
        exp_samples: [{labels: "{}", value: 3}]
      - expr: sum(source:packwatch_frames:rate5m)
        eval_time: 10m
        exp_samples: [{labels: "{}", value: 3}]

  - name: a restart is quiet, but an outage or a vanished target is not
    interval: 1m
    input_series:
      - {series: 'up{job="packwatch",instance="a"}', values: 1 0 1 1 0 0 0 0 stale}
    alert_rule_test:
      - {alertname: PackwatchDown, eval_time: 1m, exp_alerts: []}
      - alertname: PackwatchDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: packwatch, instance: a, severity: critical}
            exp_annotations: &down
              summary: Packwatch cannot be scraped.
              description: Check that the process runs, and that Prometheus has a valid read token.
      - alertname: PackwatchDown
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: packwatch, severity: critical}
            exp_annotations: *down

  - name: not ready for five minutes
    interval: 1m
    input_series:
      - {series: 'packwatch_ready{job="j",instance="a"}', values: 1 0x10}
      - {series: 'packwatch_ready{job="j",instance="b"}', values: 0 0 1x10}
    alert_rule_test:
      - {alertname: PackwatchNotReady, eval_time: 4m, exp_alerts: []}
      - alertname: PackwatchNotReady
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: j, instance: a, severity: critical}
            exp_annotations:
              summary: Packwatch cannot use Redis or Kafka.
              description: /readyz names the part that fails; `packwatch check` says what to mend.

  - name: lag that grows fires; lag that shrinks, or is seconds of a big fleet, does not
    interval: 1m
    input_series:
      - {series: 'packwatch_consumer_lag_records{job="j",topic="growing"}', values: 0+1000x30}
      - {series: 'packwatch_consumer_lag_records{job="j",topic="shrinking"}', values: 90000-1000x30}
      - {series: 'packwatch_frames_total{job="j",source="growing"}', values: 0+600x30}
      - {series: 'packwatch_consumer_lag_records{job="big",topic="busy"}', values: 20000x30}
      - {series: 'packwatch_frames_total{job="big",source="busy"}', values: 0+600000x30}
    alert_rule_test:
      - alertname: PackwatchFallingBehind
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: j, topic: growing, severity: warning}
            exp_annotations:
              summary: Packwatch is not keeping up with growing.
              description: Alerts come late. Add workers, up to one for each partition.

  - name: a source that is all rejects fires; a stray bad record does not
    interval: 1m
    input_series:
      - {series: 'packwatch_records_rejected_total{job="j",source="broken"}', values: 0+100x20}
      - {series: 'packwatch_records_rejected_total{job="j",source="sound"}', values: 0+1x20}
      - {series: 'packwatch_frames_total{job="j",source="sound"}', values: 0+100x20}
    alert_rule_test:
      - alertname: PackwatchRejectingRecords
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: j, source: broken, severity: warning}
            exp_annotations:
              summary: Packwatch rejects over 5% of the records from broken.
              description: The reasons are in `packwatch dead-letters list`, or in the HTTP replies.

  - name: a fleet silent for longer than a night fires; an empty one does not
    interval: 1m
    input_series:
      - {series: 'packwatch_fleet_packs_reporting{job="j"}', values: 0x800}
      - {series: 'packwatch_fleet_packs{job="j",attention="none"}', values: 9x800}
      - {series: 'packwatch_fleet_packs_reporting{job="new"}', values: 0x800}
      - {series: 'packwatch_fleet_packs{job="new",attention="none"}', values: 0x800}
    alert_rule_test:
      - {alertname: PackwatchFleetSilent, eval_time: 10h, exp_alerts: []}
      - alertname: PackwatchFleetSilent
        eval_time: 13h
        exp_alerts:
          - exp_labels: {job: j, severity: warning}
            exp_annotations:
              summary: No pack has reported for 12 hours.
              description: Unless the whole fleet is parked, check what feeds Packwatch.

  - name: a stuck or abandoned delivery fires once, however many processes see it
    interval: 1m
    input_series:
      - {series: 'packwatch_outbox_oldest_seconds{job="j",instance="a",receiver="depot"}', values: 0+60x30}
      - {series: 'packwatch_outbox_oldest_seconds{job="j",instance="b",receiver="depot"}', values: 0+60x30}
      - {series: 'packwatch_outbox_oldest_seconds{job="j",instance="a",receiver="chat"}', values: 20x30}
      - {series: 'packwatch_outbox_failed{job="j",instance="a",receiver="depot"}', values: 0x24 2x5}
      - {series: 'packwatch_outbox_failed{job="j",instance="b",receiver="depot"}', values: 0x24 2x5}
    alert_rule_test:
      - {alertname: PackwatchOutboxStuck, eval_time: 12m, exp_alerts: []}
      - alertname: PackwatchOutboxStuck
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: j, receiver: depot, severity: critical}
            exp_annotations:
              summary: Battery alerts are not reaching depot.
              description: They are kept and retried. Try the receiver with `packwatch alerts test`.
      - {alertname: PackwatchDeliveriesFailed, eval_time: 20m, exp_alerts: []}
      - alertname: PackwatchDeliveriesFailed
        eval_time: 27m
        exp_alerts:
          - exp_labels: {job: j, receiver: depot, severity: warning}
            exp_annotations:
              summary: Packwatch has given up on battery alerts for depot.
              description: Mend the receiver, then list and resend them with `packwatch alerts`.

  - name: an exception in one pack fires, and clears by itself
    interval: 1m
    input_series:
      - {series: 'packwatch_pack_errors_total{job="j"}', values: 0x5 1x30}
    alert_rule_test:
      - alertname: PackwatchAnalysisErrors
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: j, severity: warning}
            exp_annotations:
              summary: The analysis of a pack has raised an exception.
              description: Other packs are not affected. The log names the pack and the error.
      - {alertname: PackwatchAnalysisErrors, eval_time: 30m, exp_alerts: []}

  - name: a loss found at start-up fires, and so does a refusal but not an outage
    interval: 1m
    input_series:
      - {series: 'packwatch_records_lost_total{job="j",topic="in"}', values: 7x90}
      - {series: 'packwatch_write_failures_total{job="j",topic="out",reason="too_large"}', values: 0x5 1x30}
      - {series: 'packwatch_write_failures_total{job="j",topic="out",reason="failed"}', values: 0+9x35}
    alert_rule_test:
      - alertname: PackwatchRecordsLost
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: j, topic: in, severity: warning}
            exp_annotations:
              summary: Records of in expired before Packwatch read them.
              description: Raise the topic's retention, or add workers.
      - {alertname: PackwatchRecordsLost, eval_time: 70m, exp_alerts: []}
      - alertname: PackwatchTopicRefuses
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: j, topic: out, reason: too_large, severity: warning}
            exp_annotations:
              summary: The topic out refuses Packwatch's records.
              description: The log and `packwatch check` give the cure.
      - {alertname: PackwatchTopicRefuses, eval_time: 30m, exp_alerts: []}
