package routing

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/internal/api/viewertrace"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
)

// maxHedges allows a second and a third replica.
const maxHedges = 2

// A gathering collects one request's answers, and hedges the calls that are slow.
//
// # The problem
//
// A page needs an answer from every node of a replica set, so it is as slow as the slowest of them. With eight nodes
// that each pause for one call in a hundred, one page in thirteen is slow. To ask two replicas for everything would
// hide the pauses, and would double the load.
//
// # Hedging
//
// So each partition first goes to one node, the best by [scores.rank]. The partitions that are still unanswered after
// the hedge delay go to the next best as well, and after another delay to a third. The delay is the recent 95th
// percentile of such calls, so about one in twenty is hedged. The first answer for a partition is taken. A call that
// has nothing left to contribute is canceled.
//
// To hedge every slow call is tempting, but when the cluster is slow because it is busy, all calls are slow, and the
// hedges would double its load just then. So each hedge is paid from a budget that grows by a tenth of one with every
// request. A request that finds the budget empty waits for a quarter of its timeout, and is then hedged all the same,
// since it would otherwise end with a partial answer.
//
// A hedge waits just as long if it would go to a node that is behind or silent, for a partition that has a replica
// which is up to date. Writers don't wait for such a node, so its answer may lack a write that has been acknowledged.
// That is better than no answer, but not worth a few milliseconds.
//
// A call that fails is no longer a load on anyone. Its partitions go to the next node at once and cost no budget,
// unless another call that is running covers them. If the next node is one that writers skip, the node that failed is
// first asked once more, since it may only be that a connection broke.
//
// # What holds
//
//   - A gathering counts in partitions, not in nodes, because replica sets may be cut differently. Two answers may then
//     overlap, which a merge doesn't mind.
//   - But for that one second try, no node is asked twice for a partition. So a request ends even if every call fails
//     at once.
//   - It ends when no call is running, or at the timeout. The partitions that are still pending then are missing.
//   - Every call is reported to the scores exactly once: as answered, as failed, or as abandoned.
//
// # Goroutines
//
// A gathering belongs to the goroutine of its request, and has no lock. Each call runs in a goroutine of its own, which
// writes only that call's outcome, and then hands the call back over a channel. A call that has been abandoned may
// outlive the request, but its context is canceled, and nobody reads its outcome.
type gathering[T any] struct {
	router *Router
	// ctx ends at the request's timeout.
	ctx  context.Context
	kind callKind
	ask  askFunc[T]

	// pending are the partitions that have no answer yet.
	pending entity.PartitionSet
	// asked has, by node, the partitions that it has been asked for.
	asked    map[string]entity.PartitionSet
	running  []*call[T]
	finished chan *call[T]
	answers  []T
	// shed is set if a node has refused a call because it is overloaded.
	shed bool

	// hedges counts the rounds of hedges that have been sent.
	hedges int
	// postponed is set once a hedge has been put off until the last chance. From then on nothing holds one back.
	postponed bool
	// triedAgain is set once a failed call has been made again.
	triedAgain bool
}

// An askFunc asks one replica for its part of a request.
type askFunc[T any] func(context.Context, Replica, entity.PartitionSet) (T, error)

// A call asks one node for some partitions.
type call[T any] struct {
	node       *membership.Node
	partitions entity.PartitionSet
	isHedge    bool
	started    time.Time
	cancel     context.CancelFunc

	answer T
	err    error
}

// gather returns answers that cover the wanted partitions, except for those that are missing.
func gather[T any](
	ctx context.Context, router *Router, kind callKind, wanted entity.PartitionSet, ask askFunc[T],
) (answers []T, missing entity.PartitionSet, _ error) {
	if err := router.Ready(); err != nil {
		return nil, wanted, err
	}
	bounded, cancel := context.WithTimeout(ctx, router.config.Timeout)
	defer cancel()
	g := &gathering[T]{
		router:   router,
		ctx:      bounded,
		kind:     kind,
		ask:      ask,
		pending:  wanted,
		asked:    make(map[string]entity.PartitionSet),
		finished: make(chan *call[T]),
	}
	g.run()

	// If the caller has given up, that says nothing against the nodes.
	timedOut := ctx.Err() == nil
	for _, c := range g.running {
		g.abandon(c, timedOut)
	}
	switch {
	case ctx.Err() != nil:
		return nil, g.pending, ctx.Err()
	case g.shed && len(g.answers) == 0:
		return nil, g.pending, query.ErrOverloaded
	default:
		return g.answers, g.pending, nil
	}
}

func (g *gathering[T]) run() {
	g.router.scores.earnHedge()
	g.send(g.plan(g.pending), false)

	lastChance := g.router.config.Timeout / 4
	delay := min(g.router.scores.hedgeDelay(g.kind, g.router.config.HedgeDelay), lastChance)
	timer := time.NewTimer(delay)
	defer timer.Stop()
	for len(g.running) > 0 {
		select {
		case <-g.ctx.Done():
			return
		case c := <-g.finished:
			g.finish(c)
		case <-timer.C:
			again := g.hedge()
			if g.postponed {
				delay = lastChance
			}
			if again {
				timer.Reset(delay)
			}
		}
	}
}

