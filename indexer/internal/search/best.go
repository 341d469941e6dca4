package search

import (
	"math"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/schemas"
)

// A search keeps in memory every blob that it points into, whether or not the cache still has it.
const (
	// maxBatchBytes bounds the blobs of the activities that wait to be scored.
	maxBatchBytes = 1 << 20
	// A sharer whose entry or blob is larger than these is cut down to what a broker needs. There can be thousands.
	largeEntryBytes = 1 << 10
	largeBlobBytes  = 8 << 10
)

// best scores the candidates a batch at a time. It passes over blobs whose times
// and features rule out a place at the top, and reads only the entries that reach it.
func (s *search) best() (query.Result, error) {
	leaders := newTop(s.Limit, s.MaxBytes)
	s.batch.Reset()
	held := 0 // The bytes of the blobs that have gone into the batch since it was last scored for them.
	hopeless := func(x *expr.Extent) bool { return s.scorer.Ceiling(x) < leaders.least }
	err := s.eachCandidate(hopeless, func(r expr.Run) {
		for r.From < r.To {
			r.From += s.batch.Add(r)
			if s.batch.Len == expr.BatchSize {
				s.score(leaders)
			}
		}
		held += len(r.Blob.Data())
		if held > maxBatchBytes {
			s.score(leaders)
			held = 0
		}
	})
	result := query.Result{Report: query.Report{Hurried: s.spent}}
	s.score(leaders)
	result.Hits = s.hits(nil, leaders)
	result.Cut = leaders.limit < s.Limit
	return result, err
}

func (s *search) score(leaders *top) {
	s.warmBatch()
	sums := s.scorer.Sums(&s.batch)
	for _, r := range s.batch.Runs {
		for i, sum := range sums[:r.To-r.From] {
			if sum >= leaders.least {
				s.offer(leaders, contender{Subject: expr.Subject{Origin: r.Origin, Blob: r.Blob, Row: r.From + i}, sum: sum})
			}
		}
		sums = sums[r.To-r.From:]
	}
	s.batch.Reset()
}

// sharers keeps a top for each object, in which all have the same score and so the newest lead.
func (s *search) sharers() (hits []query.Hit, _ error) {
	var wanted [(math.MaxUint16 + 1) / 64]uint64
	tops := make(map[string]*top, len(s.Objects))
	for _, object := range s.Objects {
		hash := entry.ObjectHash(object)
		wanted[hash/64] |= 1 << (hash % 64)
		tops[object] = newTop(s.Limit, 0)
	}
	err := s.eachCandidate(func(*expr.Extent) bool { return false }, func(r expr.Run) {
		for row := r.From; row < r.To; row++ {
			if hash := r.Blob.Rows()[row].Object; wanted[hash/64]&(1<<(hash%64)) != 0 {
				if _, object := r.Blob.Entry(row).Subject(); tops[object] != nil {
					s.offer(tops[object], contender{Subject: expr.Subject{Origin: r.Origin, Blob: r.Blob, Row: row}})
				}
			}
		}
	})
	for _, t := range tops {
		hits = s.hits(hits, t)
	}
	slices.SortFunc(hits, s.Compare)
	return hits, err
}

func (s *search) offer(t *top, c contender) {
	if len(t.list) == t.limit && c.compare(t.list[t.limit-1]) >= 0 {
		return
	}
	var seen bool
	c.group, seen = s.Group(c.Blob.Entry(c.Row))
	if seen || !s.visible(c.Subject) {
		return
	}
	if len(s.Avoid) > 0 {
		s.keys = s.scorer.AppendKeys(s.keys[:0], c.Subject)
		if slices.ContainsFunc(s.keys, func(key uint64) bool { return slices.Contains(s.Avoid, key) }) {
			return
		}
	}
	c.bytes = len(c.Blob.Entry(c.Row))
	if s.Order == query.Sharers && (c.bytes > largeEntryBytes || len(c.Blob.Data()) > largeBlobBytes) {
		c.Subject = bareSharer(c.Subject)
	}
	t.add(c)
}

// bareSharer returns a copy of an activity with only who shared what and when, which is all that a broker reads.
func bareSharer(a expr.Subject) expr.Subject {
	f := a.Blob.Entry(a.Row).Fields()
	stand := entry.NewEntry(&schemas.Activity{Actor: f.Actor, ID: f.ID, Time: time.Unix(0, f.Time), Object: f.Object})
	blob, _ := entry.DecodeBlob(string(stand), 1) // The entry has just been encoded.
	return expr.Subject{Origin: a.Origin, Blob: blob}
}

func (s *search) hits(hits []query.Hit, t *top) []query.Hit {
	hits = slices.Grow(hits, len(t.list))
	for _, c := range t.list {
		hits = append(hits, s.hit(c.Subject, c.sum))
	}
	return hits
}

// A top holds the best contenders so far, in order, and only the best of each group.
type top struct {
	limit int
	list  []contender
	// least is the sum that it takes to get in.
	least float64
	// bytes are those of the contenders' entries. When they go beyond maxBytes, unless that is zero, the limit falls.
	bytes, maxBytes int
}

type contender struct {
	expr.Subject
	sum   float64
	group uint64
	bytes int
}

func newTop(limit, maxBytes int) *top {
	return &top{limit: limit, maxBytes: maxBytes, list: make([]contender, 0, limit+1), least: math.Inf(-1)}
}

// compare is negative if c is better.
func (c contender) compare(other contender) int {
	switch {
	case c.sum > other.sum:
		return -1
	case c.sum < other.sum:
		return 1
	default:
		return other.Blob.Entry(other.Row).Position().Compare(c.Blob.Entry(c.Row).Position())
	}
}

func (t *top) add(c contender) {
	at, _ := slices.BinarySearchFunc(t.list, c, contender.compare)
	switch rival := slices.IndexFunc(t.list, func(other contender) bool { return other.group == c.group }); {
	case rival >= at:
		t.bytes -= t.list[rival].bytes
		t.list = slices.Delete(t.list, rival, rival+1)
	case rival >= 0:
		return
	}
	t.list = slices.Insert(t.list, at, c)
	t.bytes += c.bytes
	if len(t.list) > t.limit {
		t.dropLast()
	}
	// The limit never rises again, since what has been turned away might then be missing between those that remain.
	for t.maxBytes > 0 && t.bytes > t.maxBytes && len(t.list) > 1 {
		t.dropLast()
		t.limit = len(t.list)
	}
	if len(t.list) == t.limit {
		t.least = t.list[t.limit-1].sum
	}
}

func (t *top) dropLast() {
	last := len(t.list) - 1
	t.bytes -= t.list[last].bytes
	t.list = slices.Delete(t.list, last, last+1)
}
