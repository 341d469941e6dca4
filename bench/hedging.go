package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// measureHedging reads through a broker from two replicas, each behind a link that can be slowed.
func measureHedging(r *run) {
	n := newNetwork(r.scaled(4000), r.scaled(200))
	f, _ := r.loadFeedServer(n)
	check(f.Stop())
	kafka := "--kafka=" + f.kafka.Kafka
	var delays [2]atomic.Int64
	for i := range delays {
		address := must(testbed.FreeAddress())
		link := r.link(address, &delays[i])
		r.serve("", kafka, "--roles=indexer", fmt.Sprint("--replica-set=", i),
			"--listen="+address, "--advertise=http://"+link)
	}
	broker := r.serve("", kafka, "--roles=broker")
	check(broker.Await(func() error {
		if _, err := r.dial(broker.URL).call("GET", "/v1/feeds/viewer:0", ""); err != nil {
			return err
		}
		for i := range delays {
			if must(broker.Metric("tideline_index_calls_total", fmt.Sprintf(`replica_set="%d"`, i))) == 0 {
				return errors.New("a replica has had no call")
			}
		}
		return nil
	}))

	table("Newest 20 through a broker, from two replicas in processes of their own",
		"condition", "requests", "p99 against healthy", "hedges for each request")
	hedgesSent := func() float64 { return must(broker.Metric("tideline_hedges_total", `outcome="sent"`)) }
	var healthy time.Duration
	for _, delay := range []time.Duration{0, 200 * time.Millisecond} {
		delays[0].Store(int64(delay))
		before := hedgesSent()
		result := broker.read(fmt.Sprint("hedging ", delay), n.queries()[0])
		hedgesEach := (hedgesSent() - before) / float64(len(result.latencies))
		p99 := result.percentile(99)
		condition := fmt.Sprint("one slowed by ", delay)
		if delay == 0 {
			condition = "healthy"
			healthy = p99
		}
		row(condition, result, ratio(float64(p99), float64(healthy)), fmt.Sprintf("%.3f", hedgesEach))
	}
	if partial := must(broker.Metric("tideline_feed_partial_total")); partial > 0 {
		check(fmt.Errorf("%v pages were partial", partial))
	}
}

// link returns an address that passes connections on to target, and holds back its answers by the delay of the moment.
func (r *run) link(target string, delay *atomic.Int64) string {
	listener := must(new(net.ListenConfig).Listen(r.ctx, "tcp", "127.0.0.1:0"))
	r.later(func() { _ = listener.Close() })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go relay(near, target, delay)
		}
	}()
	return listener.Addr().String()
}

func relay(near net.Conn, target string, delay *atomic.Int64) {
	defer near.Close()
	far, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	type chunk struct {
		data string
		due  time.Time
	}
	chunks := make(chan chunk, 1<<12)
	go func() {
		_, _ = io.Copy(far, near)
		_ = far.Close()
	}()
	go func() {
		defer close(chunks)
		buffer := make([]byte, 64<<10)
		for {
			n, err := far.Read(buffer)
			if err != nil {
				return
			}
			chunks <- chunk{data: string(buffer[:n]), due: time.Now().Add(time.Duration(delay.Load()))}
		}
	}()
	for c := range chunks {
		time.Sleep(time.Until(c.due))
		_, _ = io.Copy(near, strings.NewReader(c.data)) // If it fails, the copy the other way ends the connection.
	}
}
