# Needs an adapter that serves the pods' metric to Kubernetes. Prometheus must scrape every pod with
# the read token, under the job name `packwatch` and with `namespace` and `pod` labels.
# This is the rule for prometheus-adapter:
#
#   - seriesQuery: 'packwatch_consumer_lag_records{namespace!="",pod!=""}'
#     resources:
#       overrides:
#         namespace: {resource: namespace}
#         pod: {resource: pod}
#     metricsQuery: sum(<<.Series>>{<<.LabelMatchers>>}) by (<<.GroupBy>>)
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: packwatch
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: Deployment
    name: packwatch
  minReplicas: 2
  maxReplicas: 6  # at most the telemetry topic's partitions; further pods get no records
  metrics:
    - type: Pods
      pods:
        metric:
          name: packwatch_consumer_lag_records
        target:
          type: AverageValue
          averageValue: "20000"
  # Every change rebalances the consumer group, and lag is near zero whenever the pods keep up.
  behavior:
    scaleUp:
      stabilizationWindowSeconds: 60
    scaleDown:
      stabilizationWindowSeconds: 1800
      policies:
        - {type: Pods, value: 1, periodSeconds: 600}
