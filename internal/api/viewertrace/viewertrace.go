// Package viewertrace follows the requests of chosen viewers from node to node.
//
// A broker starts a trace if an operator has published one for the viewer. It
// then travels in the context, and each node logs its part and keeps the latest.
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

// kept is how many events a node keeps.
const kept = 1000

// A Journal holds a node's latest events.
type Journal struct {
	Log *slog.Logger

	mu     sync.Mutex
	events []Event
	count  int
}

type contextKey struct{}

type active struct {
	Trace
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
	return context.WithValue(ctx, contextKey{}, active{t, j})
}

// Events returns the events that have been kept, oldest first.
func (j *Journal) Events() []Event {
	j.mu.Lock()
	defer j.mu.Unlock()
	return append([]Event{}, j.events...)
}

// Of returns the trace that a context carries.
func Of(ctx context.Context) (_ Trace, ok bool) {
	a, ok := ctx.Value(contextKey{}).(active)
	return a.Trace, ok
}

// Note records an event if the context carries a trace.
func Note(ctx context.Context, format string, args ...any) {
	a, ok := ctx.Value(contextKey{}).(active)
	if !ok {
		return
	}
	j := a.journal
	message := fmt.Sprintf(format, args...)
	j.Log.Info("trace", "id", a.ID, "viewer", a.Viewer, "event", message)
	j.mu.Lock()
	defer j.mu.Unlock()
	j.count++
	j.events = append(j.events[max(len(j.events)+1-kept, 0):], Event{a.Trace, j.count, time.Now().UTC(), message})
}
