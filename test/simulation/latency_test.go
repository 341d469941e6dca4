//go:build synctests && !rocksdb

package simulation

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/tracking/flow"
)

const flowTimeout = 5 * time.Second

// A latencyLoad reports starts and ends to Kafka, in either order and on any partitions, some of them twice.
type latencyLoad struct {
	world *world

	// Only the reporter touches these until it has stopped.
	keys      int
	latencies []float64
	missing   int64
	orphans   int64
	// doubtful counts the pairs that Kafka took so long over that their timeout may have parted them.
	doubtful int64
}

func (l *latencyLoad) prepare() {}
func (l *latencyLoad) close()   {}

func (l *latencyLoad) activities() []activity {
	return []activity{{"report latencies", 500 * time.Millisecond, l.report}}
}

func (l *latencyLoad) report(random *rand.Rand) {
	var first, second [][]byte
	began := time.Now()
	const pairs = 4
	for range pairs {
		milliseconds := 1 + random.IntN(1000)
		start, end := l.newPair(began, milliseconds)
		if random.IntN(3) == 0 {
			start, end = end, start
		}
		first = append(first, start)
		if random.IntN(5) == 0 {
			first = append(first, start)
		}
		second = append(second, end)
		l.latencies = append(l.latencies, float64(milliseconds))
	}
	start, end := l.newPair(began, 1)
	if random.IntN(2) == 0 {
		first = append(first, start)
		l.missing++
	} else {
		second = append(second, end)
		l.orphans++
	}

	l.world.produce(kafka.Tracking, random.Int32N(kafka.InputPartitions), first...)
	time.Sleep(between(random, 0, time.Second))
	l.world.produce(kafka.Tracking, random.Int32N(kafka.InputPartitions), second...)
	if time.Since(began) > flowTimeout/2 {
		l.doubtful += pairs
	}
}

func (l *latencyLoad) newPair(at time.Time, milliseconds int) (start, end []byte) {
	l.keys++
	const format = `{"flow":"simulated","key":"%d","stage":%q,"time":%d}`
	start = fmt.Appendf(nil, format, l.keys, "start", at.UnixMilli())
	end = fmt.Appendf(nil, format, l.keys, "end", at.UnixMilli()+int64(milliseconds))
	return start, end
}

func (l *latencyLoad) verify() {
	slices.Sort(l.latencies)
	if l.world.eventually(latency, l.checkReport) {
		l.world.checked(latency, l.keys)
	}
}

func (l *latencyLoad) checkReport() error {
	var got flow.Report
	const path = "/v1/latency/simulated?window=1h"
	if err := l.world.call(l.world.running(nil)[0], 5*time.Second, http.MethodGet, path, nil, &got); err != nil {
		return err
	}
	parted := int64(len(l.latencies)) - got.Count
	if parted < 0 || parted > l.doubtful || got.Missing != l.missing+parted || got.Orphans != l.orphans+parted {
		return fmt.Errorf("got %+v, and want %d measured, of which %d are doubtful, %d missing and %d orphans",
			got.Counts, len(l.latencies), l.doubtful, l.missing, l.orphans)
	}
	if parted > 0 {
		return nil
	}
	for percentile, value := range map[int]float64{50: got.P50MS, 90: got.P90MS, 99: got.P99MS} {
		want := l.latencies[(len(l.latencies)-1)*percentile/100]
		if math.Abs(value/want-1) > 0.01 {
			return fmt.Errorf("p%d is %v ms, and not within 1%% of %v", percentile, value, want)
		}
	}
	return nil
}
