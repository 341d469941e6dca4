//go:build synctests && !rocksdb

package simulation

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/api/admin"
)

// The machines are on a network that exists only in memory. Its addresses are those for documentation.
var (
	kafkaAddress       = netip.MustParseAddr("192.0.2.1")
	applicationAddress = netip.MustParseAddr("192.0.2.2")
)

const topicPrefix = "tideline."

// A world is one seed's cluster, and the application that uses it.
type world struct {
	t     *testing.T
	seed  uint64
	began time.Time
	log   *slog.Logger

	network *network
	kafka   *kfake.Cluster
	// kafkaEndpoint is shared by all its brokers.
	kafkaEndpoint *endpoint
	machines      []*machine
	replicaSets   []string
	processes     sync.WaitGroup
	// backups is a real folder, since the index nodes reach it through a library that knows no other kind.
	backups string

	// application is where the loads run. No fault strikes it.
	application *endpoint
	http        *http.Client
	producer    *kgo.Client

	outages outages
	report  report
}

func newWorld(t *testing.T, seed uint64, plan plan, log *slog.Logger) *world {
	w := &world{t: t, seed: seed, began: time.Now(), log: log, replicaSets: plan.replicaSets, backups: t.TempDir()}
	w.network = newNetwork(w.newRandom("network"), plan.hiccups)
	w.startKafka(plan.brokers)

	w.application = w.network.attach(applicationAddress)
	w.http = &http.Client{Transport: &http.Transport{DialContext: w.application.dial, MaxIdleConnsPerHost: 16}}
	w.producer = w.newKafkaClient(kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerLinger(0))

	for i, name := range machineNames {
		m := &machine{
			world:      w,
			name:       name,
			address:    netip.AddrFrom4([4]byte{192, 0, 2, byte(10 + i)}),
			replicaSet: replicaSetOf(name),
			disk:       newDisk(),
			holdsLevel: plan.upgrades,
		}
		w.machines = append(w.machines, m)
	}
	for _, name := range plan.running {
		w.machine(name).start()
	}
	return w
}

func (w *world) startKafka(brokers int) {
	w.kafkaEndpoint = w.network.attach(kafkaAddress)
	port := uint16(9091)
	listen := func(string, string) (net.Listener, error) {
		port++
		return w.kafkaEndpoint.listen(context.Background(), netip.AddrPortFrom(kafkaAddress, port).String())
	}
	w.kafka = kfake.MustCluster(kfake.NumBrokers(brokers), kfake.ListenFn(listen))
}

func (w *world) newKafkaClient(options ...kgo.Opt) *kgo.Client {
	c, err := kgo.NewClient(append(options,
		kgo.SeedBrokers(kafkaAddress.String()+":9092"),
		kgo.Dialer(w.application.dial),
		kgo.MetadataMinAge(250*time.Millisecond),
		kgo.DisableClientMetrics())...)
	if err != nil {
		panic(err)
	}
	return c
}

// close leaves no goroutine behind, or synctest fails the seed.
func (w *world) close() {
	for _, m := range w.running(nil) {
		m.crash()
	}
	w.processes.Wait()
	w.producer.Close()
	w.application.kill()
	w.kafka.Close()
	w.kafkaEndpoint.kill()
	time.Sleep(time.Minute) // Fake time, in which what is left notices that its connection has ended.
}

// newRandom returns a source that depends only on the seed and its purpose, and so not on how goroutines take turns.
func (w *world) newRandom(purpose string) *rand.Rand { return newRandom(w.seed, purpose) }

func newRandom(seed uint64, purpose string) *rand.Rand {
	hash := fnv.New64a()
	hash.Write([]byte(purpose))
	return rand.New(rand.NewPCG(seed, hash.Sum64()))
}

func oneOf[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func between(random *rand.Rand, least, most time.Duration) time.Duration {
	return (least + time.Duration(random.Int64N(int64(most-least)))).Truncate(time.Millisecond)
}

// now returns the time since the world began.
func (w *world) now() time.Duration { return time.Since(w.began) }

func (w *world) machine(name string) *machine { return w.machines[slices.Index(machineNames, name)] }

// running returns the machines that run a node and that match, unless that is nil.
func (w *world) running(match func(*machine) bool) (machines []*machine) {
	for _, m := range w.machines {
		if m.isRunning() && (match == nil || match(m)) {
			machines = append(machines, m)
		}
	}
	return machines
}

// anyWorker picks as a load balancer would: it knows which have stopped, but not which are frozen or cut off.
func (w *world) anyWorker(random *rand.Rand) *machine {
	workers := w.running(func(m *machine) bool { return !m.isIndexer() })
	if len(workers) == 0 {
		return w.machines[0]
	}
	return oneOf(random, workers...)
}

func (w *world) clientOf(m *machine) *client.Client {
	return &client.Client{URL: m.url(), HTTP: w.http}
}

// call sends one request, and gives it a time limit.
func (w *world) call(m *machine, limit time.Duration, method, path string, body []byte, answer any) error {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	return w.clientOf(m).Do(ctx, method, path, body, answer)
}

func (w *world) operate(m *machine, operation string, answer any) error {
	return w.call(m, time.Minute, http.MethodPost, "/v1/admin/nodes/"+m.name+"/"+operation, nil, answer)
}

func (w *world) status(from *machine) (status admin.Status, _ error) {
	err := w.call(from, 10*time.Second, http.MethodGet, "/v1/status", nil, &status)
	return status, err
}

// troubles returns those that a node shows of itself, by cause.
func (w *world) troubles(of *machine) (map[string]string, error) {
	status, err := w.status(of)
	for _, n := range status.Nodes {
		if n.Name == of.name {
			return n.Troubles, nil
		}
	}
	return nil, err
}

// recoveryLimit is how long the cluster has to come to any state that is due, once no fault is left.
const recoveryLimit = 90 * time.Second

// eventually fails the seed unless a check comes to hold, and reports whether it did.
func (w *world) eventually(of guarantee, check func() error) bool {
	deadline := w.now() + recoveryLimit
	for {
		err := check()
		if err == nil {
			return true
		}
		if w.now() > deadline {
			w.failf(of, "after %v, still: %v", recoveryLimit, err)
			return false
		}
		time.Sleep(time.Second)
	}
}

// checkHealth returns nil if every node is ready and has no trouble, and each replica set serves all and is up to date.
func (w *world) checkHealth() error {
	running := w.running(nil)
	for _, m := range running {
		if err := w.call(m, time.Second, http.MethodGet, "/readyz", nil, nil); err != nil {
			return fmt.Errorf("%s is not ready: %w", m.name, err)
		}
	}
	status, err := w.status(running[0])
	if err != nil {
		return err
	}
	var problems []error
	for _, n := range status.Nodes {
		switch index := n.Index; {
		case n.Silent == w.machine(n.Name).isRunning():
			problems = append(problems, fmt.Errorf("%s is wrongly taken for silent or live", n.Name))
		case n.Silent:
		case len(n.Troubles) > 0:
			problems = append(problems, fmt.Errorf("%s has the troubles %v", n.Name, n.Troubles))
		case index != nil && (index.Behind || index.Serving != index.Assigned || index.Serving.Empty()):
			problems = append(problems, fmt.Errorf("%s is not up to date: %+v", n.Name, *index))
		}
	}
	least := slices.Min(status.Replicas)
	most := slices.Max(status.Replicas)
	if least != len(w.replicaSets) || most != least {
		problems = append(problems, fmt.Errorf("the partitions have %d to %d replicas", least, most))
	}
	return errors.Join(problems...)
}

// produce writes records to one partition of a topic, and returns when Kafka has them.
func (w *world) produce(topic string, partition int32, values ...[]byte) {
	var records []*kgo.Record
	for _, value := range values {
		records = append(records, &kgo.Record{Topic: topicPrefix + topic, Partition: partition, Value: value})
	}
	if err := w.producer.ProduceSync(context.Background(), records...).FirstErr(); err != nil {
		panic(fmt.Sprintf("the application's producer has failed: %v", err))
	}
}

// readTopic returns all records of a topic, each partition's in order.
func (w *world) readTopic(topic string) (records []*kgo.Record, _ error) {
	starts := make(map[int32]kgo.Offset)
	ends := make(map[int32]int64)
	for _, p := range w.kafka.PartitionInfos(topicPrefix + topic) {
		if p.HighWatermark > p.LogStartOffset {
			starts[p.Partition] = kgo.NewOffset().At(p.LogStartOffset)
			ends[p.Partition] = p.HighWatermark
		}
	}
	consumer := w.newKafkaClient(kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{topicPrefix + topic: starts}))
	defer consumer.Close()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	for len(ends) > 0 && ctx.Err() == nil {
		for _, r := range consumer.PollFetches(ctx).Records() {
			records = append(records, r)
			if r.Offset+1 >= ends[r.Partition] {
				delete(ends, r.Partition)
			}
		}
	}
	return records, ctx.Err()
}
