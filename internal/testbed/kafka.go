package testbed

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
)

// Kafka is a cluster of Apache Kafka, in which each process is a broker and a controller.
type Kafka struct {
	Addresses []string
	// Brokers has each broker's process, by its id.
	Brokers   []*Process
	jars, dir string
}

// StartKafka starts n brokers from the jars in a folder, with their data in dir.
// Settings are added to each one's server.properties. In them, $LISTENERS stands for those that it has anyway.
func StartKafka(jars, dir string, n int, settings ...string) (*Kafka, error) {
	k := &Kafka{jars: jars, dir: dir, Addresses: make([]string, n), Brokers: make([]*Process, n)}
	controllers := make([]string, n)
	voters := make([]string, n)
	for id := range n {
		var err error
		k.Addresses[id], err = FreeAddress()
		if err == nil {
			controllers[id], err = FreeAddress()
		}
		if err != nil {
			return nil, err
		}
		voters[id] = fmt.Sprintf("%d@%s", id, controllers[id])
	}
	for id := range n {
		properties := fmt.Sprintf(serverProperties, id, k.Addresses[id], controllers[id], strings.Join(voters, ","),
			filepath.Join(dir, fmt.Sprint("kafka-", id)), n, n/2+1)
		properties += strings.ReplaceAll(strings.Join(settings, "\n"), "$LISTENERS", fmt.Sprintf("PLAINTEXT://%s,CONTROLLER://%s", k.Addresses[id], controllers[id]))
		if err := os.WriteFile(k.properties(id), []byte(properties), 0o600); err != nil {
			return nil, err
		}
		format := k.java("kafka.tools.StorageTool", "format", "--cluster-id", "dGlkZWxpbmUtdGVzdGJlZA", "--config", k.properties(id))
		if out, err := format.CombinedOutput(); err != nil {
			return nil, fmt.Errorf("format Kafka's folder: %w\n%s", err, out)
		}
	}
	var err error
	for id := 0; id < n && err == nil; id++ {
		err = k.StartBroker(id)
	}
	if err == nil {
		err = k.Brokers[0].Await(k.allJoined)
	}
	if err != nil {
		k.Stop()
	}
	return k, err
}

const serverProperties = `process.roles=broker,controller
node.id=%d
listeners=PLAINTEXT://%s,CONTROLLER://%s
controller.listener.names=CONTROLLER
controller.quorum.voters=%s
log.dirs=%s
auto.create.topics.enable=false
default.replication.factor=%[6]d
offsets.topic.replication.factor=%[6]d
offsets.topic.num.partitions=3
transaction.state.log.replication.factor=%[6]d
transaction.state.log.num.partitions=3
min.insync.replicas=%[7]d
transaction.state.log.min.isr=%[7]d
group.initial.rebalance.delay.ms=0
log.cleaner.backoff.ms=200
log.cleaner.dedupe.buffer.size=4194304
log.segment.delete.delay.ms=0
`

func (k *Kafka) properties(id int) string {
	return filepath.Join(k.dir, fmt.Sprintf("kafka-%d.properties", id))
}

func (k *Kafka) java(args ...string) *exec.Cmd {
	// The first tier of the compiler alone starts in half the time, which matters more here than peak speed.
	options := []string{"-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-Djava.net.preferIPv4Stack=true",
		"-Dorg.slf4j.simpleLogger.defaultLogLevel=error", "-cp", filepath.Join(k.jars, "*")}
	return exec.Command("java", append(options, args...)...)
}

// StartBroker starts one broker, for the first time or again.
func (k *Kafka) StartBroker(id int) (err error) {
	k.Brokers[id], err = Start(k.java("kafka.Kafka", k.properties(id)))
	return err
}

func (k *Kafka) allJoined() error {
	client, err := kgo.NewClient(kgo.SeedBrokers(k.Addresses...))
	if err != nil {
		return err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	brokers, err := kadm.NewClient(client).ListBrokers(ctx)
	if err == nil && len(brokers) < len(k.Addresses) {
		err = fmt.Errorf("%d of %d brokers have joined", len(brokers), len(k.Addresses))
	}
	return err
}

// Stop kills the brokers.
func (k *Kafka) Stop() {
	for _, broker := range k.Brokers {
		if broker != nil {
			broker.Kill()
		}
	}
}
