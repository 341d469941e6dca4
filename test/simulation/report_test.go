//go:build synctests && !rocksdb

package simulation

import (
	"fmt"
	"maps"
	"sync"
)

// A guarantee is a row of the table in docs/guarantees.md, by its first column.
type guarantee string

const (
	aWrite             guarantee = "a write"
	aBadRecord         guarantee = "a bad record"
	readYourWrites     guarantee = "`?wait=true`, `/v1/sync`"
	aDelete            guarantee = "a delete"
	anErrorThatCanPass guarantee = "an error that can pass, such as a full disk or a denied write"
	anUpgrade          guarantee = "an [upgrade](upgrading.md)"
	aChainOfPages      guarantee = "a chain of pages"
	aPage              guarantee = "a page"
	whoSeesWhat        guarantee = "[who sees what](feeds.md#who-sees-what)"
	aTopicsEvents      guarantee = "a topic's events"
	presence           guarantee = "presence"
	latency            guarantee = "latency"
)

// A report counts what one seed has done and checked, so that a run can show that no check was idle.
type report struct {
	mu       sync.Mutex
	counts   map[string]int
	failures int
}

func (r *report) add(what string, n int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.counts == nil {
		r.counts = make(map[string]int)
	}
	r.counts[what] += n
}

func (r *report) snapshot() map[string]int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return maps.Clone(r.counts)
}

const checksOf = "checks of "

// checked notes that some cases of a guarantee have been compared with the model.
func (w *world) checked(of guarantee, cases int) { w.report.add(checksOf+string(of), cases) }

// maxFailures keeps the first failures from being buried under their consequences.
const maxFailures = 5

func (w *world) failf(of guarantee, format string, args ...any) {
	w.report.mu.Lock()
	w.report.failures++
	isShown := w.report.failures <= maxFailures
	w.report.mu.Unlock()
	if isShown {
		message := fmt.Sprintf(format, args...)
		w.log.Error("a guarantee is broken", "of", of, "how", message)
		w.t.Errorf("at %v, %s: %s", w.now(), of, message)
	}
}
