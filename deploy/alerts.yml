# Prometheus alert rules. docs/operations.md says what to do about each.
groups:
  - name: tideline
    rules:
      - alert: TidelineAbsent
        # Every node has this metric. When the last one is gone, no other rule has anything to go by.
        expr: absent(tideline_partitions_unserved)
        for: 2m
        labels: {severity: critical}
        annotations: {summary: No node of Tideline is running or can be scraped.}
      - alert: TidelineNodeDown
        # The second half picks out Tideline's targets, whatever their job is called.
        expr: up == 0 and on (job, instance) last_over_time(tideline_partitions_unserved[1d])
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} does not answer."}
      - alert: TidelineNodeInTrouble
        expr: tideline_trouble == 1
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has the trouble {{ $labels.cause }}; tideline status says what to do."}
      - alert: TidelineUpgradeUnfinished
        expr: max(tideline_format_level_pending) == 1
        for: 1d
        labels: {severity: warning}
        annotations: {summary: "The cluster has stayed below its nodes' format level for a day; tideline status says why."}
      - alert: TidelinePartitionsUnserved
        expr: max(tideline_partitions_unserved) > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No index node serves {{ $value }} partitions, so feeds are partial."}
      - alert: TidelineReplicaSetIncomplete
        # A set that has no node left is known only to the other nodes.
        expr: >-
          sum by (replica_set) (tideline_index_partitions{state="serving"}) < 720
          or max by (replica_set) (tideline_replica_set_partitions) < 720
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Replica set {{ $labels.replica_set }} is not a full copy."}
      - alert: TidelineIndexStale
        expr: tideline_index_stale{reason!="disk_full"} == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is {{ $labels.reason }}."}
      - alert: TidelineDiskFull
        expr: tideline_index_stale{reason="disk_full"} == 1
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has stopped ingesting for lack of disk space."}
      - alert: TidelineConsumerLag
        expr: max by (group) (tideline_group_lag) > 100000 or sum by (group) (tideline_consumer_lag) > 100000
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The group {{ $labels.group }} is falling behind."}
      - alert: TidelineConsumerStopped
        expr: max by (group) (tideline_group_lag) > 0 and max by (group) (changes(tideline_group_position[3m])) == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The group {{ $labels.group }} reads nothing, and {{ $value }} records are waiting."}
      - alert: TidelineRecordsLost
        # A counter's first value is no increase, so the second half catches the first loss.
        expr: increase(tideline_consumer_lost_offsets_total[1h]) > 0 or (tideline_consumer_lost_offsets_total unless tideline_consumer_lost_offsets_total offset 1h)
        labels: {severity: critical}
        annotations: {summary: "Kafka has lost records of {{ $labels.topic }}, or dropped them before they were read."}
      - alert: TidelineRecordsRefused
        expr: sum(rate(tideline_partitioner_records_total{outcome="refused"}[10m])) / sum(rate(tideline_partitioner_records_total[10m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations: {summary: More than 1% of the input goes to the dead-letter topic.}
      - alert: TidelineSchemaRegistryAway
        expr: tideline_schema_registry_waiting > 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} reads nothing more until the schema registry answers."}
      - alert: TidelineSheddingLoad
        expr: sum by (role) (rate(tideline_shed_queries_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Nodes with the role {{ $labels.role }} are refusing queries."}
      - alert: TidelineBackupFailing
        expr: increase(tideline_backup_failures_total[15m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} can't make its backups."}
      - alert: TidelineObjectiveMissed
        expr: tideline_latency_objective_missed == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The flow {{ $labels.flow }} misses its {{ $labels.objective }} objective."}
      - alert: TidelineLatencyStateFull
        expr: tideline_latency_state_fullness > 0.9
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is about to judge keys before their timeout."}
