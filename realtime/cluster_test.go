package realtime

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/pipelines/dispatch"
	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

const (
	testPartitions = 2
	// testRetention is how long the dispatcher holds an event, given its history of a second.
	testRetention   = time.Second + liveproto.RenewEvery
	testClientBytes = 10_000
	testHeartbeat   = 8 * time.Second
	// testTimeout is in fake time.
	testTimeout = time.Minute
)

// A testCluster is Kafka, a dispatcher and any number of frontends, on fake time and on a network in memory.
type testCluster struct {
	t       *testing.T
	network kfake.VirtualNetwork
	brokers []string
	nodes   int
	index   *testIndex
	// publisher is the dispatcher's node, whose connections to Kafka the test uses too.
	publisher *testNode
}

// withCluster runs a test with a cluster that has no frontend yet.
func withCluster(t *testing.T, test func(*testing.T, *testCluster)) {
	synctest.Test(t, func(t *testing.T) {
		cluster := &testCluster{t: t, index: newTestIndex()}
		broker, err := kfake.NewCluster(
			kfake.NumBrokers(1),
			kfake.Ports(9092),
			kfake.ListenFn(cluster.network.Listen),
			kfake.SeedTopics(testPartitions, kafka.EventsByTopic),
			kfake.SeedTopics(1, kafka.Nodes, kafka.Events, kafka.Presence, kafka.Timelines, kafka.Heartbeats),
		)
		must(t, err)
		t.Cleanup(broker.Close)
		cluster.brokers = broker.ListenAddrs()
		cluster.startDispatcher()
		test(t, cluster)
	})
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// await lets fake time pass until a condition holds.
func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	deadline := time.Now().Add(testTimeout)
	for synctest.Wait(); !holds(); synctest.Wait() {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
		pass(50 * time.Millisecond)
	}
}

// pass moves fake time on, and returns once all that was due has happened.
func pass(d time.Duration) {
	<-time.After(d)
	synctest.Wait()
}

// runUntilCleanup runs a task, and returns a function that stops it earlier.
func runUntilCleanup(t *testing.T, task func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		if err := task(ctx); err != nil && ctx.Err() == nil {
			t.Error(err)
		}
	})
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}

// A testNode has what every node has.
type testNode struct {
	url     string
	log     *slog.Logger
	kafka   *kafka.Cluster
	roster  *membership.Roster
	events  *keyed.Writer
	metrics *prometheus.Registry
	mux     *api.Mux
}

func (c *testCluster) startNode() *testNode {
	t := c.t
	c.nodes++
	name := fmt.Sprint("node-", c.nodes)
	address := fmt.Sprint("localhost:", 8000+c.nodes)
	node := &testNode{
		url:     "http://" + address,
		log:     slog.New(slog.NewTextHandler(t.Output(), nil)).With("node", name),
		metrics: prometheus.NewRegistry(),
	}

	var err error
	config := kafka.Config{Brokers: c.brokers, Dial: c.network.DialContext, Log: node.log}
	node.kafka, err = kafka.Connect(t.Context(), config)
	must(t, err)
	t.Cleanup(node.kafka.Close)
	self := membership.Node{Name: name, URL: node.url, Started: time.Now()}
	node.roster, err = membership.Join(t.Context(), node.kafka, self, node.log)
	must(t, err)
	t.Cleanup(node.roster.Close)
	runUntilCleanup(t, node.roster.Run)
	node.events, err = keyed.NewWriter(t.Context(), node.kafka, kafka.EventsByTopic)
	must(t, err)
	t.Cleanup(node.events.Close)

	unprotected := func(_ string, handler api.Handler) api.Handler { return handler }
	node.mux = api.NewMux(api.Sites{}, unprotected, node.log, node.metrics)
	listener, err := c.network.Listen("tcp", address)
	must(t, err)
	runUntilCleanup(t, func(ctx context.Context) error {
		return api.Serve(ctx, listener, nil, testTimeout, node.mux, node.log)
	})
	return node
}

func (c *testCluster) startDispatcher() {
	node := c.startNode()
	dispatcher := dispatch.New(dispatch.Config{
		Kafka:        node.kafka,
		Roster:       node.roster,
		Events:       node.events,
		History:      testRetention - liveproto.RenewEvery,
		HistoryBytes: 1 << 24,
		Now:          time.Now,
		Log:          node.log,
		Metrics:      node.metrics,
	})
	dispatcher.Register(node.mux)
	Register(node.mux, nil, node.roster, c.newPeerClient())
	runUntilCleanup(c.t, dispatcher.Run)
	c.publisher = node
}

func (c *testCluster) newPeerClient() *http.Client {
	client := api.NewPeerClient(c.network.DialContext, nil, "")
	c.t.Cleanup(client.CloseIdleConnections)
	return client
}

// A testFrontend serves the protocol of JSON lines at linesPath, beside its usual routes.
type testFrontend struct {
	cluster  *testCluster
	node     *testNode
	frontend *Frontend
	lines    *linesProtocol
	// frames holds up what the dispatcher streams to it, and history its requests for missed events.
	frames  gates
	history gates
	stop    func()
}

