package auth

import (
	"net/http"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/time/rate"

	"github.com/tideline-feed/tideline/internal/api"
)

// The limits on one viewer at one node. Together they bound the memory that a viewer can tie up.
const (
	maxOpenRequests = 32
	maxViewerBody   = 1 << 20
)

// burstSeconds is how long a viewer or an API key may save up its rate.
const burstSeconds = 5

func newLimiter(perSecond int) *rate.Limiter {
	return rate.NewLimiter(rate.Limit(perSecond), burstSeconds*perSecond)
}

// maxTrackedViewers is how many viewers' allowances a node remembers. One who is forgotten starts with a full burst.
const maxTrackedViewers = 50_000

// viewerLimits has the allowances of the viewers who have called lately. The cache and each allowance are safe for
// concurrent use, so it needs no lock of its own.
type viewerLimits struct {
	perSecond  int
	now        func() time.Time
	allowances *lru.Cache[string, *allowance]
}

// An allowance is what one viewer has used of the limits.
type allowance struct {
	limiter *rate.Limiter
	open    atomic.Int32
}

func newViewerLimits(perSecond int, now func() time.Time) *viewerLimits {
	allowances, _ := lru.New[string, *allowance](maxTrackedViewers) // It fails only for a size below 1.
	return &viewerLimits{perSecond: perSecond, now: now, allowances: allowances}
}

func (l *viewerLimits) allowanceOf(member string) *allowance {
	if known, ok := l.allowances.Get(member); ok {
		return known
	}
	fresh := &allowance{limiter: newLimiter(l.perSecond)}
	if earlier, raced, _ := l.allowances.PeekOrAdd(member, fresh); raced {
		return earlier
	}
	return fresh
}

// enter counts a request against the viewer's rate, limits its body, and counts it as open until done is called.
// A stream is not counted as open, since its frontend bounds those.
func (l *viewerLimits) enter(
	w http.ResponseWriter, r *http.Request, member string, isStream bool,
) (done func(), _ error) {
	used := l.allowanceOf(member)
	if !used.limiter.AllowN(l.now(), 1) {
		return nil, api.NewProblem(http.StatusTooManyRequests, "a viewer may make %d requests a second", l.perSecond)
	}
	if isStream {
		return func() {}, nil
	}
	if open := used.open.Add(1); open > maxOpenRequests {
		used.open.Add(-1)
		return nil, api.NewProblem(http.StatusTooManyRequests,
			"a viewer may have %d requests open at once", maxOpenRequests)
	}
	r.Body = http.MaxBytesReader(w, r.Body, maxViewerBody)
	return func() { used.open.Add(-1) }, nil
}
