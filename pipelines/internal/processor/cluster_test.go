package processor

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
)

// The topics and groups of the tests' pipeline. Each topic has three partitions.
const (
	sourceTopic    = "source"
	inputTopic     = "input"
	changelogTopic = "changelog"
	outputTopic    = "output"
	shuffleGroup   = "shuffle"
	runnerGroup    = "runner"
	partitions     = 3
)

// tick is how long the tests' polls wait for records.
const tick = 25 * time.Millisecond

// A testCluster is a broker in the test's process, a connection to it, and a clock that only the test moves.
type testCluster struct {
	t *testing.T
	// ctx ends when the test has waited for too long.
	ctx      context.Context
	broker   *kfake.Cluster
	kafka    *kafka.Cluster
	producer *kgo.Client
	clock    *manualClock
	log      *slog.Logger
}

func newTestCluster(t *testing.T) *testCluster {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	c := &testCluster{
		t:     t,
		ctx:   ctx,
		clock: &manualClock{now: time.Now().Truncate(time.Second)},
		log:   slog.New(slog.NewTextHandler(t.Output(), nil)),
		broker: kfake.MustCluster(
			kfake.NumBrokers(1),
			kfake.SeedTopics(partitions, sourceTopic, inputTopic, changelogTopic, outputTopic),
			kfake.SeedTopics(1, kafka.Nodes, kafka.DeadLetters)),
	}
	t.Cleanup(c.broker.Close)
	var err error
	c.kafka, err = kafka.Connect(ctx, kafka.Config{Brokers: c.broker.ListenAddrs(), Log: c.log})
	c.must(err)
	t.Cleanup(c.kafka.Close)
	c.producer, err = newProducer(c.kafka, runnerGroup)
	c.must(err)
	t.Cleanup(c.producer.Close)
	return c
}

func (c *testCluster) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

// await returns once done reports true.
func (c *testCluster) await(what string, done func() bool) {
	c.t.Helper()
	backoff := kafka.Backoff{Max: tick}
	for !done() {
		if err := backoff.Wait(c.ctx); err != nil {
			c.t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func (c *testCluster) expect(what string, got []string, want ...string) {
	c.t.Helper()
	if !slices.Equal(got, want) {
		c.t.Fatalf("%s: got %q, want %q", what, got, want)
	}
}

// write writes a record for each value. It tries again if the topic has been created anew.
func (c *testCluster) write(topic string, partition int32, values ...string) {
	c.t.Helper()
	for _, value := range values {
		c.must(kafka.Retry(c.ctx, func() error {
			record := &kgo.Record{Topic: topic, Partition: partition, Value: []byte(value)}
			return c.producer.ProduceSync(c.ctx, record).FirstErr()
		}))
	}
}

// send writes items to the input, each in a record of its own.
func (c *testCluster) send(partition int32, items ...string) {
	c.t.Helper()
	for _, item := range items {
		batch := keyed.NewBatch(inputTopic, partitions)
		batch.AddTo(partition, keyed.Origin{}, []byte(item))
		c.write(inputTopic, partition, string(batch.Records()[0].Value))
	}
}

// values returns those of a partition's records.
func (c *testCluster) values(topic string, partition int32) (values []string) {
	c.t.Helper()
	ends, err := c.kafka.AwaitEnds(c.ctx, topic)
	c.must(err)
	from := kafka.Offsets{partition: c.broker.PartitionInfo(topic, partition).LogStartOffset}
	c.must(c.kafka.Read(c.ctx, topic, from, ends, func(record *kgo.Record) error {
		values = append(values, string(record.Value))
		return nil
	}))
	return values
}

func (c *testCluster) recreate(topic string) {
	c.t.Helper()
	c.must(c.broker.DeleteTopic(topic))
	c.must(c.broker.CreateTopic(topic, partitions, nil))
}

// counted returns the sum of a collector's counters.
func (c *testCluster) counted(collector prometheus.Collector) (sum float64) {
	c.t.Helper()
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector)
	families, err := registry.Gather()
	c.must(err)
	for _, family := range families {
		for _, metric := range family.Metric {
			sum += metric.Counter.GetValue()
		}
	}
	return sum
}

// node returns what a node of some name gives to its stages.
func (c *testCluster) node(name string) Environment {
	c.t.Helper()
	roster, err := membership.Join(c.ctx, c.kafka, membership.Node{Name: name}, c.log)
	c.must(err)
	c.t.Cleanup(roster.Close)
	return Environment{Kafka: c.kafka, Roster: roster, Now: c.clock.Now, Log: c.log, Metrics: prometheus.NewRegistry()}
}

// start runs a stage in the background, until stop is called or the test ends.
func (c *testCluster) start(run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(c.ctx)
	var running sync.WaitGroup
	running.Go(func() {
		if err := run(ctx); err != nil {
			c.t.Errorf("a stage has ended: %v", err)
		}
	})
	stop = func() {
		cancel()
		running.Wait()
	}
	c.t.Cleanup(stop)
	return stop
}

type manualClock struct {
	mu  sync.Mutex
	now time.Time
	// drift is how far the clock moves each time that it is read.
	drift time.Duration
}

func (c *manualClock) Now() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.now = c.now.Add(c.drift)
	return c.now
}

func (c *manualClock) advance(d time.Duration) time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.now = c.now.Add(d)
	return c.now
}

func (c *manualClock) setDrift(d time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.drift = d
}

// A recorder is a processor that remembers all that it is given. It writes each item to its changelog, and forwards it
// to the output. It can't read the item "damaged", nor a change of a later format.
type recorder struct {
	start               Start
	restored, processed []string
	moment              Moment
	// written is how many of the processed items have been put out.
	written int
	copies  keyed.Deduplicator
	// trimBefore is what its outputs ask for.
	trimBefore int64
}

// laterFormat is a record that a later release has written.
const laterFormat = "\x02later"

func newRecorder(start Start) *recorder {
	return &recorder{start: start, copies: make(keyed.Deduplicator)}
}

func (r *recorder) Restore(record *kgo.Record, _ time.Time) error {
	switch value := string(record.Value); value {
	case laterFormat:
		return keyed.ErrLaterFormat
	case "damaged":
		return errors.New("it is damaged")
	default:
		r.restored = append(r.restored, value)
		return nil
	}
}

func (r *recorder) Process(item keyed.Item, _ time.Time) error {
	if item.Data == "damaged" {
		return errors.New("it is damaged")
	}
	if isNew := r.copies.Accept(item.Origin); isNew {
		r.processed = append(r.processed, strings.Clone(item.Data))
	}
	return nil
}

func (r *recorder) Punctuate(moment Moment) Output {
	r.moment = moment
	out := Output{ResumeFrom: moment.Offset, TrimBefore: r.trimBefore}
	for _, item := range r.processed[r.written:] {
		forwarded := &kgo.Record{Topic: outputTopic, Partition: r.start.Partition, Value: []byte(item)}
		out.Changes = append(out.Changes, &kgo.Record{Value: []byte(item)})
		out.Forward = append(out.Forward, forwarded)
	}
	r.written = len(r.processed)
	return out
}
