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

// A crowdReport is what one process of clients has had.
type crowdReport struct {
	Deliveries int64
	P90        time.Duration
}

// listenAsCrowd is such a process. Once its input says how many deliveries are due, it prints its report.
func (r *run) listenAsCrowd(url string, connections int) {
	subscribers := r.subscribe(connections, func(int) string { return url })
	fmt.Println("connected")
	var due int
	must(fmt.Fscan(bufio.NewReader(os.Stdin), &due))
	subscribers.awaitDeliveries(due, time.Minute)
	report := crowdReport{Deliveries: subscribers.deliveries.Load(), P90: subscribers.percentile(90)}
	check(json.NewEncoder(os.Stdout).Encode(report))
}

// A crowd is a process that runs [run.listenAsCrowd], as its parent sees it.
type crowd struct {
	process *testbed.Process
	input   io.Writer
}

// startCrowd returns once the frontend has all the connections.
func (r *run) startCrowd(frontend *node, connections int) crowd {
	url := frontend.URL + "/v1/stream?topic=all"
	cmd := exec.Command(must(os.Executable()), "-crowd", url, "-connections", fmt.Sprint(connections))
	input := must(cmd.StdinPipe())
	process := must(testbed.Start(cmd))
	r.later(process.Kill)
	check(process.Await(func() error {
		if process.Output() == "" {
			return errors.New("the clients are connecting")
		}
		return nil
	}))
	frontend.awaitMetric(connections, "tideline_stream_connections")
	return crowd{process: process, input: input}
}

// finish tells the process how many deliveries are due, and returns its report.
func (c crowd) finish(due int) (report crowdReport) {
	must(fmt.Fprintln(c.input, due))
	check(c.process.Wait())
	check(json.Unmarshal([]byte(strings.TrimPrefix(c.process.Output(), "connected")), &report))
	return report
}

func measureCrowd(r *run) {
	each := (r.scaled(100_000) + crowdFrontends - 1) / crowdFrontends
	dispatcher := r.serve("", "--roles=kafka,dispatcher")
	var (
		pids   []int
		crowds []crowd
		empty  int64
	)
	for range crowdFrontends {
		frontend := r.serve("", "--roles=frontend", "--kafka="+dispatcher.Kafka)
		pids = append(pids, frontend.PID())
		empty += resident(frontend.PID())
		crowds = append(crowds, r.startCrowd(frontend, each))
	}
	total := each * crowdFrontends
	perConnection := idleMemory(pids, empty, total)
	events := r.onSchedule(1, 1, func() publisher {
		c := r.dial(dispatcher.URL)
		return func(_ int, due time.Time) error { return publishToTideline(c, "all", payload(due)) }
	})
	var all crowdReport
	for _, c := range crowds {
		report := c.finish(each * events)
		all.Deliveries += report.Deliveries
		all.P90 = max(all.P90, report.P90)
	}
	table(fmt.Sprintf("%d connections on %d frontends, at one event a second", total, crowdFrontends),
		"delivered in all", "the worst frontend's p90", "memory for an idle connection")
	row(percent(all.Deliveries, total*events), millis(all.P90), perConnection)
}
