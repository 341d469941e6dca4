package docker

import (
	"cmp"
	"net/netip"
	"os"
	"os/exec"
	"testing"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/network"
	"github.com/testcontainers/testcontainers-go"
	"github.com/testcontainers/testcontainers-go/wait"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// kafkaTests are the end-to-end tests of how Tideline uses the protocol. make test-kafka runs the others on Kafka too.
const kafkaTests = "Avro|Tombstone|Version|DeadLetter|Aborted|Stray|SIGKILL|Compaction|Dropped|Mirrored"

func TestKafkaInAContainer(t *testing.T) {
	port := freePort(t)
	binding := network.PortBinding{HostIP: netip.MustParseAddr("127.0.0.1"), HostPort: port}
	advertised := "OUTSIDE://127.0.0.1:" + port + ",INSIDE://localhost:9094"
	listening := wait.ForListeningPort("9092/tcp").WithStartupTimeout(testbed.Timeout)
	kafka, err := testcontainers.Run(t.Context(), cmp.Or(os.Getenv("KAFKA_IMAGE"), "apache/kafka:4.4.0"),
		testcontainers.WithExposedPorts("9092/tcp"),
		// Kafka has to be told the address that clients use, so the port can't be left to Docker.
		testcontainers.WithHostConfigModifier(func(host *container.HostConfig) {
			host.PortBindings = network.PortMap{network.MustParsePort("9092/tcp"): {binding}}
		}),
		testcontainers.WithEnv(map[string]string{
			"CLUSTER_ID":                                     "dGlkZWxpbmUtdGVzdGJlZA",
			"KAFKA_NODE_ID":                                  "1",
			"KAFKA_PROCESS_ROLES":                            "broker,controller",
			"KAFKA_LOG_DIRS":                                 "/var/lib/kafka/data",
			"KAFKA_LISTENERS":                                "OUTSIDE://:9092,CONTROLLER://:9093,INSIDE://:9094",
			"KAFKA_ADVERTISED_LISTENERS":                     advertised,
			"KAFKA_LISTENER_SECURITY_PROTOCOL_MAP":           "OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT,INSIDE:PLAINTEXT",
			"KAFKA_INTER_BROKER_LISTENER_NAME":               "INSIDE",
			"KAFKA_CONTROLLER_LISTENER_NAMES":                "CONTROLLER",
			"KAFKA_CONTROLLER_QUORUM_VOTERS":                 "1@localhost:9093",
			"KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR":         "1",
			"KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR": "1",
			"KAFKA_TRANSACTION_STATE_LOG_MIN_ISR":            "1",
			"KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS":         "0",
			"KAFKA_LOG_CLEANER_BACKOFF_MS":                   "200",
		}),
		testcontainers.WithWaitStrategyAndDeadline(testbed.Timeout, listening),
	)
	testcontainers.CleanupContainer(t, kafka)
	must(t, err)

	args := []string{"test", "-tags=" + os.Getenv("TAGS"), "-count=1", "-run=" + kafkaTests, "./test/e2e"}
	tests := exec.CommandContext(t.Context(), "go", args...)
	tests.Dir = testbed.Root()
	tests.Env = append(os.Environ(), "TEST_KAFKA=127.0.0.1:"+port)
	if out, err := tests.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}