// hedge sends the pending partitions to further nodes, or puts that off. It reports whether to try again later.
func (g *gathering[T]) hedge() (again bool) {
	calls := g.plan(g.pending)
	if len(calls) == 0 {
		return false
	}
	if !g.postponed {
		if g.risksStaleAnswer(calls) {
			g.postponed = true
			return true
		}
		paid := g.router.scores.spendHedge()
		if !paid {
			g.router.hedges.WithLabelValues("over_budget").Inc()
			g.postponed = true
			return true
		}
	}
	g.send(calls, true)
	g.hedges++
	return g.hedges < maxHedges
}

// risksStaleAnswer reports whether one of some calls would ask a node for a partition in which writers have skipped it
// for another replica. The other calls are then of no use alone, for the request needs all partitions.
func (g *gathering[T]) risksStaleAnswer(calls []*call[T]) bool {
	for _, c := range calls {
		own := tierOf(c.node)
		if own == tierUpToDate {
			continue
		}
		fresher := membership.Served(g.router.config.Roster.Nodes(), func(other *membership.Node) bool {
			return other.UpToDate() || (own == tierOvertaken && other.Index != nil && !other.Index.Overtaken)
		})
		if !c.partitions.Within(fresher).Empty() {
			return true
		}
	}
	return false
}

// plan gives each partition to the best node that serves it and has not been asked for it.
func (g *gathering[T]) plan(partitions entity.PartitionSet) []*call[T] {
	var calls []*call[T]
	for _, node := range g.router.scores.rank(g.router.config.Roster.Nodes()) {
		share := partitions.Within(node.Serves()).Without(g.asked[node.Name])
		if !share.Empty() {
			calls = append(calls, &call[T]{node: node, partitions: share})
			partitions = partitions.Without(share)
		}
	}
	return calls
}

func (g *gathering[T]) send(calls []*call[T], asHedges bool) {
	for _, c := range calls {
		ctx, cancel := context.WithCancel(g.ctx)
		c.isHedge = asHedges
		c.started = time.Now()
		c.cancel = cancel
		g.running = append(g.running, c)
		g.asked[c.node.Name] = g.asked[c.node.Name].With(c.partitions)
		g.router.scores.started(c.node.Name)
		if asHedges {
			g.router.hedges.WithLabelValues("sent").Inc()
		}
		go func() {
			c.answer, c.err = g.ask(ctx, g.router.replica(c.node), c.partitions)
			select {
			case g.finished <- c:
			case <-ctx.Done():
			}
		}()
	}
}

// finish takes a call that has returned.
func (g *gathering[T]) finish(c *call[T]) {
	i := slices.Index(g.running, c)
	if i < 0 || g.ctx.Err() != nil {
		return // It has been abandoned, or is about to be.
	}
	c.cancel()
	g.running = slices.Delete(g.running, i, i+1)
	if c.err != nil {
		g.retryElsewhere(c)
		return
	}
	g.accept(c)
}

// accept takes a call's answer, and abandons the calls that this has made needless.
func (g *gathering[T]) accept(winner *call[T]) {
	g.router.scores.answered(winner.node.Name, g.kind, time.Since(winner.started))
	g.count(winner, "answered")
	if winner.isHedge {
		g.router.hedges.WithLabelValues("won").Inc()
	}
	g.answers = append(g.answers, winner.answer)
	g.pending = g.pending.Without(winner.partitions)

	needed := g.running[:0]
	for _, other := range g.running {
		if !other.partitions.Within(g.pending).Empty() {
			needed = append(needed, other)
			continue
		}
		wasSlower := other.started.Before(winner.started)
		g.abandon(other, wasSlower)
	}
	g.running = needed
}

// retryElsewhere asks other nodes at once for whatever no running call covers.
func (g *gathering[T]) retryElsewhere(failed *call[T]) {
	g.router.scores.failed(failed.node.Name)
	g.count(failed, "failed")
	g.router.config.Log.Debug("an index node failed", "node", failed.node.Name, "err", failed.err)
	if errors.Is(failed.err, query.ErrOverloaded) {
		g.shed = true
	}
	uncovered := g.pending
	for _, other := range g.running {
		uncovered = uncovered.Without(other.partitions)
	}
	calls := g.plan(uncovered)
	if g.deservesSecondTry(failed) && g.risksStaleAnswer(calls) {
		g.triedAgain = true
		g.asked[failed.node.Name] = g.asked[failed.node.Name].Without(failed.partitions)
		calls = g.plan(uncovered)
	}
	g.send(calls, false)
}

func (g *gathering[T]) deservesSecondTry(failed *call[T]) bool {
	return !g.triedAgain && tierOf(failed.node) < tierOvertaken && !errors.Is(failed.err, query.ErrOverloaded)
}

// abandon cancels a call, and holds it against the node if it was slow.
func (g *gathering[T]) abandon(c *call[T], slow bool) {
	c.cancel()
	g.router.scores.abandoned(c.node.Name, g.kind, time.Since(c.started), slow)
	g.count(c, "abandoned")
}

func (g *gathering[T]) count(c *call[T], outcome string) {
	g.router.calls.WithLabelValues(c.node.Index.ReplicaSet, outcome).Inc()
	if _, traced := viewertrace.Of(g.ctx); traced {
		viewertrace.Note(g.ctx, "a call to %s for %d partitions (hedge: %v) %s after %v",
			c.node.Name, c.partitions.Len(), c.isHedge, outcome, time.Since(c.started))
	}
}
