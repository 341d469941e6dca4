package search

import (
	"math"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
)

// A model ranks the newest N activities that pass the filter, where N is 20,000 by default. A merge would find exactly
// those, but a step of the heap costs more than a score, and it yields one activity at a time, where a scorer wants
// columns. So a model is promised at least those N, and they are found by slices of time.
//
//	Since                    from                      before          the request's Before
//	  |---- not yet read ----|------- this slice ------|---- earlier slices ----|
//
// A round goes like this:
//
//  1. Work out how many activities to look at: those that are still wanted, divided by the share that has passed so
//     far, and a few more.
//  2. Find by bisection a time, from, such that the slice holds about that many. This reads no blob. The metadata has
//     each blob's count and its oldest and newest time, and the activities are taken to be evenly spread between them.
//  3. Read the slice one timeline after another, in runs of neighbouring rows, and count what passes.
//
// If the count falls short of N, the next slice starts where this one ended. The rounds end at N, at the request's
// Since, or when the budget is spent.
//
// A slice has all activities from the time from, up to but without the position before. So slices neither overlap nor
// leave gaps, even where many activities have one time, and a blob that lies across a boundary gives each slice its own
// rows. After each whole slice, the candidates are all that passed since some time. That is what makes them the
// newest. The estimate only decides how many rounds it takes, and how far N is exceeded.
//
// To stop in the middle of a slice, once N have passed, is tempting. But a slice is read by timeline, so that would
// drop the newest activities of the last entities, and rank old ones of the first. Only a spent budget does it, and the
// result then says so.
//
// A blob that can't hold a winner (see best.go) is not scored, but its activities still count as candidates. If they
// did not, good bounds would make a search go further back, and so change its result. In the last slice, which reaches
// Since, the count decides nothing more, and such a blob is not even filtered.
//
// Activities by an actor who is hidden from the viewer may be among the candidates. To find them takes decoding, which
// is left for the few that score well enough.

const (
	// A slice is sized for this much more than is wanted, so that one round is usually enough.
	sliceMargin = 1.02
	sliceExtra  = 64
	// sliceTolerance is by how much a slice's estimate may exceed its size before the bisection goes on.
	sliceTolerance = 1.15
	// maxSlice keeps one slice to an eighth of the budget, so that a spent budget cuts off only old candidates.
	maxSlice = maxSteps / stepsPerActivity / 8
	// skippedPerExamined is how many activities of a skipped blob are charged as one that is examined.
	skippedPerExamined = 8
)

// A span is what is left to read of one timeline.
type span struct {
	entity *index.Entity
	origin *expr.Origin
	verb   string
	links  []*timeline.Link
}

// A scan is the state of one pass over the candidates.
type scan struct {
	search *search
	// The current slice has the activities from the time from, up to but without the position before.
	from   int64
	before entry.Position
	// found counts the candidates so far.
	found int
}

// A visitor receives the candidates.
type visitor struct {
	// canSkip reports whether no activity of an extent is of interest.
	canSkip func(*expr.Extent) bool
	// visit is given the candidates of all other extents, in no order.
	visit func(expr.Run)
}

// eachCandidate gives a visitor the candidates of the request's model.
func (s *search) eachCandidate(v visitor) error {
	newest := s.startSpans()
	since := s.request.Since
	c := scan{search: s, before: s.request.Before}
	for c.found < s.request.Model.Candidates && c.before.Time >= since && !s.exhausted() {
		c.from = sliceStart(s.buffers.spans, since, min(newest, c.before.Time), c.sliceSize())
		if err := c.readSlice(v); err != nil {
			return err
		}
		if c.from == since {
			break
		}
		c.before = entry.Position{Time: c.from}
		newest = c.from - 1
	}
	return nil
}

// startSpans makes a span of each timeline that is wanted. It returns a time that no activity is newer than.
func (s *search) startSpans() (newest int64) {
	prefetchLinks(s.buffers.entities)
	spans := s.buffers.spans[:0]
	newest = s.request.Since
	for _, e := range s.buffers.entities {
		origin := s.origin(e)
		for i := range e.Timelines {
			if line := &e.Timelines[i]; s.wantsVerb(line.Verb) {
				links := line.Links[line.Seek(s.request.Before):]
				spans = append(spans, span{entity: e, origin: origin, verb: line.Verb, links: links})
			}
		}
		newest = max(newest, e.Newest)
	}
	s.buffers.spans = spans
	return newest
}

