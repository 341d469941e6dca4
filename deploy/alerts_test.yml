rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: tideline_partitions_unserved, values: 0 0 240 240 240}
      - {series: 'tideline_index_partitions{state="serving",replica_set="a",instance="1"}', values: 360x30}
      - {series: 'tideline_index_partitions{state="serving",replica_set="a",instance="2"}', values: 360x30}
      - {series: 'tideline_index_partitions{state="serving",replica_set="b",instance="3"}', values: 480x30}
      - {series: 'tideline_consumer_lost_offsets_total{topic="t"}', values: _ _ 5x100}
    alert_rule_test:
      - {eval_time: 2m, alertname: TidelinePartitionsUnserved, exp_alerts: []}
      - eval_time: 4m
        alertname: TidelinePartitionsUnserved
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No index node serves 240 partitions, so feeds are partial."}
      - eval_time: 20m
        alertname: TidelineReplicaSetIncomplete
        exp_alerts:
          - exp_labels: {severity: warning, replica_set: b}
            exp_annotations: {summary: Replica set b is not a full copy.}
      - eval_time: 3m
        alertname: TidelineRecordsLost
        exp_alerts:
          - exp_labels: {severity: critical, topic: t}
            exp_annotations: {summary: Kafka dropped records of t before they were read.}
      - {eval_time: 90m, alertname: TidelineRecordsLost, exp_alerts: []}