// startFrontend returns a frontend once it is ready.
func (c *testCluster) startFrontend() *testFrontend {
	node := c.startNode()
	f := &testFrontend{cluster: c, node: node, lines: new(linesProtocol)}
	peers := &http.Client{Transport: &gatedTransport{next: c.newPeerClient().Transport, frontend: f}}
	var err error
	f.frontend, err = New(Config{
		Kafka:          node.kafka,
		Roster:         node.roster,
		Events:         node.events,
		Peers:          peers,
		Index:          c.index,
		MaxConnections: 1000,
		ClientBytes:    testClientBytes,
		Heartbeat:      testHeartbeat,
		Now:            time.Now,
		Log:            node.log,
		Metrics:        node.metrics,
	})
	must(c.t, err)
	c.t.Cleanup(f.frontend.Close)
	Register(node.mux, f.frontend, node.roster, peers)
	f.serve(linesPath, f.lines)
	f.stop = runUntilCleanup(c.t, f.frontend.Run)
	await(c.t, "the frontend is ready", func() bool { return f.frontend.Ready() == nil })
	return f
}

// serve adds a route that opens streams in a protocol.
func (f *testFrontend) serve(path string, protocol transport.Protocol) {
	f.node.mux.Handle("GET "+path, streamHandler(protocol, f.frontend.opener, f.frontend.writers))
}

// closedAs returns how many streams have ended for a reason.
func (f *testFrontend) closedAs(reason closeReason) int {
	return f.counter("tideline_stream_closed_total", string(reason))
}

// counter returns the value of a metric that has at most one label.
func (f *testFrontend) counter(name, label string) int {
	families, err := f.node.metrics.Gather()
	must(f.cluster.t, err)
	for _, family := range families {
		for _, metric := range family.GetMetric() {
			hasLabel := len(metric.GetLabel()) == 0 || metric.GetLabel()[0].GetValue() == label
			if family.GetName() == name && hasLabel {
				return int(metric.GetCounter().GetValue())
			}
		}
	}
	return 0
}

// publish writes an event for each of some texts to the keyed topic, and returns once all has happened that needs no
// time to pass.
func (c *testCluster) publish(topic string, texts ...string) {
	c.t.Helper()
	events := make([]liveproto.Event, len(texts))
	for i, text := range texts {
		events[i] = liveproto.Event{Topic: topic, Data: fmt.Sprintf("%q", text)}
	}
	c.publishEvents(events...)
}

func (c *testCluster) publishEvents(events ...liveproto.Event) {
	c.t.Helper()
	must(c.t, c.write(events...))
	synctest.Wait()
}

func (c *testCluster) write(events ...liveproto.Event) error {
	items := c.publisher.events.NewBatch()
	for _, event := range events {
		event.Time = time.Now().UnixNano()
		items.Add(event.Topic, keyed.Origin{}, event.Append(nil))
	}
	return c.publisher.events.Write(c.t.Context(), items)
}

// records returns all that a Kafka topic holds.
func (c *testCluster) records(topic string) (records []*kgo.Record) {
	c.t.Helper()
	synctest.Wait()
	starts, ends, err := c.publisher.kafka.Bounds(c.t.Context(), topic)
	must(c.t, err)
	must(c.t, c.publisher.kafka.Read(c.t.Context(), topic, starts, ends, func(record *kgo.Record) error {
		records = append(records, record)
		return nil
	}))
	return records
}

func partitionOf(topic string) int32 { return keyed.Partition(topic, testPartitions) }

// topicIn returns the name of a live topic in a partition, which starts with a prefix.
func topicIn(partition int32, prefix string) string {
	name := prefix
	for partitionOf(name) != partition {
		name += "x"
	}
	return name
}

// A gate holds up those who pass it while it is shut. Its zero value is open.
type gate struct {
	opened  atomic.Pointer[chan struct{}]
	waiting atomic.Int32
}

func (g *gate) shut() { g.opened.Store(new(make(chan struct{}))) }

func (g *gate) open() { close(*g.opened.Swap(nil)) }

func (g *gate) enter(ctx context.Context) error {
	opened := g.opened.Load()
	if opened == nil {
		return nil
	}
	g.waiting.Add(1)
	defer g.waiting.Add(-1)
	select {
	case <-*opened:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// gates has one for each partition.
type gates [testPartitions]gate

func (g *gates) shut() {
	for i := range g {
		g[i].shut()
	}
}

func (g *gates) open() {
	for i := range g {
		g[i].open()
	}
}

// A gatedTransport puts a frontend's gates in the way of its calls.
type gatedTransport struct {
	next     http.RoundTripper
	frontend *testFrontend
}

func (g *gatedTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	if !strings.HasPrefix(r.URL.Path, "/internal/") {
		return g.next.RoundTrip(r)
	}
	partition, err := requestedPartition(r)
	if err != nil {
		return nil, err
	}
	if r.URL.Path == liveproto.HistoryPath {
		if err := g.frontend.history[partition].enter(r.Context()); err != nil {
			return nil, err
		}
		return g.next.RoundTrip(r)
	}
	response, err := g.next.RoundTrip(r)
	if err == nil && response.StatusCode == http.StatusOK {
		response.Body = &gatedBody{ctx: r.Context(), body: response.Body, gate: &g.frontend.frames[partition]}
	}
	return response, err
}

func requestedPartition(r *http.Request) (int32, error) {
	body, err := r.GetBody()
	if err != nil {
		return 0, err
	}
	var request liveproto.Request
	err = json.NewDecoder(body).Decode(&request)
	return request.Partition, err
}

type gatedBody struct {
	ctx  context.Context
	body io.ReadCloser
	gate *gate
}

// Read passes the gate last, since it may have been shut during the wait for a frame.
func (b *gatedBody) Read(p []byte) (int, error) {
	n, err := b.body.Read(p)
	if err := b.gate.enter(b.ctx); err != nil {
		return 0, err
	}
	return n, err
}

func (b *gatedBody) Close() error { return b.body.Close() }
