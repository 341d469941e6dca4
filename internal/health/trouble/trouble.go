// Package trouble shows the errors that a node is waiting out.
//
// A role that meets an error which may pass, such as a full disk or a write that Kafka denies, does not exit. It
// serves what it has and tries again. That must not look like health, so the role raises a trouble for as long as
// the error lasts. A raised trouble is in the log, in tideline status, and in the metric tideline_trouble, on which
// one alert rule fires for every cause.
package trouble

import (
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// remindEvery is how often a trouble that is raised again and again is logged.
const remindEvery = time.Minute

// A Board holds the troubles of one node. Any number of goroutines may use it.
type Board struct {
	log   *slog.Logger
	now   func() time.Time
	gauge *prometheus.GaugeVec

	// mu guards raised, and orders the changes of the gauge.
	mu     sync.Mutex
	raised map[string]report // By cause.
}

// A report is the latest message of a trouble, and when the trouble was last logged.
type report struct {
	message string
	logged  time.Time
}

// NewBoard returns a board with no troubles. With a nil registerer it has no metric.
func NewBoard(log *slog.Logger, now func() time.Time, metrics prometheus.Registerer) *Board {
	gauge := promauto.With(metrics).NewGaugeVec(prometheus.GaugeOpts{
		Name: "tideline_trouble",
		Help: "1 while this node is outlasting an error, by cause. tideline status and the log say what to do.",
	}, []string{"cause"})
	return &Board{log: log, now: now, gauge: gauge, raised: make(map[string]report)}
}

// Raise reports that a trouble has started, or goes on. The cause becomes the label of a metric, so it is one of a
// few fixed names, such as "disk_full". The error says what is wrong and what an operator can do about it.
func (b *Board) Raise(cause string, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := b.now()
	latest, known := b.raised[cause]
	latest.message = err.Error()
	if !known || now.Sub(latest.logged) >= remindEvery {
		latest.logged = now
		b.log.Error(latest.message, "trouble", cause)
	}
	b.raised[cause] = latest
	b.gauge.WithLabelValues(cause).Set(1)
}

// Clear reports that a trouble is over. It does nothing if the trouble is not raised.
func (b *Board) Clear(cause string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, known := b.raised[cause]; !known {
		return
	}
	delete(b.raised, cause)
	b.gauge.WithLabelValues(cause).Set(0)
	b.log.Info("the trouble is over", "trouble", cause)
}

// Raised returns the latest message of each trouble that is raised, by cause.
func (b *Board) Raised() map[string]string {
	b.mu.Lock()
	defer b.mu.Unlock()
	messages := make(map[string]string, len(b.raised))
	for cause, r := range b.raised {
		messages[cause] = r.message
	}
	return messages
}
