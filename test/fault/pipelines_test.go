//go:build fault

package fault

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/internal/tracking/flow"
)

// A presenceLoad has residents, who stay connected throughout, and visitors, who send one heartbeat each.
type presenceLoad struct {
	*cluster
	watcher *recording
	ticks   int
	visited int
}

const residents, visitors = 24, 900

func newPresenceLoad(c *cluster) *presenceLoad {
	var watch client.Subscription
	for i := range residents + visitors {
		watch.Topics = append(watch.Topics, fmt.Sprint("presence:", i))
	}
	p := &presenceLoad{cluster: c, watcher: c.record(c.client, watch)}
	for i := range residents {
		c.record(c.client, client.Subscription{Member: fmt.Sprint(i)})
	}
	return p
}

func (p *presenceLoad) steps() []step { return []step{p.visit} }

// visit sends a new visitor's heartbeat on every fifth step. Once all have come, it has nothing to be stuck in.
func (p *presenceLoad) visit(ctx context.Context) bool {
	if p.visited == visitors {
		return true
	}
	p.ticks++
	if p.ticks%5 != 0 {
		return false
	}
	heartbeat := fmt.Appendf(nil, `{"member":"%d"}`, residents+p.visited)
	p.visited++
	err := p.client.Do(ctx, http.MethodPost, "/v1/heartbeats", heartbeat, nil)
	return err == nil
}

// verify allows a visitor no event at all, since a heartbeat that has expired on its way brings nobody online.
func (p *presenceLoad) verify() {
	var cameAndWent int
	p.must(testbed.Eventually(func() error {
		heard := p.watcher.snapshot()
		cameAndWent = 0
		for i := range residents + p.visited {
			var online []bool
			for _, data := range heard[fmt.Sprint("presence:", i)] {
				online = append(online, strings.Contains(data, `"online":true`))
			}
			isVisitor := i >= residents
			switch {
			case !isVisitor && slices.Equal(online, []bool{true}):
			case isVisitor && online == nil:
			case isVisitor && slices.Equal(online, []bool{true, false}):
				cameAndWent++
			default:
				return fmt.Errorf("member %d, of whom the first %d are residents, was online: %v", i, residents, online)
			}
		}
		if cameAndWent < p.visited/2 {
			return fmt.Errorf("only %d of %d visitors came and went", cameAndWent, p.visited)
		}
		return nil
	}))
	p.Logf("%d members stayed online, and %d of %d visitors came and went once.", residents, cameAndWent, p.visited)
}

// A latencyLoad reports starts and ends, some twice, and keeps the latencies in a list.
type latencyLoad struct {
	*cluster
	random    *rand.Rand
	latencies []float64
	// unpaired is how many starts have no end, and how many ends no start.
	unpaired int64
}

func (l *latencyLoad) steps() []step { return []step{l.report} }

func (l *latencyLoad) report(ctx context.Context) bool {
	var lines []byte
	add := func(key any, stage string, ms int) {
		const layout = `{"flow":"f","key":"%v","stage":%q,"time":%d}` + "\n"
		lines = fmt.Appendf(lines, layout, key, stage, l.began.UnixMilli()+int64(ms))
	}
	for range 10 {
		key := len(l.latencies)
		ms := 1 + l.random.IntN(1000)
		add(key, "end", ms)
		for range 1 + l.random.IntN(2) {
			add(key, "start", 0)
		}
		l.latencies = append(l.latencies, float64(ms))
	}
	if l.unpaired < 200 { // These come early, so that their timeouts run out among the faults.
		l.unpaired++
		add(fmt.Sprint("lost", l.unpaired), "start", 0)
		add(fmt.Sprint("orphan", l.unpaired), "end", 0)
	}
	l.retry(ctx, func() error { return l.client.Do(ctx, http.MethodPost, "/v1/tracking", lines, nil) })
	return true
}

func (l *latencyLoad) verify() {
	slices.Sort(l.latencies)
	want := []int64{int64(len(l.latencies)), l.unpaired, l.unpaired}
	p90 := l.latencies[(len(l.latencies)-1)*9/10]
	l.must(testbed.Eventually(func() error {
		var r flow.Report
		if err := l.client.Do(l.Context(), http.MethodGet, "/v1/latency/f?window=24h", nil, &r); err != nil {
			return err
		}
		if got := []int64{r.Count, r.Missing, r.Orphans}; !slices.Equal(got, want) {
			return fmt.Errorf("measured, missing and orphans are %v, want %v", got, want)
		}
		if math.Abs(r.P90MS/p90-1) > 0.01 {
			return fmt.Errorf("the p90 is %v, want %v", r.P90MS, p90)
		}
		return nil
	}))
	l.Logf("Measured, missing and orphans are exactly %v.", want)
}
