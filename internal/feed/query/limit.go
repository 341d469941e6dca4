package query

import (
	"errors"
	"runtime"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// ErrOverloaded reports a query that was refused so that others can finish.
var ErrOverloaded = errors.New("the node has too many queries at once")

// A Limit sheds the queries that would only queue. Any number of goroutines may use it.
type Limit struct {
	most    int64
	running atomic.Int64
	shed    prometheus.Counter
}

// NewLimit returns a limit of most queries at once for a role.
func NewLimit(most int, role string, metrics prometheus.Registerer) *Limit {
	return &Limit{most: int64(most), shed: promauto.With(metrics).NewCounter(prometheus.CounterOpts{
		Name:        "tideline_shed_queries_total",
		Help:        "Queries refused because too many were running.",
		ConstLabels: prometheus.Labels{"role": role},
	})}
}

// Enter admits a query, which then calls [Limit.Leave], or returns [ErrOverloaded].
func (l *Limit) Enter() error {
	running := l.running.Add(1)
	if running > l.most {
		l.Leave()
		l.shed.Inc()
		return ErrOverloaded
	}
	// A query rarely blocks, so a backlog would otherwise wait in the scheduler, where nothing counts it.
	if running > 1 {
		runtime.Gosched()
	}
	return nil
}

// Leave ends a query that was admitted.
func (l *Limit) Leave() { l.running.Add(-1) }
