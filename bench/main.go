// Bench measures Tideline beside its peers, in one run, and prints the figures as Markdown tables.
//
// It starts every server itself, on loopback, and each load ends after a fixed time.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// A run is one invocation: its settings, and what must be stopped when a suite ends.
type run struct {
	ctx      context.Context
	binary   string
	dir      string
	scale    float64
	duration time.Duration
	soak     time.Duration
	profiles string
	// authority is set while a suite runs over TLS.
	authority *testbed.Authority
	cleanups  []func()
}

var suites = []struct {
	name    string
	measure func(*run)
}{
	{"feed", measureFeed},
	{"feed-tenth", measureFeedTenth},
	{"scoring", measureScoring},
	{"hedging", measureHedging},
	{"broadcast", measureBroadcast},
	{"secure", measureSecure},
	{"crowd", measureCrowd},
	{"personal", measurePersonal},
	{"presence", measurePresence},
	{"latency", measureLatency},
}

// A failure ends a run. A benchmark has no use for an error but to stop.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func main() {
	var names []string
	for _, s := range suites {
		names = append(names, s.name)
	}
	var r run
	chosen := flag.String("suites", strings.Join(names, ","), "the suites to run")
	flag.Float64Var(&r.scale, "scale", 1, "the share of the full data and load to use")
	flag.DurationVar(&r.duration, "duration", 10*time.Second, "how long each load lasts")
	flag.DurationVar(&r.soak, "soak", 10*time.Minute, "how long to read while watching memory")
	flag.StringVar(&r.profiles, "profiles", "", "a `folder` for a CPU profile of Tideline under each load")
	bare := flag.String("bare", "",
		"only serve the bare loop at this `address`, as the suite broadcast does in a process of its own")
	crowdURL := flag.String("crowd", "",
		"only hold -connections streams from this `URL`, as the suite crowd does in processes of their own")
	connections := flag.Int("connections", 1, "see -crowd")
	flag.Parse()
	if *bare != "" {
		log.Fatal(serveBareLoop(*bare))
	}
	if *crowdURL != "" {
		r.listenAsCrowd(*crowdURL, *connections)
		return
	}
	for name := range strings.SplitSeq(*chosen, ",") {
		if !slices.Contains(names, name) {
			fmt.Fprintf(os.Stderr, "bench: there is no suite %q; the suites are %s\n", name, strings.Join(names, ", "))
			os.Exit(2)
		}
	}
	if err := r.all(strings.Split(*chosen, ",")); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (r *run) all(chosen []string) (err error) {
	var stop func()
	r.ctx, stop = signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	r.dir, err = os.MkdirTemp("", "tideline-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(r.dir)
	defer func() {
		r.cleanUp()
		switch cause := recover().(type) {
		case nil:
		case failure:
			err = cause.error
		default:
			panic(cause)
		}
	}()
	r.binary = must(testbed.Build(r.dir))
	fmt.Printf("%d cores, %s, scale %v, %v for each load\n", runtime.NumCPU(), runtime.Version(), r.scale, r.duration)
	for _, s := range suites {
		if slices.Contains(chosen, s.name) {
			s.measure(r)
			r.cleanUp()
		}
	}
	return nil
}

// later has something done when the suite, or the row that it measures, ends.
func (r *run) later(cleanup func()) { r.cleanups = append(r.cleanups, cleanup) }

func (r *run) cleanUp() {
	for _, cleanup := range slices.Backward(r.cleanups) {
		cleanup()
	}
	r.cleanups = nil
}

// folder returns a new folder that lasts as long as the suite.
func (r *run) folder() string {
	dir := must(os.MkdirTemp("", "tideline-bench-"))
	r.later(func() { _ = os.RemoveAll(dir) })
	return dir
}

func (r *run) scaled(n int) int { return max(int(float64(n)*r.scale), 1) }
