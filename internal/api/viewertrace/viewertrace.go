// Package viewertrace follows the requests of chosen viewers from node to node.
//
// A broker starts a trace if an operator has published a [Watch] for the viewer. The trace then travels in the context,
// and each node logs its own part and stores the latest events in its [Journal]. Nothing is recorded for other viewers.
package viewertrace

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A Watch is an operator's order to trace a viewer until some time.
type Watch struct {
	Name   string    `json:"name" yaml:"name"`
	Viewer string    `json:"viewer" yaml:"viewer"`
	Until  time.Time `json:"until" yaml:"until"`
}

// ParseWatch reads a watch.
func ParseWatch(name string, document []byte) (Watch, error) {
	w := Watch{Name: name}
	if err := validate.Document(document, &w); err != nil {
		return w, err
	}
	if w.Until.IsZero() {
		return w, validate.Refuse("until", "is required")
	}
	if err := validate.CheckDocumentName(w.Name, name); err != nil {
		return w, err
	}
	return w, validate.CheckName("viewer", w.Viewer)
}

// A Trace is one request of one viewer.
type Trace struct {
	ID     string `json:"id"`
	Viewer string `json:"viewer"`
}

// An Event is one step of a trace.
type Event struct {
	Trace
	// Number counts a node's events from 1.
	Number  int       `json:"number"`
	Time    time.Time `json:"time"`
	Message string    `json:"message"`
}

// journalLength is how many events a node remembers.
const journalLength = 1000

// A Journal has a node's latest events. All requests of the node share it.
type Journal struct {
	Log *slog.Logger

	// mu guards the fields below.
	mu     sync.Mutex
	events []Event
	// count is the number of the last event.
	count int
}

type contextKey struct{}

// An activeTrace is what a context carries: a trace, and where this node records its events.
type activeTrace struct {
	trace   Trace
	journal *Journal
}

// Start returns a context that traces a new request if the viewer is being watched.
func (j *Journal) Start(ctx context.Context, watches []Watch, viewer string, now time.Time) context.Context {
	if !slices.ContainsFunc(watches, func(w Watch) bool { return w.Viewer == viewer && now.Before(w.Until) }) {
		return ctx
	}
	return j.Continue(ctx, Trace{ID: rand.Text()[:8], Viewer: viewer})
}

// Continue returns a context that carries on another node's trace.
func (j *Journal) Continue(ctx context.Context, t Trace) context.Context {
	return context.WithValue(ctx, contextKey{}, activeTrace{trace: t, journal: j})
}

// Events returns the latest events, oldest first.
func (j *Journal) Events() []Event {
	j.mu.Lock()
	defer j.mu.Unlock()
	return append([]Event{}, j.events...)
}

// Of returns the trace that a context carries.
func Of(ctx context.Context) (_ Trace, ok bool) {
	active, ok := ctx.Value(contextKey{}).(activeTrace)
	return active.trace, ok
}

// Note records an event if the context carries a trace.
func Note(ctx context.Context, format string, args ...any) {
	if active, ok := ctx.Value(contextKey{}).(activeTrace); ok {
		active.journal.record(active.trace, fmt.Sprintf(format, args...))
	}
}

func (j *Journal) record(trace Trace, message string) {
	j.Log.Info("trace", "id", trace.ID, "viewer", trace.Viewer, "event", message)
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(j.events) == journalLength {
		j.events = j.events[1:]
	}
	j.count++
	j.events = append(j.events, Event{Trace: trace, Number: j.count, Time: time.Now().UTC(), Message: message})
}