// sliceSize returns how many activities the next slice should hold.
func (c *scan) sliceSize() float64 {
	missing := float64(c.search.request.Model.Candidates - c.found)
	toExamine := missing * float64(c.search.budget.examined+1) / float64(c.found+1)
	return min(sliceMargin*toExamine+sliceExtra, maxSlice)
}

// sliceStart returns a time between low and high from which on the spans hold about want activities. It returns low if
// they hold fewer.
func sliceStart(spans []span, low, high int64, want float64) int64 {
	tooMany := sliceTolerance * want
	fromLow := estimate(spans, low, tooMany)
	for fromLow > tooMany && low < high {
		middle := low + int64((uint64(high-low)+1)/2) // The difference may not fit in an int64.
		if fromMiddle := estimate(spans, middle, tooMany); fromMiddle >= want {
			low = middle
			fromLow = fromMiddle
		} else {
			high = middle - 1
		}
	}
	return low
}

// estimate returns about how many activities the spans hold from a time on. It stops counting above most.
func estimate(spans []span, from int64, most float64) (count float64) {
	for i := 0; i < len(spans) && count <= most; i++ {
		for _, link := range spans[i].links {
			if link.Oldest.Time < from || count > most {
				within := math.Max(float64(link.Newest)-float64(from), 0)
				whole := float64(link.Newest) - float64(link.Oldest.Time) + 1
				count += float64(link.Count) * within / whole
				break
			}
			count += float64(link.Count)
		}
	}
	return count
}

func (c *scan) readSlice(v visitor) error {
	s := c.search
	spans := s.buffers.spans
	for i := 0; i < len(spans) && !s.exhausted(); i++ {
		if i%spansPerPrefetch == 0 {
			s.prefetchRanges(spans[i:min(i+spansPerPrefetch, len(spans))], c.from)
		}
		if err := c.readSpan(&spans[i], v); err != nil {
			return err
		}
	}
	return nil
}

// readSpan reads what a span has in the slice, and moves the span past that.
func (c *scan) readSpan(sp *span, v visitor) error {
	s := c.search
	for len(sp.links) > 0 && sp.links[0].Newest >= c.from && !s.exhausted() {
		link := sp.links[0]
		blob, err := s.loadBlob(sp.entity, sp.verb, link)
		if err != nil {
			return err
		}
		extent := &s.buffers.extent
		extent.Origin = sp.origin
		extent.Blob = blob
		extent.Oldest = max(link.Oldest.Time, c.from)
		extent.Newest = min(link.Newest, c.before.Time)
		switch {
		case !v.canSkip(extent):
			c.sift(c.rowsInSlice(sp.origin, blob, link), v.visit)
		case c.from > s.request.Since:
			c.sift(c.rowsInSlice(sp.origin, blob, link), func(expr.Run) {}) // They only count.
		default:
			s.budget.examined += int(link.Count) / skippedPerExamined
		}
		if link.Oldest.Time < c.from {
			break // The rest of this blob is for the next slice.
		}
		sp.links = sp.links[1:]
	}
	return nil
}

// rowsInSlice searches a blob only for a boundary of the slice that its metadata puts within it.
func (c *scan) rowsInSlice(origin *expr.Origin, blob *entry.Blob, link *timeline.Link) expr.Run {
	rows := expr.Run{Origin: origin, Blob: blob, To: int(link.Count)}
	if link.Newest >= c.before.Time {
		rows.From = blob.Seek(c.before)
	}
	if link.Oldest.Time < c.from {
		rows.To = max(blob.Seek(entry.Position{Time: c.from}), rows.From)
	}
	return rows
}

// sift counts and visits the candidates among some rows, in runs that are as long as possible.
func (c *scan) sift(rows expr.Run, visit func(expr.Run)) {
	s := c.search
	s.budget.examined += rows.Len()
	if s.filter == nil && !rows.Blob.Restricted() {
		c.accept(rows, visit)
		return
	}
	passed := rows
	passed.To = passed.From
	for row := rows.From; row < rows.To; row++ {
		if s.filter != nil && s.exhausted() {
			break
		}
		activity := expr.Subject{Origin: rows.Origin, Blob: rows.Blob, Row: row}
		if !s.visible(activity) || !s.passesFilter(activity) {
			c.accept(passed, visit)
			passed.From = row + 1
		}
		passed.To = row + 1
	}
	c.accept(passed, visit)
}

func (c *scan) accept(candidates expr.Run, visit func(expr.Run)) {
	if n := candidates.To - candidates.From; n > 0 {
		c.found += n
		visit(candidates)
	}
}
