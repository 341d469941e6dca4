package search

import (
	"math"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
)

// A span is what is left to read of one timeline.
type span struct {
	entity *index.Entity
	origin *expr.Origin
	verb   string
	links  []*timeline.Link
}

// eachCandidate visits, in no order, at least the newest activities that the
// model asks for among those that pass the filter. Some may be by hidden actors.
// Those of a blob that is hopeless count, but are not visited.
//
// A merge would find exactly those, at more than it costs to score them. So it
// takes a slice of time that by the blobs' metadata holds a few more than are
// wanted, reads it a timeline at a time, and takes another if that falls short.
func (s *search) eachCandidate(hopeless func(*expr.Extent) bool, visit func(expr.Run)) error {
	s.warmEntities()
	s.spans = s.spans[:0]
	newest := s.Since
	for _, e := range s.entities {
		origin := s.origin(e)
		for i := range e.Timelines {
			if t := &e.Timelines[i]; s.wants(t.Verb) {
				s.spans = append(s.spans, span{e, origin, t.Verb, t.Links[t.Seek(s.Before):]})
			}
		}
		newest = max(newest, e.Newest)
	}
	found := 0
	before := s.Before
	count := func(r expr.Run) { found += r.To - r.From }
	take := func(r expr.Run) {
		count(r)
		visit(r)
	}
	for found < s.Model.Candidates && before.Time >= s.Since && !s.exhausted() {
		// The share that has passed the filter so far tells how many more to look at.
		want := float64(s.Model.Candidates-found) * float64(s.examined+1) / float64(found+1)
		from := s.sliceStart(min(newest, before.Time), min(1.02*want+64, budget/stepsPerActivity/8))
		visitor := func(x *expr.Extent) func(expr.Run) {
			switch {
			case !hopeless(x):
				return take
			case from > s.Since:
				return count
			default:
				return nil // This is the last slice, whatever it holds.
			}
		}
		for i := 0; i < len(s.spans) && !s.exhausted(); i++ {
			if i%warmGroup == 0 {
				s.warm(s.spans[i:min(i+warmGroup, len(s.spans))], from)
			}
			if err := s.read(&s.spans[i], from, before, visitor); err != nil {
				return err
			}
		}
		before = (entry.Position{Time: from})
		newest = from - 1
		if from == s.Since {
			break
		}
	}
	return nil
}

// sliceStart returns a time, no later than high, from which on the spans hold about want activities, or else Since.
func (s *search) sliceStart(high int64, want float64) int64 {
	low := s.Since
	enough := 1.15 * want
	for n := s.estimate(low, enough); n > enough && low < high; {
		middle := low + int64((uint64(high-low)+1)/2)
		if m := s.estimate(middle, enough); m >= want {
			low = middle
			n = m
		} else {
			high = middle - 1
		}
	}
	return low
}

// estimate takes each blob's activities to be evenly spread. It stops counting above most.
func (s *search) estimate(from int64, most float64) (n float64) {
	for i := 0; i < len(s.spans) && n <= most; i++ {
		for _, link := range s.spans[i].links {
			if link.Oldest.Time < from || n > most {
				n += float64(link.Count) * math.Max(float64(link.Newest)-float64(from), 0) / (float64(link.Newest) - float64(link.Oldest.Time) + 1)
				break
			}
			n += float64(link.Count)
		}
	}
	return n
}

// read visits a span's activities from a time on and before a position, and moves the span past them.
func (s *search) read(sp *span, from int64, before entry.Position, visitor func(*expr.Extent) func(expr.Run)) error {
	for ; len(sp.links) > 0 && sp.links[0].Newest >= from && !s.exhausted(); sp.links = sp.links[1:] {
		link := sp.links[0]
		blob, err := s.blob(sp.entity, sp.verb, link)
		if err != nil {
			return err
		}
		s.extent = expr.Extent{Origin: sp.origin, Blob: blob, Oldest: max(link.Oldest.Time, from), Newest: min(link.Newest, before.Time)}
		if visit := visitor(&s.extent); visit != nil {
			run := expr.Run{Origin: sp.origin, Blob: blob, To: int(link.Count)}
			if link.Newest >= before.Time {
				run.From = blob.Seek(before)
			}
			if link.Oldest.Time < from {
				run.To = max(blob.Seek(entry.Position{Time: from}), run.From)
			}
			s.sift(run, visit)
		} else {
			s.examined += int(link.Count) / 8
		}
		if link.Oldest.Time < from {
			break
		}
	}
	return nil
}

// sift visits the parts of a run that the request admits.
func (s *search) sift(run expr.Run, visit func(expr.Run)) {
	s.examined += run.To - run.From
	if s.filter != nil || run.Blob.Restricted() {
		for row := run.From; row < run.To; row++ {
			if s.filter != nil && s.exhausted() {
				run.To = row
			} else if !s.admits(expr.Subject{Origin: run.Origin, Blob: run.Blob, Row: row}) {
				if row > run.From {
					visit(expr.Run{Origin: run.Origin, Blob: run.Blob, From: run.From, To: row})
				}
				run.From = row + 1
			}
		}
	}
	if run.From < run.To {
		visit(run)
	}
}

// blob looks at the clock and the context before it goes to the store, which takes far longer than any step.
func (s *search) blob(e *index.Entity, verb string, link *timeline.Link) (*entry.Blob, error) {
	if link.Blob() == nil && s.ended() {
		return nil, s.err
	}
	return s.view.Blob(e, verb, link)
}
