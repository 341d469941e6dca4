package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// crowdFrontends is how many hold 100,000 connections with 20,000 open files each. Each has a process of clients too.
const crowdFrontends = 6

// A count is what one process of clients has had.
type count struct {
	Deliveries int64
	P90        time.Duration
}

// listenAsCrowd is such a process. Once its input says how many deliveries are due, it prints its count.
func (r *run) listenAsCrowd(url string, connections int) {
	a := r.gather(connections, func(int) string { return url })
	fmt.Println("connected")
	var due int
	must(fmt.Fscan(bufio.NewReader(os.Stdin), &due))
	a.settle(due, time.Minute)
	check(json.NewEncoder(os.Stdout).Encode(count{a.deliveries.Load(), a.percentile(90)}))
}

func measureCrowd(r *run) {
	each := (r.scaled(100_000) + crowdFrontends - 1) / crowdFrontends
	hub := r.serve("", "--roles=kafka,dispatcher")
	var (
		frontends pusher
		clients   []*testbed.Process
		inputs    []io.Writer
		empty     int64
	)
	for range crowdFrontends {
		n := r.serve("", "--roles=frontend", "--kafka="+hub.Kafka)
		frontends.pids = append(frontends.pids, n.PID())
		empty = empty + memory(n.PID(), "VmRSS")
		cmd := exec.Command(must(os.Executable()), "-crowd", n.URL+"/v1/stream?topic=all", "-connections", fmt.Sprint(each))
		inputs = append(inputs, must(cmd.StdinPipe()))
		p := must(testbed.Start(cmd))
		r.later(p.Kill)
		check(p.Await(func() error {
			if p.Output() == "" {
				return errors.New("the clients are connecting")
			}
			return nil
		}))
		n.awaitMetric(each, "tideline_stream_connections")
		clients = append(clients, p)
	}
	total := each * crowdFrontends
	perConnection := frontends.settledMemory(empty, total)
	events := r.onSchedule(1, 1, func() func(int, time.Time) error {
		c := r.dial(hub.URL)
		return func(_ int, due time.Time) error { return publishToTideline(c, "all", payload(due)) }
	})
	var all count
	for i, p := range clients {
		must(fmt.Fprintln(inputs[i], each*events))
		check(p.Wait())
		var one count
		check(json.Unmarshal([]byte(strings.TrimPrefix(p.Output(), "connected")), &one))
		all = count{all.Deliveries + one.Deliveries, max(all.P90, one.P90)}
	}
	table(fmt.Sprintf("%d connections on %d frontends, at one event a second", total, crowdFrontends), "delivered in all", "the worst frontend's p90", "memory for an idle connection")
	row(percent(all.Deliveries, total*events), millis(all.P90), perConnection)
}
