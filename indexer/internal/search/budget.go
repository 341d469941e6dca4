package search

import (
	"context"
	"time"

	"github.com/tideline-feed/tideline/internal/feed/query"
)

// A search has two soft limits and two hard ones.
//
// The soft limits are its steps and its request's time limit. At either, the search is spent: it answers with what it
// has, and says so. That is about a million activities, or fewer if its expressions are costly. A search for the newest
// can't stop just anywhere (see stop.go), so it may read on for a while after it is spent.
//
// The hard limits are the end of the request's context, and maxOverrun beyond the time limit. At either, the search
// has failed, and returns an error in place of a result.
const (
	maxSteps         = 1 << 25 // In the steps of package expr.
	stepsPerActivity = 32
	// clockSteps is how often a search looks at the clock and at its context.
	clockSteps = 1 << 14
	// defaultTimeLimit is for a request that names none.
	defaultTimeLimit = 1500 * time.Millisecond
	// maxOverrun is how long a search may take beyond its time limit to reach a place where it can stop.
	maxOverrun = 5 * time.Second
)

// A budget is what one search has used of its steps and its time.
type budget struct {
	ctx      context.Context
	deadline time.Time

	// examined counts the activities that have been looked at. A search for the newest counts the hidden ones apart.
	examined, hidden int
	// These are copies of the model's costs. The budget is consulted for each activity, which is too often to ask.
	scorerSteps, ruleSteps int
	// stepsAtClock is how many steps had been taken when the steps last caused a look at the clock.
	stepsAtClock int

	// spent is set at any limit, and err at a hard one. Neither is ever cleared.
	spent bool
	err   error
}

// exhausted reports whether the search is spent. It is cheap enough to call for each activity.
func (s *search) exhausted() bool {
	b := &s.budget
	steps := b.examined*stepsPerActivity + b.scorerSteps + b.ruleSteps
	if s.filter != nil {
		steps += s.filter.Cost()
	}
	// If the two shared a limit, where a page ends would tell a viewer how many hidden activities lie within it.
	hiddenSteps := b.hidden * stepsPerActivity
	if steps >= maxSteps || hiddenSteps >= maxSteps {
		b.spent = true
	}
	if total := steps + hiddenSteps; total >= b.stepsAtClock+clockSteps {
		b.stepsAtClock = total
		b.checkClock()
	}
	return b.spent
}

// checkClock looks at the clock and at the context, and reports whether the search has met a hard limit.
func (b *budget) checkClock() (failed bool) {
	if b.err != nil {
		return true
	}
	overrun := time.Since(b.deadline)
	b.err = b.ctx.Err()
	if b.err == nil && overrun > maxOverrun {
		b.err = query.ErrTooSlow
	}
	if b.err != nil || overrun >= 0 {
		b.spent = true
	}
	return b.err != nil
}
