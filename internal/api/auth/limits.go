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

// limits keeps the allowance of the viewers who have called lately.
type limits struct {
	rate    int
	now     func() time.Time
	viewers *lru.Cache[string, *allowance]
}

type allowance struct {
	*rate.Limiter
	open atomic.Int32
}

func newLimits(perSecond int, now func() time.Time) *limits {
	viewers, _ := lru.New[string, *allowance](50_000) // It fails only for a size below 1.
	return &limits{perSecond, now, viewers}
}

// enter counts a request until done is called. A stream is not counted as open: its frontend bounds those.
func (l *limits) enter(w http.ResponseWriter, r *http.Request, member string, stream bool) (done func(), _ error) {
	a, known := l.viewers.Get(member)
	if !known {
		a = &allowance{Limiter: newLimiter(l.rate)}
		if earlier, raced, _ := l.viewers.PeekOrAdd(member, a); raced {
			a = earlier
		}
	}
	if !a.AllowN(l.now(), 1) {
		return nil, api.NewProblem(http.StatusTooManyRequests, "a viewer may make %d requests a second", l.rate)
	}
	if stream {
		return func() {}, nil
	}
	if a.open.Add(1) > maxOpenRequests {
		a.open.Add(-1)
		return nil, api.NewProblem(http.StatusTooManyRequests, "a viewer may have %d requests open at once", maxOpenRequests)
	}
	r.Body = http.MaxBytesReader(w, r.Body, maxViewerBody)
	return func() { a.open.Add(-1) }, nil
}
