package search

import (
	"slices"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/query"
)

// newest merges the timelines, newest first.
//
// A cursor stands in the merge with the newest time that it could yield, and is
// opened one level only when that time comes up: an entity into its timelines,
// a blob into its entries. So a page reads only the blobs that it draws from.
func (s *search) newest() (result query.Result, _ error) {
	m := &s.merge
	*m = (*m)[:0]
	for _, e := range s.entities {
		*m = append(*m, cursor{time: min(e.Newest, s.Before.Time), entity: e})
	}
	m.init()
	found := harvest{hits: make([]query.Hit, 0, s.Limit), groups: make([]uint64, 0, s.Limit)}
	var passed trail
	stopping := false
	for len(*m) > 0 && (*m)[0].time >= s.Since && s.err == nil {
		c := &(*m)[0]
		if len(found.hits) == s.Limit && c.time < found.hits[s.Limit-1].Time {
			break
		}
		if stopping || s.spent {
			result.Horizon = passed.horizon(c)
			if result.Horizon != nil {
				break
			}
		}
		switch {
		case c.walk == nil:
			s.openEntity(m)
		case c.blob == nil:
			if err := s.openBlob(c); err != nil {
				return result, err
			}
			m.advance()
		default:
			if full := s.take(&found, &passed, expr.Subject{Origin: c.origin, Blob: c.blob, Row: c.row}); full {
				return query.Result{Hits: found.hits}, nil
			}
			stopping = s.exhausted() || s.MaxBytes > 0 && found.bytes > s.MaxBytes
			c.row++
			m.advance()
		}
	}
	result.Hits = found.hits
	return result, nil
}

// A harvest is the hits of a search for the newest, with the group of each and the bytes of all.
type harvest struct {
	hits   []query.Hit
	groups []uint64
	bytes  int
}

// take adds an activity to the harvest if it belongs there, and reports whether that was complete without it.
//
// One that is filed under several of the entities comes up once for each, in a
// row, and keeps the best of its scores.
func (s *search) take(found *harvest, passed *trail, a expr.Subject) (full bool) {
	entry := a.Blob.Entry(a.Row)
	last := len(found.hits) - 1
	sameTime := last >= 0 && found.hits[last].Time == a.Blob.Rows()[a.Row].Time
	again := sameTime && found.hits[last].Position == entry.Position()
	if !again && len(found.hits) == s.Limit {
		return true
	}
	visible := s.visible(a)
	passed.pass(a, visible)
	if !visible {
		s.hidden++
		return false
	}
	s.examined++
	if s.filter != nil && !s.filter.Matches(a) {
		return false
	}
	var sum float64
	if s.scorer != nil {
		sum = s.scorer.Sum(a)
	}
	if again && sum > found.hits[last].Sum {
		found.hits[last] = s.hit(a, sum)
	} else if group, seen := s.Group(entry); !again && !seen && !slices.Contains(found.groups, group) {
		found.hits = append(found.hits, s.hit(a, sum))
		found.groups = append(found.groups, group)
		found.bytes += found.hits[last+1].Bytes()
	}
	return false
}

func (s *search) openEntity(m *merge) {
	e := m.pop().entity
	origin := s.origin(e)
	for i := range e.Timelines {
		t := &e.Timelines[i]
		if first := t.Seek(s.Before); first < len(t.Links) && s.wants(t.Verb) {
			m.push(cursor{time: min(t.Links[first].Newest, s.Before.Time), entity: e, walk: &walk{origin: origin, timeline: t, link: first}})
		}
	}
}

func (s *search) openBlob(c *cursor) (err error) {
	c.blob, err = s.blob(c.entity, c.timeline.Verb, c.timeline.Links[c.link])
	if err == nil {
		c.row = c.blob.Seek(s.Before)
	}
	return err
}

// A cursor is an entity that has not been opened, or a walk down one of its timelines.
type cursor struct {
	time   int64
	entity *index.Entity
	*walk
}

type walk struct {
	origin   *expr.Origin
	timeline *timeline.Timeline
	link     int
	blob     *entry.Blob // Nil until the blob at link is opened.
	row      int
}

func (c *cursor) open() bool { return c.walk != nil && c.blob != nil }

func (w *walk) position() entry.Position { return w.blob.Entry(w.row).Position() }

// precedes puts, among equal times, what is not open first: it may hold any key.
func (c *cursor) precedes(other *cursor) bool {
	if c.time != other.time {
		return c.time > other.time
	}
	if !c.open() || !other.open() {
		return other.open()
	}
	return other.position().Before(c.position())
}

// A merge is a heap of cursors. It is written out because container/heap would
// box each cursor and make each comparison an indirect call.
type merge []cursor

func (m merge) init() {
	for i := len(m)/2 - 1; i >= 0; i-- {
		m.down(i)
	}
}

// advance puts the first cursor where it belongs now that its row has moved.
func (m *merge) advance() {
	c := &(*m)[0]
	switch rows := c.blob.Rows(); {
	case c.row < len(rows):
		c.time = rows[c.row].Time
	case c.link+1 < len(c.timeline.Links):
		c.link = c.link + 1
		c.blob = nil
		c.time = c.timeline.Links[c.link].Newest
	default:
		m.pop()
		return
	}
	m.down(0)
}

func (m *merge) push(c cursor) {
	*m = append(*m, c)
	for h, i := *m, len(*m)-1; i > 0 && h[i].precedes(&h[(i-1)/2]); i = (i - 1) / 2 {
		h[i], h[(i-1)/2] = h[(i-1)/2], h[i]
	}
}

func (m *merge) pop() cursor {
	first := (*m)[0]
	last := len(*m) - 1
	(*m)[0], *m = (*m)[last], (*m)[:last]
	m.down(0)
	return first
}

func (m merge) down(i int) {
	for child := 2*i + 1; child < len(m); i, child = child, 2*child+1 {
		if child+1 < len(m) && m[child+1].precedes(&m[child]) {
			child++
		}
		if !m[child].precedes(&m[i]) {
			return
		}
		m[i], m[child] = m[child], m[i]
	}
}
