# Apache Kafka and every role in a container of its own, with two full copies of the index.
#
#   docker compose up -d
#   docker compose up -d --scale indexer-a=3 --no-recreate
#   docker compose exec broker tideline status

x-tideline: &tideline
  build:
    context: .
    args:
      GO_IMAGE: ${GO_IMAGE:-golang:1.26-bookworm}
      BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
  restart: unless-stopped
  depends_on:
    kafka: {condition: service_healthy}
  environment:
    TIDELINE_KAFKA: kafka:9092
    TIDELINE_BACKUP: /backups
    TIDELINE_INSECURE: "true" # There is no auth, so every port is published on loopback alone.
  # Each container gets a /data of its own, so a service can be scaled.
  volumes: [/data, "backups:/backups"]
  stop_grace_period: 10m # A node that holds the only copy of something hands it over first.

services:
  kafka:
    image: ${KAFKA_IMAGE:-apache/kafka:4.4.0}
    restart: unless-stopped
    ports: ["127.0.0.1:${KAFKA_PORT:-19092}:19092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      CLUSTER_ID: dGlkZWxpbmUtY29tcG9zZQ
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:9092,OUTSIDE://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:9092,OUTSIDE://127.0.0.1:${KAFKA_PORT:-19092}
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
    healthcheck:
      test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/9092"]
      interval: 2s
      start_period: 5m

  broker:
    <<: *tideline
    command: [serve, "--roles=broker,frontend"] # So that one port has every route.
    ports: ["127.0.0.1:${TIDELINE_PORT:-8720}:8720"]

  partitioner:
    <<: *tideline
    command: [serve, --roles=partitioner]

  indexer-a:
    <<: *tideline
    command: [serve, --roles=indexer, --replica-set=a, --backup-every=0]

  indexer-b:
    <<: *tideline
    command: [serve, --roles=indexer, --replica-set=b]

  frontend:
    <<: *tideline
    command: [serve, --roles=frontend]
    ports: ["127.0.0.1:${TIDELINE_STREAM_PORT:-8721}:8720"]

  dispatcher:
    <<: *tideline
    command: [serve, --roles=dispatcher]

  presence:
    <<: *tideline
    command: [serve, --roles=presence]

  latency:
    <<: *tideline
    command: [serve, --roles=latency]

volumes:
  kafka:
  backups:
