package search

import (
	"math"
	"slices"

	"github.com/tideline-feed/tideline/internal/expr"
	"github.com/tideline-feed/tideline/internal/query"
	"github.com/tideline-feed/tideline/internal/record"
)

// best scores the candidates a batch at a time. It passes over blobs whose times
// and features rule out a place at the top, and reads only the entries that reach it.
func (s *search) best() ([]query.Hit, error) {
	leaders := newTop(s.Limit)
	s.batch.Reset()
	hopeless := func(x *expr.Extent) bool { return s.scorer.Ceiling(x) < leaders.least }
	err := s.eachCandidate(hopeless, func(r expr.Run) {
		for r.From < r.To {
			if r.From += s.batch.Add(r); s.batch.Len == expr.BatchSize {
				s.score(leaders)
			}
		}
	})
	s.score(leaders)
	return s.hits(nil, leaders), err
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
		hash := record.ObjectHash(object)
		wanted[hash/64] |= 1 << (hash % 64)
		tops[object] = newTop(s.Limit)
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
	if c.group, seen = s.Group(c.Blob.Entry(c.Row)); seen || !s.visible(c.Subject) {
		return
	}
	if len(s.Avoid) > 0 {
		s.keys = s.scorer.AppendKeys(s.keys[:0], c.Subject)
		if slices.ContainsFunc(s.keys, func(key uint64) bool { return slices.Contains(s.Avoid, key) }) {
			return
		}
	}
	t.add(c)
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
}

type contender struct {
	expr.Subject
	sum   float64
	group uint64
}

func newTop(limit int) *top {
	return &top{limit: limit, list: make([]contender, 0, limit+1), least: math.Inf(-1)}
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
		t.list = slices.Delete(t.list, rival, rival+1)
	case rival >= 0:
		return
	}
	if t.list = slices.Insert(t.list, at, c); len(t.list) >= t.limit {
		t.list, t.least = t.list[:t.limit], t.list[t.limit-1].sum
	}
}
