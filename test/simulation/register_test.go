//go:build synctests && !rocksdb

package simulation

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// A write is one attempt to set an activity or a relation, as the application saw it.
type write[T any] struct {
	value T
	sent  time.Duration
	// acknowledged is never for a write that failed, which may yet take effect at any time.
	acknowledged time.Duration
	// readable is when a wait that covers the write returned, or never.
	readable time.Duration
}

// A register is the model of one activity or relation: all the writes to it.
//
// The application can't know the order of writes that overlap, or whether one that failed took effect. So the model
// doesn't say what a read returns, but what it may. A read may see any write that was sent before it ended, unless that
// write was overwritten for sure: acknowledged before another was sent, which was readable before the read began.
type register[T any] []*write[T]

func (r register[T]) mayRead(w *write[T], read span) bool {
	return w.sent <= read.end && !slices.ContainsFunc(r, func(later *write[T]) bool {
		return w.acknowledged <= later.sent && later.readable <= read.start
	})
}

// possible returns the values that a read may see, and whether it may see the register as never written.
func (r register[T]) possible(read span) (values []T, mayBeUnwritten bool) {
	mayBeUnwritten = true
	for _, w := range r {
		if r.mayRead(w, read) {
			values = append(values, w.value)
		}
		if w.readable <= read.start {
			mayBeUnwritten = false
		}
	}
	return values, mayBeUnwritten
}

// synced notes a call of /v1/sync that succeeded.
func (r register[T]) synced(call span) {
	for _, w := range r {
		if w.acknowledged <= call.start {
			w.readable = min(w.readable, call.end)
		}
	}
}

func (r register[T]) String() string {
	at := func(t time.Duration) string {
		if t == never {
			return "never"
		}
		return t.String()
	}
	var text strings.Builder
	for _, w := range r {
		fmt.Fprintf(&text, "\n  sent %v, acknowledged %s, readable %s: %+v",
			w.sent, at(w.acknowledged), at(w.readable), w.value)
	}
	return text.String()
}
