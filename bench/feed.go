package main

import (
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
	"github.com/tideline-feed/tideline/internal/testbed"
)

// A feedQuery is one kind of request, for both servers.
type feedQuery struct {
	name string
	// sql is for PostgreSQL, and model for Tideline.
	sql   string
	model string
	// So many viewers take turns to ask, from the one numbered first.
	first   int
	viewers int
}

func (q feedQuery) viewer(n int) int { return q.first + n%q.viewers }

func (q feedQuery) path(viewer int) string {
	if q.model == ranking.Newest {
		return fmt.Sprintf("/v1/feeds/viewer:%d", viewer)
	}
	return fmt.Sprintf("/v1/feeds/viewer:%d?model=%s&until=%d", viewer, q.model, end.Unix())
}

func (n *network) queries() []feedQuery {
	return []feedQuery{
		{name: "newest 20", sql: newestSQL, model: "newest", viewers: n.viewers},
		{name: "best 20 of 10,000", sql: bestSQL, model: "bench", viewers: n.viewers},
		{name: "newest 20, 5,000 follows", sql: newestSQL, model: "newest", first: n.viewers, viewers: heavyViewers},
		{
			name:    "best 20 of 100,000, 5,000 follows",
			sql:     bestSQL,
			model:   "bench",
			first:   n.viewers,
			viewers: heavyViewers,
		},
	}
}

// A feedServer is a node with the feed's roles, and its Kafka in another process.
type feedServer struct {
	*node
	kafka *node
}

// ample is a budget whose cache holds all the data.
const ample = 4 << 30

// start starts the node with a budget of memory, or restarts it on the same data.
func (f *feedServer) start(budget int64) {
	var data string
	if f.node != nil {
		check(f.Stop())
		data = f.data
	}
	const roles = "--roles=partitioner,indexer,broker"
	f.node = f.kafka.serve(data, "--kafka="+f.kafka.Kafka, roles, fmt.Sprint("--memory=", budget))
}

// loadFeedServer returns a server that has the network's data. It also returns how long the activities took from Kafka
// to being readable, the start of the process included.
func (r *run) loadFeedServer(n *network) (*feedServer, time.Duration) {
	f := &feedServer{kafka: r.serve("", "--roles=kafka")}
	f.kafka.produce("activities", func(write func([]byte)) {
		for a := range n.all() {
			write(a.json())
		}
	})
	start := time.Now()
	f.start(ample)
	awaitProfile := f.startProfile("ingestion", time.Duration(n.activities)*12*time.Microsecond)
	check(f.Client().Sync(r.ctx))
	took := time.Since(start)
	awaitProfile()

	f.kafka.produce("follows", func(write func([]byte)) {
		for viewer, actor := range n.follows() {
			write(fmt.Appendf(nil, `{"follower":"viewer:%d","entity":"member:%d"}`, viewer, actor))
		}
	})
	f.kafka.produce("features", func(write func([]byte)) {
		for a := range n.all() {
			if a.likes > 0 {
				const layout = `{"entity":"member:%d","id":"%d","values":{"likes":%d,"comments":%d}}`
				write(fmt.Appendf(nil, layout, a.actor, a.id, a.likes, a.comments))
			}
		}
	})
	check(f.Client().Sync(r.ctx))

	// PostgreSQL's indexes are rebuilt after the load too.
	check(f.Client().Do(r.ctx, http.MethodPost, "/v1/admin/nodes/"+f.Node+"/compact", nil, nil))
	f.publishModel()
	return f, took
}

// publishModel publishes "bench", which is relevance made to rank exactly the activities that the SQL does.
func (f *feedServer) publishModel() {
	relevance := must(ranking.Relevance())
	var document map[string]any
	check(json.Unmarshal([]byte(relevance.Document()), &document))
	document["name"] = "bench"
	document["window"] = window.String()
	document["candidates"] = 200_000
	check(f.Client().Do(f.ctx, http.MethodPut, "/v1/models/bench", must(json.Marshal(document)), nil))
}

func (n *node) reader(q feedQuery) func() caller {
	return func() caller {
		c := n.dial(n.URL)
		return func(i int) error {
			_, err := c.call(http.MethodGet, q.path(q.viewer(i)), "")
			return err
		}
	}
}

// read measures a query, after each of its viewers has asked once or some time has passed.
func (n *node) read(name string, q feedQuery) loadResult {
	n.drive(n.duration, q.viewers, n.reader(q))
	awaitProfile := n.startProfile(name, n.duration)
	defer awaitProfile()
	return n.drive(n.duration, math.MaxInt, n.reader(q))
}

// compareAnswers stops the run unless both servers give the same pages.
func compareAnswers(f *feedServer, pg *postgres, q feedQuery) {
	c := f.dial(f.URL)
	for i := range min(q.viewers, 200) {
		var page client.Page
		check(json.Unmarshal(must(c.call(http.MethodGet, q.path(q.viewer(i)), "")), &page))
		var got []string
		for _, item := range page.Items {
			got = append(got, item.ID)
		}
		if want := pg.ids(q, q.viewer(i)); len(want) != 20 || !slices.Equal(got, want) {
			check(fmt.Errorf("%s for viewer %d: Tideline gives %v and PostgreSQL %v", q.name, q.viewer(i), got, want))
		}
	}
}

