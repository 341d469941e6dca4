package routing

import (
	"cmp"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
)

// A kind of call has a latency of its own. Searches are told apart by their order.
type kind int

const (
	relationsCall kind = iota
	searchCall
	kinds = searchCall + 3
)

const (
	// One call in ten may be hedged, after a burst of hedgeBurst.
	hedgeShare = 0.1
	hedgeBurst = 50
	// minHedgeDelay keeps the scheduler's own jitter from causing hedges.
	minHedgeDelay = time.Millisecond
	// forgiveness is the half-life of a bad score. It lets a node that was bad be tried again.
	forgiveness = 2 * time.Second
	worstCost   = 1000
)

// scores is what a broker has learned of the nodes' latency and errors.
type scores struct {
	mu     sync.Mutex
	nodes  map[string]*score
	p95    [kinds]float64 // In seconds.
	hedges float64        // How many the budget allows now.
}

type score struct {
	// cost is a moving average of latency, in units of each call's 95th percentile.
	cost    float64
	updated time.Time
	running int
}

func newScores() *scores {
	s := &scores{nodes: make(map[string]*score), hedges: hedgeBurst}
	for k := range s.p95 {
		s.p95[k] = 0.01
	}
	return s
}

// of returns a node's score as of now. The caller holds the lock.
func (s *scores) of(name string) *score {
	n := s.nodes[name]
	now := time.Now()
	if n == nil {
		maps.DeleteFunc(s.nodes, func(_ string, n *score) bool { return n.running == 0 && now.Sub(n.updated) > time.Hour })
		n = &score{cost: 0.5, updated: now}
		s.nodes[name] = n
	}
	n.cost *= math.Exp2(-float64(now.Sub(n.updated)) / float64(forgiveness))
	n.updated = now
	return n
}

// rank returns the nodes that take queries, best first. Those that are behind come
// after all that are not, and silent ones last. Chance spreads the load among the rest.
func (s *scores) rank(nodes []membership.Node) []*membership.Node {
	s.mu.Lock()
	defer s.mu.Unlock()
	var ranked []*membership.Node
	costs := make(map[*membership.Node]float64, len(nodes))
	for i := range nodes {
		if n := &nodes[i]; !n.Serves().Empty() {
			score := s.of(n.Name)
			ranked = append(ranked, n)
			costs[n] = (score.cost + 0.1) * float64(1+score.running) * (1 + 2*rand.Float64())
		}
	}
	slices.SortFunc(ranked, func(a, b *membership.Node) int {
		return cmp.Or(cmp.Compare(tier(a), tier(b)), cmp.Compare(costs[a], costs[b]))
	})
	return ranked
}

func tier(n *membership.Node) int {
	switch {
	case n.Silent:
		return 2
	case n.Index.Behind:
		return 1
	default:
		return 0
	}
}

func (s *scores) start(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.of(name).running++
}

func (s *scores) end(name string, update func(cost float64) float64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.of(name)
	n.running--
	n.cost = min(update(n.cost), worstCost)
}

// observe steps up 19 times as far as down, so the estimate rests where one call in 20 is above it.
func (s *scores) observe(k kind, took time.Duration) {
	if took.Seconds() > s.p95[k] {
		s.p95[k] *= 1.095
	} else {
		s.p95[k] *= 0.995
	}
}

func (s *scores) answered(name string, k kind, took time.Duration) {
	s.end(name, func(cost float64) float64 {
		s.observe(k, took)
		return cost + (took.Seconds()/s.p95[k]-cost)/8
	})
}

func (s *scores) failed(name string) { s.end(name, func(cost float64) float64 { return 2*cost + 10 }) }

// abandoned knows only that a slow call would have taken longer than it had, so each in a row counts for more.
func (s *scores) abandoned(name string, k kind, took time.Duration, slow bool) {
	s.end(name, func(cost float64) float64 {
		if !slow {
			return cost
		}
		s.observe(k, took) // Or the estimate would be of the quick calls alone.
		return 2*cost + took.Seconds()/s.p95[k]/4
	})
}

func (s *scores) hedgeDelay(k kind, fixed time.Duration) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return cmp.Or(fixed, max(time.Duration(s.p95[k]*float64(time.Second)), minHedgeDelay))
}

// earn adds a call's share to the budget of hedges.
func (s *scores) earn() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hedges = min(s.hedges+hedgeShare, hedgeBurst)
}

// spend takes a hedge from the budget, if there is one.
func (s *scores) spend() (ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	ok = s.hedges >= 1
	if ok {
		s.hedges--
	}
	return ok
}
