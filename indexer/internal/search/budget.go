package search

import (
	"math/bits"
	"time"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/query"
)

// A search looks at about a million activities at most, and at fewer if its expressions are costly or its request's
// patience ends. It then answers with what it has, and what it leaves is for the next page.
const (
	budget           = 1 << 25 // In the steps of package expr.
	stepsPerActivity = 32
	// glanceSteps is how often a search looks at the clock and at its context.
	glanceSteps = 1 << 14
	// defaultPatience is for a request that names none.
	defaultPatience = 1500 * time.Millisecond
	// maxOverrun is how long a search may take beyond its patience to reach a place where it can stop. Then it fails.
	maxOverrun = 5 * time.Second
)

// exhausted reports whether the search should answer with what it has.
func (s *search) exhausted() bool {
	steps := s.examined * stepsPerActivity
	if s.filter != nil {
		steps += s.filter.Cost()
	}
	if s.scorer != nil {
		steps += s.scorer.Cost()
	}
	// If the two shared a budget, where it ends would tell a viewer how many hidden activities lie between two times.
	hiddenSteps := s.hidden * stepsPerActivity
	if steps >= budget || hiddenSteps >= budget {
		s.spent = true
	}
	if steps+hiddenSteps >= s.lastGlance+glanceSteps {
		s.lastGlance = steps + hiddenSteps
		s.ended()
	}
	return s.spent
}

// ended looks at the clock and at the context, and reports whether the search has failed by either.
func (s *search) ended() bool {
	if s.err != nil {
		return true
	}
	late := time.Since(s.deadline)
	s.err = s.ctx.Err()
	if s.err == nil && late > maxOverrun {
		s.err = query.ErrTooSlow
	}
	if s.err != nil || late >= 0 {
		s.spent = true
	}
	return s.err != nil
}

// A search for the newest that stops early says how far it has read, and that position goes into a cursor, which
// any client can decode. The position of an activity has its actor, its id and its time.
//
// So a search stops at the last activity that the viewer may see, whether or not the filter took it, and the next
// search reads again what was hidden after that. If it has met only hidden ones, it stops at the roundest time among
// them, with no key. That says that a great many activities lie about there, and nothing of any one.
//
// To encrypt the cursor is tempting, but brokers need not share a secret, and one that changes ends every chain.

// A trail is what a search for the newest has passed.
type trail struct {
	// visible is the last activity that the viewer may see, if its Blob is not nil.
	visible expr.Subject
	// firstHidden is the time of the first that they may not, if anyHidden is set.
	firstHidden int64
	anyHidden   bool
}

func (t *trail) pass(a expr.Subject, visible bool) {
	if visible {
		t.visible = a
	} else if !t.anyHidden {
		t.firstHidden = a.Blob.Rows()[a.Row].Time
		t.anyHidden = true
	}
}

// horizon returns where the search can say that it has stopped, or nil if it has to read the next cursor first.
func (t *trail) horizon(next *cursor) *entry.Position {
	if t.visible.Blob != nil {
		last := t.visible.Blob.Entry(t.visible.Row).Position()
		// The same activity may come again by way of another entity, for which the filter may take it.
		if next.time < last.Time || next.open() && next.position() != last {
			return new(last.Clone())
		}
	} else if t.anyHidden && next.time < t.firstHidden {
		return &entry.Position{Time: roundest(next.time, t.firstHidden)}
	}
	return nil
}

// roundest returns the number above low, and up to high, that ends in the most zero bits.
func roundest(low, high int64) int64 {
	differing := bits.Len64(uint64(low ^ high))
	if differing == 64 {
		return 0 // The two have different signs.
	}
	return high &^ (1<<(differing-1) - 1)
}
