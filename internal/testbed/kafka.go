package testbed

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
)

// Kafka is a cluster of Apache Kafka, in which each process is a broker and a controller.
type Kafka struct {
	Addresses []string
	// Brokers has each broker's process, by its id.
	Brokers []*Process

	// controllers has the address of each one's controller.
	controllers []string
	jars        string
	dir         string
}

// StartKafka starts n brokers from the jars in a folder, with their data in dir.
// Settings are added to each one's server.properties. In them, $LISTENERS stands for those that it has anyway.
func StartKafka(jars, dir string, n int, settings ...string) (*Kafka, error) {
	k := &Kafka{jars: jars, dir: dir, Brokers: make([]*Process, n)}
	for range n {
		broker, err := FreeAddress()
		if err != nil {
			return nil, err
		}
		controller, err := FreeAddress()
		if err != nil {
			return nil, err
		}
		k.Addresses = append(k.Addresses, broker)
		k.controllers = append(k.controllers, controller)
	}
	for id := range n {
		if err := k.prepareBroker(id, settings); err != nil {
			return nil, err
		}
	}
	if err := k.startAll(); err != nil {
		k.Stop()
		return k, err
	}
	return k, nil
}

// prepareBroker writes a broker's properties and formats its folder.
func (k *Kafka) prepareBroker(id int, settings []string) error {
	var voters []string
	for voter, address := range k.controllers {
		voters = append(voters, fmt.Sprintf("%d@%s", voter, address))
	}
	listeners := fmt.Sprintf("PLAINTEXT://%s,CONTROLLER://%s", k.Addresses[id], k.controllers[id])
	replicas := len(k.Addresses)
	properties := strings.NewReplacer(
		"$ID", strconv.Itoa(id),
		"$LISTENERS", listeners,
		"$VOTERS", strings.Join(voters, ","),
		"$DATA", filepath.Join(k.dir, fmt.Sprint("kafka-", id)),
		"$REPLICAS", strconv.Itoa(replicas),
		"$MAJORITY", strconv.Itoa(replicas/2+1),
	).Replace(serverProperties + strings.Join(settings, "\n"))
	if err := os.WriteFile(k.properties(id), []byte(properties), 0o600); err != nil {
		return err
	}
	format := k.java("kafka.tools.StorageTool", "format", "--cluster-id", clusterID, "--config", k.properties(id))
	if out, err := format.CombinedOutput(); err != nil {
		return fmt.Errorf("format Kafka's folder: %w\n%s", err, out)
	}
	return nil
}

func (k *Kafka) startAll() error {
	for id := range k.Brokers {
		if err := k.StartBroker(id); err != nil {
			return err
		}
	}
	return k.Brokers[0].Await(k.allJoined)
}

// clusterID is "tideline-testbed" in base64.
const clusterID = "dGlkZWxpbmUtdGVzdGJlZA"

const serverProperties = `process.roles=broker,controller
node.id=$ID
listeners=$LISTENERS
controller.listener.names=CONTROLLER
controller.quorum.voters=$VOTERS
log.dirs=$DATA
auto.create.topics.enable=false
default.replication.factor=$REPLICAS
offsets.topic.replication.factor=$REPLICAS
offsets.topic.num.partitions=3
transaction.state.log.replication.factor=$REPLICAS
transaction.state.log.num.partitions=3
min.insync.replicas=$MAJORITY
transaction.state.log.min.isr=$MAJORITY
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
	if err != nil {
		return err
	}
	if len(brokers) < len(k.Addresses) {
		return fmt.Errorf("%d of %d brokers have joined", len(brokers), len(k.Addresses))
	}
	return nil
}

// Stop kills the brokers.
func (k *Kafka) Stop() {
	for _, broker := range k.Brokers {
		if broker != nil {
			broker.Kill()
		}
	}
}
