package main

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/tracking/flow"
)

// A pusher is a running server of Server-sent events.
type pusher struct {
	// pids are the processes that hold the connections.
	pids    []int
	stream  func(topic string) string
	url     string
	publish func(c *connection, topic, data string) error
	node    *node // Nil unless it is Tideline.
}

func (r *run) startTideline(flags ...string) pusher {
	n := r.serve("", append(flags, "--roles=kafka,dispatcher,frontend,latency")...)
	return pusher{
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

func (p pusher) resident() (bytes int64) {
	for _, pid := range p.pids {
		bytes += memory(pid, "VmRSS")
	}
	return bytes
}

// settledMemory returns what each connection has added to the resident memory, after they have been idle for a while.
func (p pusher) settledMemory(empty int64, connections int) string {
	time.Sleep(5 * time.Second)
	return fmt.Sprintf("%.1f KB", float64(p.resident()-empty)/float64(connections)/1000)
}

func percent(got int64, want int) string {
	return fmt.Sprintf("%.1f%%", 100*float64(got)/float64(want))
}

func broadcastTable(title string) {
	table(title, "server", "deliveries", "delivered in all", "p50", "p90", "server CPU for each", "memory for an idle connection")
}

func measureBroadcast(r *run) {
	const rate = 100
	connections := r.scaled(10_000)
	broadcastTable(fmt.Sprintf("%d connections on one topic, at %d events a second", connections, rate))
	for _, server := range []struct {
		name  string
		start func() pusher
	}{
		{"a bare loop", r.startBareLoop},
		{"Tideline, through Kafka", func() pusher { return r.startTideline() }},
		{"Tideline, not measuring itself", func() pusher { return r.startTideline("--track-share=0") }},
		{"Nchan", r.startNchan},
		{"Centrifugo", r.startCentrifugo},
	} {
		p := server.start()
		r.broadcast(server.name, p, connections, rate, func() *audience { return r.gather(connections, func(int) string { return p.stream("all") }) })
	}
}

// broadcast measures one row, and stops the server.
func (r *run) broadcast(name string, p pusher, connections, rate int, gather func() *audience) {
	defer r.cleanUp()
	empty := p.resident()
	a := gather()
	perConnection := p.settledMemory(empty, connections)
	if p.node != nil {
		defer p.node.profiling(name, r.duration)()
	}
	used := cpu(p.pids...)
	start := time.Now()
	var unanswered atomic.Int64
	// With a publisher for each event of 4 s, a server that is slow to answer does not slow the load.
	want := connections * r.onSchedule(rate, 4*rate, func() func(int, time.Time) error {
		c := r.dial(p.url)
		return func(_ int, due time.Time) error {
			err := p.publish(c, "all", payload(due))
			if err != nil && p.node == nil { // A peer that has fallen behind may hang up. What it loses shows in the count.
				unanswered.Add(1)
				return c.reopen()
			}
			return err
		}
	})
	a.settle(want, r.duration)
	got := a.deliveries.Load()
	row(name, perSecond(float64(got)/max(time.Since(start), r.duration).Seconds()), percent(got, want), millis(a.percentile(50)), millis(a.percentile(90)),
		fmt.Sprintf("%.2f µs", float64((cpu(p.pids...)-used).Microseconds())/float64(got)), perConnection)
	if n := unanswered.Load(); n > 0 {
		row(fmt.Sprintf("… which left %d publishes unanswered", n), "", "", "", "", "", "")
	}
	if p.node != nil && r.authority == nil {
		time.Sleep(3 * time.Second) // The open window shows.
		if own := p.node.latency("realtime"); own.Count > 0 {
			row("… up to the client's socket", "", "", millis(a.percentileOf(a.arrivals, 50)), millis(a.percentileOf(a.arrivals, 90)), "", "")
			row("… as it measured itself", "", fmt.Sprint(own.Count, " samples"), fmt.Sprintf("%.2f ms", own.P50MS), fmt.Sprintf("%.2f ms", own.P90MS), "", "")
		}
	}
}

func (n *node) latency(name string) (report flow.Report) {
	check(n.Client().Do(n.ctx, http.MethodGet, "/v1/latency/"+name, nil, &report))
	return report
}

// measurePersonal publishes straight to Kafka, as a back end at this rate would.
func measurePersonal(r *run) {
	topics := r.scaled(10_000)
	p := r.startTideline()
	a := r.gather(topics, func(i int) string { return p.stream(fmt.Sprint("member:", i)) })
	producer := must(kgo.NewClient(kgo.SeedBrokers(p.node.Kafka), kgo.DefaultProduceTopic("tideline.events")))
	defer producer.Close()
	table(fmt.Sprintf("%d personal topics, on one dispatcher", topics), "published", "delivered in all", "p50", "p99")
	rate := r.scaled(20_000)
	var results kgo.FirstErrPromise
	want := r.onSchedule(rate, 1, func() func(int, time.Time) error {
		return func(n int, due time.Time) error {
			topic := fmt.Sprint("member:", n%topics)
			producer.Produce(r.ctx, &kgo.Record{Key: []byte(topic), Value: fmt.Appendf(nil, `{"topic":%q,"data":%s}`, topic, payload(due))}, results.Promise())
			return nil
		}
	})
	check(results.Err())
	a.settle(want, r.duration)
	row(perSecond(float64(rate)), percent(a.deliveries.Load(), want), millis(a.percentile(50)), millis(a.percentile(99)))
}