// compareWithPostgres leaves Tideline running with a warm cache.
func (r *run) compareWithPostgres(title string, n *network, queries []feedQuery) *feedServer {
	pg := r.startPostgres()
	copied := pg.load(n)
	f, ingested := r.loadFeedServer(n)
	table(fmt.Sprintf("%s: %d activities", title, n.activities), "work", "Tideline", "PostgreSQL", "ratio")
	ours := float64(n.activities) / ingested.Seconds()
	theirs := float64(n.activities) / copied.Seconds()
	row("ingestion, against COPY", perSecond(ours), perSecond(theirs), ratio(ours, theirs))
	peak := memory(f.PID(), "VmHWM")
	for _, q := range queries {
		compareAnswers(f, pg, q)
	}
	for _, q := range queries {
		theirs := r.drive(r.duration, math.MaxInt, pg.client(q))
		ours := f.read(q.name, q)
		row(q.name, ours, theirs, ratio(ours.rate, theirs.rate))
	}
	index := diskUse(filepath.Join(f.data, "index"))
	row("index on disk", megabytes(index), megabytes(pg.size()), ratio(float64(index), float64(pg.size())))
	row("decoded data in the cache", megabytes(f.cached()), "", "")
	row("most resident memory while loading, of "+megabytes(ample), megabytes(peak), "", "")
	pg.stop()
	return f
}

func (n *node) cached() int64 { return int64(must(n.Metric("tideline_index_cache_bytes"))) }

func measureFeedTenth(r *run) {
	n := newNetwork(r.scaled(10_000), r.scaled(200))
	r.compareWithPostgres("A tenth of the feed's data", n, n.queries()[:2])
}

func measureFeed(r *run) {
	n := newNetwork(r.scaled(100_000), r.scaled(2000))
	f := r.compareWithPostgres("The feed", n, n.queries())
	newest := n.queries()[0]
	best := n.queries()[1]
	decoded := f.cached()

	table("The feed under strain", "condition", newest.name, best.name)
	const arrivals = 10_000
	stop := f.startProducing(n, arrivals)
	newestIngesting := f.read("newest, ingesting", newest)
	bestIngesting := f.read("best, ingesting", best)
	row(fmt.Sprintf("while ingesting %d activities a second", arrivals), newestIngesting, bestIngesting)
	stop()

	var cold []loadResult
	for _, q := range []feedQuery{newest, best} {
		f.start(ample)
		cold = append(cold, r.drive(r.duration, 40, f.reader(q)))
	}
	row("the first 40 requests after a restart", cold[0], cold[1])

	budget := budgetForCache(decoded / 10)
	f.start(budget)
	slowNewest := f.read("newest, small cache", newest)
	slowBest := f.read("best, small cache", best)
	condition := fmt.Sprintf("with %s of %s cached, and at most %s resident of %s",
		megabytes(f.cached()), megabytes(decoded), megabytes(memory(f.PID(), "VmHWM")), megabytes(budget))
	row(condition, slowNewest, slowBest)
	f.watchMemory(newest, best)
}

// budgetForCache undoes the division of --memory, down to the least that it takes.
func budgetForCache(bytes int64) int64 { return max(96<<20+bytes*100/45, 256<<20) }

// startProducing writes new activities at a steady rate, a hundredth of it every 10 ms.
func (f *feedServer) startProducing(n *network, rate int) (stop func()) {
	stopping := make(chan struct{})
	done := make(chan any, 1)
	go func() {
		defer func() { done <- recover() }()
		f.kafka.produce("activities", func(write func([]byte)) {
			ticker := time.NewTicker(10 * time.Millisecond)
			defer ticker.Stop()
			for a := range n.all() {
				if a.id%(rate/100) == 0 {
					select {
					case <-ticker.C:
					case <-stopping:
						return
					}
				}
				a.time = end.Add(time.Duration(a.id) * time.Millisecond)
				a.id += n.activities
				write(a.json())
			}
		})
	}()
	return func() {
		close(stopping)
		if cause := <-done; cause != nil {
			panic(cause)
		}
		check(f.Client().Sync(f.ctx))
	}
}

// watchMemory reads under the default budget, whose cache is too small for the data and so never stops evicting.
func (f *feedServer) watchMemory(newest, best feedQuery) {
	if f.soak == 0 {
		return
	}
	const budget, steps = 1 << 30, 5
	f.start(budget)
	table("Resident memory under reads, with a budget of "+megabytes(budget),
		"after", "now", "most so far", "requests")
	mixed := func() caller {
		callers := []caller{f.reader(newest)(), f.reader(best)()}
		return func(n int) error { return callers[n%2](n / 2) }
	}
	for step := range time.Duration(steps) {
		result := f.drive(f.soak/steps, math.MaxInt, mixed)
		elapsed := f.soak / steps * (step + 1)
		row(elapsed, megabytes(memory(f.PID(), "VmRSS")), megabytes(memory(f.PID(), "VmHWM")), perSecond(result.rate))
	}
}

func measureScoring(r *run) {
	args := []string{"test", "-run=^$", "-bench=Score", "-benchtime=2s", "./internal/feed/ranking"}
	cmd := exec.CommandContext(r.ctx, "go", args...)
	cmd.Dir = testbed.Root()
	out := must(cmd.Output())
	nanos := func(name string) float64 {
		match := regexp.MustCompile(name + `.*\s([\d.]+) ns/activity`).FindSubmatch(out)
		if match == nil {
			check(fmt.Errorf("no figure for %s in:\n%s", name, out))
		}
		return must(strconv.ParseFloat(string(match[1]), 64))
	}
	ours := nanos("compiled")
	theirs := nanos("cel-go")
	table("Scoring one activity with relevance", "Tideline", "cel-go's evaluator", "ratio")
	row(fmt.Sprintf("%.1f ns", ours), fmt.Sprintf("%.1f ns", theirs), ratio(theirs, ours))
}
