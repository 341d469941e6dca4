package search

import (
	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
)

// A page of the newest 20 activities from 500 entities draws on 20 of them at most. An ordinary merge starts by
// reading the first item of every input, which here is 500 blobs, many of them from the store. This merge is lazy:
// it reads a blob only when the page may need it.
//
// The merge is a heap of inputs. An input is in one of three states:
//
//	state       what is known                        its time                          when it comes first
//	entity      the entity's metadata                that of its newest activity       one "blob" for each timeline
//	blob        a link of one timeline, not read     that of the blob's newest         the blob is read: "activity"
//	activity    a row of a blob that has been read   that of the activity              it is taken; the input moves on
//
// After the last row of a blob, an input is a "blob" again, for the next link. After the last link it leaves the heap.
// No time is above that of the request's Before, since nothing newer is wanted.
//
// The invariant is that an input's time is at least that of any activity that it has yet to yield. Opening an input
// can only lower its time. So if the first input is an activity, no other holds a newer one, opened or not. And once
// the first input's time is below that of a full page's last hit, the search is over, and what is still closed is never
// read.
//
// Ties need care. Activities with one time are ordered by key, and the metadata does not tell a blob's highest key. So
// among equal times, what is closed comes first, and is opened before any activity of that time is taken. To prefer
// the open input is tempting, since it saves a read. But the closed one may hold a higher key, and the page would be
// out of order; if the page ended there, its cursor would skip that activity for good.
//
// It follows that the copies of an activity that is filed under several entities come out one after another.

// An input is an entity that has not been opened, or a walk down one of its timelines.
type input struct {
	time   int64
	entity *index.Entity
	// walk is nil in the state "entity". It is a pointer so that the heap moves only three words.
	walk *walk
}

// A walk is a place in one timeline.
type walk struct {
	origin   *expr.Origin
	timeline *timeline.Timeline
	link     int
	blob     *entry.Blob // Nil in the state "blob".
	row      int
}

func (w *walk) activity() expr.Subject {
	return expr.Subject{Origin: w.origin, Blob: w.blob, Row: w.row}
}

func (w *walk) position() entry.Position { return w.blob.Entry(w.row).Position() }

// atActivity reports whether the input is in the state "activity".
func (in *input) atActivity() bool { return in.walk != nil && in.walk.blob != nil }

// precedes is the order of the heap.
func (in *input) precedes(other *input) bool {
	if in.time != other.time {
		return in.time > other.time
	}
	if !in.atActivity() || !other.atActivity() {
		return other.atActivity()
	}
	return other.walk.position().Before(in.walk.position())
}

// A merge is a heap of inputs. It is written out because container/heap would box each input, and make each comparison
// an indirect call.
type merge []input

// init makes a heap of inputs that are in any order.
func (m merge) init() {
	for i := len(m)/2 - 1; i >= 0; i-- {
		m.down(i)
	}
}

// fixFirst puts the first input where it belongs, after its blob has been read or its row has moved.
func (m *merge) fixFirst() {
	first := &(*m)[0]
	w := first.walk
	rows := w.blob.Rows()
	switch {
	case w.row < len(rows):
		first.time = rows[w.row].Time
	case w.link+1 < len(w.timeline.Links):
		w.link++
		w.blob = nil
		first.time = w.timeline.Links[w.link].Newest
	default:
		m.pop()
		return
	}
	m.down(0)
}

func (m *merge) push(in input) {
	*m = append(*m, in)
	m.up(len(*m) - 1)
}

func (m *merge) pop() input {
	heap := *m
	first := heap[0]
	last := len(heap) - 1
	heap[0] = heap[last]
	*m = heap[:last]
	m.down(0)
	return first
}

func (m merge) up(i int) {
	for i > 0 {
		parent := (i - 1) / 2
		if !m[i].precedes(&m[parent]) {
			return
		}
		m[i], m[parent] = m[parent], m[i]
		i = parent
	}
}

func (m merge) down(i int) {
	for {
		child := 2*i + 1
		if child >= len(m) {
			return
		}
		if child+1 < len(m) && m[child+1].precedes(&m[child]) {
			child++
		}
		if !m[child].precedes(&m[i]) {
			return
		}
		m[i], m[child] = m[child], m[i]
		i = child
	}
}
