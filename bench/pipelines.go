package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"time"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/testbed"
)

// liveHeap collects the garbage, and returns what is left.
func (n *node) liveHeap() int64 {
	response, err := http.Get(n.URL + "/debug/pprof/heap?gc=1&debug=1")
	check(err)
	defer response.Body.Close()
	profile := must(io.ReadAll(response.Body))
	match := regexp.MustCompile(`# HeapAlloc = (\d+)`).FindSubmatch(profile)
	return must(strconv.ParseInt(string(match[1]), 10, 64))
}

func (n *node) awaitMetric(want int, name string, labels ...string) {
	check(n.Await(func() error {
		if got := must(n.Metric(name, labels...)); got != float64(want) {
			return fmt.Errorf("%s is %v, want %d", name, got, want)
		}
		return nil
	}))
}

func measurePresence(r *run) {
	const interval, slack = 40 * time.Second, time.Second
	members := r.scaled(1_000_000)
	kafka := r.serve("", "--roles=kafka")
	flags := []string{
		"--kafka=" + kafka.Kafka,
		fmt.Sprint("--presence-interval=", interval),
		fmt.Sprint("--presence-slack=", slack),
	}
	processor := r.serve("", append(flags, "--roles=presence")...)
	table(fmt.Sprintf("Presence, with %d members", members), "what", "measured")

	front := r.serve("", append(flags, "--roles=dispatcher,frontend")...)
	const probes = 300
	row("from connecting to a subscriber seeing online", r.timeOnline(front.Client(), probes))
	check(front.Stop())

	empty := processor.liveHeap()
	took := timeHeartbeats(kafka, processor, members, 1)
	row("first heartbeats, each published as online", perSecond(float64(members)/took.Seconds()))
	took = timeHeartbeats(kafka, processor, members, 2)
	last := time.Now()
	row("further heartbeats", perSecond(float64(members)/took.Seconds()))
	row("heap for each member online", fmt.Sprint((processor.liveHeap()-empty)/int64(members), " bytes"))

	processor.awaitMetric(0, "tideline_presence_connected")
	want := 2 * int64(members+probes+2)
	check(testbed.Eventually(func() error {
		if got := kafka.records("presence"); got != want {
			return fmt.Errorf("%d changes were published, want %d", got, want)
		}
		return nil
	}))
	late := time.Since(last) - interval - 2*slack
	row("all going offline, each published once", fmt.Sprintf("done %.1f s after the last was due", late.Seconds()))
}

// timeHeartbeats sends one for each member, and returns how long it takes until all have counted. Rounds count from 1.
func timeHeartbeats(kafka, processor *node, members, round int) time.Duration {
	lastMember := fmt.Sprint("round:", round)
	start := time.Now()
	kafka.produce("heartbeats", func(write func([]byte)) {
		for i := range members {
			write(fmt.Appendf(nil, `{"member":"member:%d"}`, i))
		}
		write(fmt.Appendf(nil, `{"member":%q}`, lastMember))
	})
	check(testbed.Eventually(func() error {
		if read := must(processor.Metric("tideline_pipeline_records_total")); read < float64(round*members) {
			return fmt.Errorf("%v heartbeats have been read", read)
		}
		if states := must(processor.Client().Presence(processor.ctx, lastMember)); !states[lastMember].Online {
			return errors.New("the last heartbeat has not counted")
		}
		return nil
	}))
	return time.Since(start)
}

// timeOnline connects one member after another, and measures how long each takes to be seen online.
func (r *run) timeOnline(c *client.Client, probes int) string {
	ctx, cancel := context.WithTimeout(r.ctx, testbed.Timeout)
	defer cancel()
	var watch client.Subscription
	for i := range probes {
		watch.Topics = append(watch.Topics, fmt.Sprint("presence:probe:", i))
	}
	var latencies []time.Duration
	var start time.Time
	for m, err := range c.Stream(ctx, watch) {
		check(err)
		if m.Kind == client.Event {
			latencies = append(latencies, time.Since(start))
		}
		if len(latencies) == probes {
			break
		}
		time.Sleep(10 * time.Millisecond)
		start = time.Now()
		go func(member string) {
			for _, err := range c.Stream(ctx, client.Subscription{Member: member}) {
				if err != nil { // The member stays offline, and so the watcher times out.
					return
				}
			}
		}(fmt.Sprint("probe:", len(latencies)))
	}
	result := newLoadResult(latencies, time.Second)
	return fmt.Sprintf("p50 %s, p99 %s", millis(result.percentile(50)), millis(result.percentile(99)))
}

func measureLatency(r *run) {
	pairs := r.scaled(1_500_000)
	kafka := r.serve("", "--roles=kafka")
	now := time.Now().UnixMilli()
	kafka.produce("tracking", func(write func([]byte)) {
		for i := range pairs {
			write(fmt.Appendf(nil, `{"flow":"push","key":"k%d","stage":"start","time":%d}`, i, now))
			write(fmt.Appendf(nil, `{"flow":"push","key":"k%d","stage":"end","time":%d}`, i, now+int64(i%500)))
		}
	})
	table("The latency pipeline", "what", "measured")
	start := time.Now()
	n := r.serve("", "--kafka="+kafka.Kafka, "--roles=latency", "--flow-timeout=10s")
	n.awaitMetric(pairs, "tideline_latency_events", `outcome="measured"`)
	eventsPerSecond := 2 * float64(pairs) / time.Since(start).Seconds()
	row(fmt.Sprintf("%d tracking events, from Kafka to the figures", 2*pairs), perSecond(eventsPerSecond))

	check(n.Stop())
	n = r.serve("", "--kafka="+kafka.Kafka, "--roles=latency", "--flow-timeout=2s")
	rate := r.scaled(50_000)
	sent := 0
	for range 4 {
		kafka.produce("tracking", func(write func([]byte)) {
			r.onSchedule(rate, 1, func() publisher {
				return func(int, time.Time) error {
					sent++
					write(fmt.Appendf(nil, `{"flow":"lost","key":"k%d","stage":"start"}`, sent))
					return nil
				}
			})
		})
		waiting := must(n.Metric("tideline_latency_waiting_keys"))
		row(fmt.Sprintf("after %d starts with no end, at %d a second with a timeout of 2 s", sent, rate),
			fmt.Sprintf("%.0f keys waiting, %s of heap", waiting, megabytes(n.liveHeap())))
	}
	n.awaitMetric(sent, "tideline_latency_events", `outcome="missing"`)
}
