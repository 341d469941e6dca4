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
	"github.com/tideline-feed/tideline/internal/feed/query"
)

// A callKind is a class of calls that take about equally long. Each order of search is one.
type callKind int

const (
	relationsCall callKind = iota
	firstSearchCall
)

const (
	searchOrders = 3
	callKinds    = int(firstSearchCall) + searchOrders
)

func searchCall(order query.Order) callKind { return firstSearchCall + callKind(order) }

const (
	// One request in ten may be hedged, after a burst of hedgeBurst.
	hedgeShare = 0.1
	hedgeBurst = 50
	// minHedgeDelay keeps the scheduler's own jitter from causing hedges.
	minHedgeDelay = time.Millisecond
	// initialP95 is the estimate before any call has been made.
	initialP95 = 10 * time.Millisecond

	// costHalfLife is how quickly a cost fades. That lets a node which was bad be tried again.
	costHalfLife = 2 * time.Second
	initialCost  = 0.5
	worstCost    = 1000
	// forgetScoreAfter is how long the score of a node that has left the roster is kept.
	forgetScoreAfter = time.Hour
)

// scores is what a router has learned of the nodes' latency and errors. All requests share it.
type scores struct {
	// mu guards all the rest, and each score.
	mu     sync.Mutex
	byNode map[string]*score
	// p95 estimates the 95th percentile of each kind of call, in seconds.
	p95 [callKinds]float64
	// hedgeBudget is how many hedges may be sent now.
	hedgeBudget float64
}

type score struct {
	// cost is a moving average of the node's latency. Each call counts in units of its kind's 95th percentile, so that
	// a node which happens to get the slow kinds does not seem slow.
	cost    float64
	updated time.Time
	// running counts this router's calls to the node.
	running int
}

func newScores() *scores {
	s := &scores{byNode: make(map[string]*score), hedgeBudget: hedgeBurst}
	for kind := range s.p95 {
		s.p95[kind] = initialP95.Seconds()
	}
	return s
}

// of returns a node's score as of now. The caller holds the lock.
func (s *scores) of(name string) *score {
	now := time.Now()
	current := s.byNode[name]
	if current == nil {
		maps.DeleteFunc(s.byNode, func(_ string, old *score) bool {
			return old.running == 0 && now.Sub(old.updated) > forgetScoreAfter
		})
		current = &score{cost: initialCost, updated: now}
		s.byNode[name] = current
	}
	halfLives := float64(now.Sub(current.updated)) / float64(costHalfLife)
	current.cost *= math.Exp2(-halfLives)
	current.updated = now
	return current
}

// rank returns the nodes that take queries, best first: by their tiers, and within a tier by their costs and by the
// calls that they have running.
//
// To take the cheapest node every time is tempting, but all brokers would then move to it together. So chance
// multiplies each cost by up to three. Nodes that are about as good share the load, and a bad one is still avoided.
func (s *scores) rank(nodes []membership.Node) []*membership.Node {
	s.mu.Lock()
	defer s.mu.Unlock()
	var ranked []*membership.Node
	costs := make(map[*membership.Node]float64, len(nodes))
	for i := range nodes {
		node := &nodes[i]
		if node.Serves().Empty() {
			continue
		}
		current := s.of(node.Name)
		base := current.cost + 0.1 // Costs that have faded to nearly nothing count as equal.
		costs[node] = base * float64(1+current.running) * (1 + 2*rand.Float64())
		ranked = append(ranked, node)
	}
	slices.SortFunc(ranked, func(a, b *membership.Node) int {
		return cmp.Or(cmp.Compare(tierOf(a), tierOf(b)), cmp.Compare(costs[a], costs[b]))
	})
	return ranked
}

// A tier says how far a node's answers can be trusted. No cost makes up for a later tier.
type tier int

const (
	tierUpToDate tier = iota
	tierBehind
	// A node that was overtaken lacks writes that one which fell behind later still has.
	tierOvertaken
	// A silent node is still asked last, since it may only have lost Kafka.
	tierSilent
)

func tierOf(node *membership.Node) tier {
	switch {
	case node.Silent:
		return tierSilent
	case node.Index.Overtaken:
		return tierOvertaken
	case node.Index.Behind:
		return tierBehind
	default:
		return tierUpToDate
	}
}

func (s *scores) started(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.of(name).running++
}

// answered moves the node's cost an eighth of the way to that of this call.
func (s *scores) answered(name string, kind callKind, took time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	current := s.of(name)
	s.observe(kind, took)
	cost := took.Seconds() / s.p95[kind]
	current.endCall(current.cost + (cost-current.cost)/8)
}

// failed makes the node far dearer than any that works, and more so with each failure in a row.
func (s *scores) failed(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	current := s.of(name)
	current.endCall(2*current.cost + 10)
}

// abandoned takes a call that was canceled. Of a slow one it is known only that it would have taken longer than it
// had, so each in a row counts for more.
func (s *scores) abandoned(name string, kind callKind, took time.Duration, slow bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	current := s.of(name)
	if !slow {
		current.endCall(current.cost)
		return
	}
	s.observe(kind, took) // Or the estimate would be of the quick calls alone.
	cost := took.Seconds() / s.p95[kind]
	current.endCall(2*current.cost + cost/4)
}

func (s *score) endCall(newCost float64) {
	s.running--
	s.cost = min(newCost, worstCost)
}

// observe moves the estimate of a percentile. It steps up 19 times as far as down, so the estimate rests where one call
// in 20 is above it. The caller holds the lock.
func (s *scores) observe(kind callKind, took time.Duration) {
	if took.Seconds() > s.p95[kind] {
		s.p95[kind] *= 1.095
	} else {
		s.p95[kind] *= 0.995
	}
}

// hedgeDelay returns the fixed delay, or if that is zero the one that suits a kind of call.
func (s *scores) hedgeDelay(kind callKind, fixed time.Duration) time.Duration {
	if fixed != 0 {
		return fixed
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	p95 := time.Duration(s.p95[kind] * float64(time.Second))
	return max(p95, minHedgeDelay)
}

// earnHedge adds a request's share to the budget.
func (s *scores) earnHedge() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hedgeBudget = min(s.hedgeBudget+hedgeShare, hedgeBurst)
}

// spendHedge takes a hedge from the budget, if there is one.
func (s *scores) spendHedge() (paid bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.hedgeBudget < 1 {
		return false
	}
	s.hedgeBudget--
	return true
}
