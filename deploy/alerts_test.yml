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
            exp_annotations: {summary: "Kafka has lost records of t, or dropped them before they were read."}
      - {eval_time: 90m, alertname: TidelineRecordsLost, exp_alerts: []}

  - name: the only partitioner dies or stalls, while another group is slow but moves
    interval: 1m
    input_series:
      - {series: 'tideline_consumer_lag{group="partitioner",instance="1"}', values: 0x30}
      - {series: 'tideline_group_lag{group="partitioner",instance="2"}', values: 0 0 150000x28}
      - {series: 'tideline_group_position{group="partitioner",instance="2"}', values: 10 20 20x28}
      - {series: 'tideline_group_lag{group="events",instance="2"}', values: 500x30}
      - {series: 'tideline_group_position{group="events",instance="2"}', values: 0+100x30}
      - {series: 'tideline_group_lag{group="tracking",instance="2"}', values: 0x30}
      - {series: 'tideline_group_position{group="tracking",instance="2"}', values: 7x30}
    alert_rule_test:
      - {eval_time: 3m, alertname: TidelineConsumerStopped, exp_alerts: []}
      - eval_time: 7m
        alertname: TidelineConsumerStopped
        exp_alerts:
          - exp_labels: {severity: critical, group: partitioner}
            exp_annotations: {summary: "The group partitioner reads nothing, and 150000 records are waiting."}
      - eval_time: 13m
        alertname: TidelineConsumerLag
        exp_alerts:
          - exp_labels: {severity: warning, group: partitioner}
            exp_annotations: {summary: The group partitioner is falling behind.}

  - name: a whole replica set dies
    interval: 1m
    input_series:
      - {series: 'tideline_index_partitions{state="serving",replica_set="a",instance="1"}', values: 720x30}
      - {series: 'tideline_index_partitions{state="serving",replica_set="b",instance="2"}', values: 720 720 stale}
      - {series: 'tideline_replica_set_partitions{replica_set="a",instance="1"}', values: 720x30}
      - {series: 'tideline_replica_set_partitions{replica_set="b",instance="1"}', values: 720 720 0x28}
    alert_rule_test:
      - {eval_time: 10m, alertname: TidelineReplicaSetIncomplete, exp_alerts: []}
      - eval_time: 18m
        alertname: TidelineReplicaSetIncomplete
        exp_alerts:
          - exp_labels: {severity: warning, replica_set: b}
            exp_annotations: {summary: Replica set b is not a full copy.}

  - name: a lone node dies, beside a target that is not Tideline
    interval: 1m
    input_series:
      - {series: 'tideline_partitions_unserved{job="feed",instance="1"}', values: 0 0 0 stale}
      - {series: 'up{job="feed",instance="1"}', values: 1 1 1 0x20}
      - {series: 'up{job="shop",instance="2"}', values: 0x23}
    alert_rule_test:
      - {eval_time: 2m, alertname: TidelineAbsent, exp_alerts: []}
      - eval_time: 6m
        alertname: TidelineAbsent
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No node of Tideline is running or can be scraped.}
      - eval_time: 9m
        alertname: TidelineNodeDown
        exp_alerts:
          - exp_labels: {severity: warning, job: feed, instance: "1"}
            exp_annotations: {summary: 1 does not answer.}

  - name: one trouble passes and one lasts
    interval: 1m
    input_series:
      - {series: 'tideline_trouble{cause="subscriptions",instance="1"}', values: 0 1 0x10}
      - {series: 'tideline_trouble{cause="stalled_partitioner",instance="1"}', values: 0 1x11}
    alert_rule_test:
      - eval_time: 4m
        alertname: TidelineNodeInTrouble
        exp_alerts:
          - exp_labels: {severity: warning, cause: stalled_partitioner, instance: "1"}
            exp_annotations: {summary: "1 has the trouble stalled_partitioner; tideline status says what to do."}

  - name: an upgrade is left unfinished
    interval: 2m
    input_series:
      - {series: 'tideline_format_level_pending{instance="1"}', values: 1x800}
      - {series: 'tideline_format_level_pending{instance="2"}', values: 1x800}
    alert_rule_test:
      - {eval_time: 23h, alertname: TidelineUpgradeUnfinished, exp_alerts: []}
      - eval_time: 25h
        alertname: TidelineUpgradeUnfinished
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The cluster has stayed below its nodes' format level for a day; tideline status says why."}
