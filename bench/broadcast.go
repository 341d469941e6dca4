package main

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/tracking/flow"
)

// A pushServer is a running server of Server-sent events.
type pushServer struct {
	// pids are the processes that hold the connections.
	pids []int
	url  string
	// stream returns the URL at which a client subscribes to a topic.
	stream  func(topic string) string
	publish publishFunc
	// node is nil unless it is Tideline.
	node *node
}

type publishFunc func(c *connection, topic, data string) error

func (r *run) startTideline(flags ...string) pushServer {
	n := r.serve("", append(flags, "--roles=kafka,dispatcher,frontend,latency")...)
	return pushServer{
		pids:    []int{n.PID()},
		url:     n.URL,
		node:    n,
		publish: publishToTideline,
		stream:  func(topic string) string { return n.URL + "/v1/stream?topic=" + topic },
	}
}

func publishToTideline(c *connection, topic, data string) error {
	_, err := c.call(http.MethodPost, "/v1/topics/"+topic+"/events", data)
	return err
}

// resident returns the resident memory of some processes together.
func resident(pids ...int) (bytes int64) {
	for _, pid := range pids {
		bytes += memory(pid, "VmRSS")
	}
	return bytes
}

// idleMemory waits a while, and returns what each idle connection has added to the memory that was resident before.
func idleMemory(pids []int, before int64, connections int) string {
	time.Sleep(5 * time.Second)
	return fmt.Sprintf("%.1f KB", float64(resident(pids...)-before)/float64(connections)/1000)
}

func broadcastTable(title string) {
	table(title, "server", "deliveries", "delivered in all", "p50", "p90",
		"server CPU for each", "memory for an idle connection")
}

func measureBroadcast(r *run) {
	const rate = 100
	connections := r.scaled(10_000)
	broadcastTable(fmt.Sprintf("%d connections on one topic, at %d events a second", connections, rate))
	for _, candidate := range []struct {
		name  string
		start func() pushServer
	}{
		{"a bare loop", r.startBareLoop},
		{"Tideline, through Kafka", func() pushServer { return r.startTideline() }},
		{"Tideline, not measuring itself", func() pushServer { return r.startTideline("--track-share=0") }},
		{"Nchan", r.startNchan},
		{"Centrifugo", r.startCentrifugo},
	} {
		server := candidate.start()
		r.broadcast(candidate.name, server, connections, rate, func() *audience {
			return r.subscribe(connections, func(int) string { return server.stream("all") })
		})
	}
}

// broadcast measures one row, and stops the server.
func (r *run) broadcast(name string, server pushServer, connections, rate int, subscribe func() *audience) {
	defer r.cleanUp()
	empty := resident(server.pids...)
	subscribers := subscribe()
	perConnection := idleMemory(server.pids, empty, connections)
	if server.node != nil {
		awaitProfile := server.node.startProfile(name, r.duration)
		defer awaitProfile()
	}

	cpuBefore := cpu(server.pids...)
	start := time.Now()
	events, unanswered := r.publishToAll(server, rate)
	want := connections * events
	subscribers.awaitDeliveries(want, r.duration)
	got := subscribers.deliveries.Load()
	took := max(time.Since(start), r.duration)
	cpuUsed := cpu(server.pids...) - cpuBefore

	row(name,
		perSecond(float64(got)/took.Seconds()),
		percent(got, want),
		millis(subscribers.percentile(50)),
		millis(subscribers.percentile(90)),
		fmt.Sprintf("%.2f µs", float64(cpuUsed.Microseconds())/float64(got)),
		perConnection)
	if unanswered > 0 {
		row(fmt.Sprintf("… which left %d publishes unanswered", unanswered), "", "", "", "", "", "")
	}
	if server.node != nil && r.authority == nil {
		compareOwnLatency(server.node, subscribers)
	}
}

// publishToAll publishes to the topic "all" for the run's duration.
func (r *run) publishToAll(server pushServer, rate int) (events int, unanswered int64) {
	var failures atomic.Int64
	// With a publisher for each event of 4 s, a server that is slow to answer does not slow the load.
	events = r.onSchedule(rate, 4*rate, func() publisher {
		c := r.dial(server.url)
		return func(_ int, due time.Time) error {
			err := server.publish(c, "all", payload(due))
			if err != nil && server.node == nil {
				// A peer that has fallen behind may hang up. What it loses shows in the count.
				failures.Add(1)
				return c.reopen()
			}
			return err
		}
	})
	return events, failures.Load()
}

// compareOwnLatency adds rows that set the latency which Tideline has measured beside what its clients' sockets saw.
func compareOwnLatency(n *node, subscribers *audience) {
	time.Sleep(3 * time.Second) // By then the report has the minute that is still open.
	var own flow.Report
	check(n.Client().Do(n.ctx, http.MethodGet, "/v1/latency/realtime", nil, &own))
	if own.Count == 0 {
		return
	}
	p50 := subscribers.percentileOf(subscribers.arrivals, 50)
	p90 := subscribers.percentileOf(subscribers.arrivals, 90)
	row("… up to the client's socket", "", "", millis(p50), millis(p90), "", "")
	row("… as it measured itself", "", fmt.Sprint(own.Count, " samples"),
		fmt.Sprintf("%.2f ms", own.P50MS), fmt.Sprintf("%.2f ms", own.P90MS), "", "")
}

// measurePersonal publishes straight to Kafka, as a back end at this rate would.
func measurePersonal(r *run) {
	topics := r.scaled(10_000)
	server := r.startTideline()
	subscribers := r.subscribe(topics, func(i int) string { return server.stream(fmt.Sprint("member:", i)) })
	producer := must(kgo.NewClient(kgo.SeedBrokers(server.node.Kafka), kgo.DefaultProduceTopic("tideline.events")))
	defer producer.Close()
	table(fmt.Sprintf("%d personal topics, on one dispatcher", topics), "published", "delivered in all", "p50", "p99")
	rate := r.scaled(20_000)
	var results kgo.FirstErrPromise
	want := r.onSchedule(rate, 1, func() publisher {
		return func(n int, due time.Time) error {
			topic := fmt.Sprint("member:", n%topics)
			value := fmt.Appendf(nil, `{"topic":%q,"data":%s}`, topic, payload(due))
			producer.Produce(r.ctx, &kgo.Record{Key: []byte(topic), Value: value}, results.Promise())
			return nil
		}
	})
	check(results.Err())
	subscribers.awaitDeliveries(want, r.duration)
	row(perSecond(float64(rate)),
		percent(subscribers.deliveries.Load(), want),
		millis(subscribers.percentile(50)),
		millis(subscribers.percentile(99)))
}
