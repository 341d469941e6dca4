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

// A gathering collects one request's answers.
//
// It counts in partitions, not in nodes, because replica sets may be cut
// differently. Two answers may then overlap, which a merge doesn't mind.
type gathering[T any] struct {
	*Router
	ctx  context.Context
	kind kind
	ask  func(context.Context, Replica, entity.PartitionSet) (T, error)

	pending  entity.PartitionSet
	asked    map[string]entity.PartitionSet // By node.
	running  []*attempt[T]
	finished chan *attempt[T]
	answers  []T
	shed     bool
}

type attempt[T any] struct {
	node       *membership.Node
	partitions entity.PartitionSet
	hedge      bool
	started    time.Time
	cancel     func()
	answer     T
	err        error
}

// gather returns answers that cover the wanted partitions, except for those that are missing.
func gather[T any](ctx context.Context, r *Router, k kind, wanted entity.PartitionSet,
	ask func(context.Context, Replica, entity.PartitionSet) (T, error),
) (answers []T, missing entity.PartitionSet, _ error) {
	if err := r.Ready(); err != nil {
		return nil, wanted, err
	}
	bounded, cancel := context.WithTimeout(ctx, r.config.Timeout)
	defer cancel()
	g := &gathering[T]{Router: r, ctx: bounded, kind: k, ask: ask, pending: wanted, asked: make(map[string]entity.PartitionSet), finished: make(chan *attempt[T])}
	g.run()
	for _, a := range g.running {
		g.abandon(a, ctx.Err() == nil)
	}
	switch {
	case ctx.Err() != nil:
		return nil, g.pending, ctx.Err()
	case g.shed && len(g.answers) == 0:
		return nil, g.pending, query.ErrOverloaded
	}
	return g.answers, g.pending, nil
}

func (g *gathering[T]) run() {
	g.scores.earn()
	g.send(g.pending, false)
	lastChance := g.config.Timeout / 4
	delay := min(g.scores.hedgeDelay(g.kind, g.config.HedgeDelay), lastChance)
	timer := time.NewTimer(delay)
	defer timer.Stop()
	for hedges, overdue := 0, false; len(g.running) > 0; {
		select {
		case <-g.ctx.Done():
			return
		case a := <-g.finished:
			g.settle(a)
		case <-timer.C:
			// The budget keeps hedges from doubling the load of a cluster that is slow all over.
			// It yields to a request that would otherwise run out of time.
			switch {
			case len(g.plan(g.pending)) == 0:
				continue
			case !overdue && !g.scores.spend():
				g.hedges.WithLabelValues("over_budget").Inc()
				overdue = true
				delay = lastChance
			default:
				g.send(g.pending, true)
				hedges++
			}
			if hedges < maxHedges {
				timer.Reset(delay)
			}
		}
	}
}

// plan gives each partition to the best node that serves it and has not been asked for it.
func (g *gathering[T]) plan(partitions entity.PartitionSet) (attempts []*attempt[T]) {
	for _, n := range g.scores.rank(g.config.Roster.Nodes()) {
		if share := partitions.Within(n.Serves()).Without(g.asked[n.Name]); !share.Empty() {
			attempts = append(attempts, &attempt[T]{node: n, partitions: share})
			partitions = partitions.Without(share)
		}
	}
	return attempts
}

func (g *gathering[T]) send(partitions entity.PartitionSet, hedge bool) {
	for _, a := range g.plan(partitions) {
		ctx, cancel := context.WithCancel(g.ctx)
		a.hedge = hedge
		a.started = time.Now()
		a.cancel = cancel
		g.running, g.asked[a.node.Name] = append(g.running, a), g.asked[a.node.Name].With(a.partitions)
		g.scores.start(a.node.Name)
		if hedge {
			g.hedges.WithLabelValues("sent").Inc()
		}
		go func() {
			a.answer, a.err = g.ask(ctx, g.replica(a.node), a.partitions)
			select {
			case g.finished <- a:
			case <-ctx.Done():
			}
		}()
	}
}

func (g *gathering[T]) settle(a *attempt[T]) {
	i := slices.Index(g.running, a)
	if i < 0 || g.ctx.Err() != nil {
		return // It has been abandoned, or is about to be.
	}
	a.cancel()
	g.running = slices.Delete(g.running, i, i+1)
	if a.err != nil {
		g.fail(a)
		return
	}
	g.scores.answered(a.node.Name, g.kind, time.Since(a.started))
	g.count(a, "answered")
	if a.hedge {
		g.hedges.WithLabelValues("won").Inc()
	}
	g.answers, g.pending = append(g.answers, a.answer), g.pending.Without(a.partitions)
	g.running = slices.DeleteFunc(g.running, func(other *attempt[T]) bool {
		needless := other.partitions.Within(g.pending).Empty()
		if needless {
			g.abandon(other, other.started.Before(a.started))
		}
		return needless
	})
}

// fail asks elsewhere at once, for whatever no other attempt covers.
func (g *gathering[T]) fail(a *attempt[T]) {
	g.scores.failed(a.node.Name)
	g.count(a, "failed")
	g.config.Log.Debug("an index node failed", "node", a.node.Name, "err", a.err)
	g.shed = g.shed || errors.Is(a.err, query.ErrOverloaded)
	uncovered := g.pending
	for _, other := range g.running {
		uncovered = uncovered.Without(other.partitions)
	}
	g.send(uncovered, false)
}

// abandon cancels an attempt, and holds it against the node if it was slow.
func (g *gathering[T]) abandon(a *attempt[T], slow bool) {
	a.cancel()
	g.scores.abandoned(a.node.Name, g.kind, time.Since(a.started), slow)
	g.count(a, "abandoned")
}

func (g *gathering[T]) count(a *attempt[T], outcome string) {
	g.calls.WithLabelValues(a.node.Index.ReplicaSet, outcome).Inc()
	if _, traced := viewertrace.Of(g.ctx); traced {
		viewertrace.Note(g.ctx, "a call to %s for %d partitions (hedge: %v) %s after %v", a.node.Name, a.partitions.Len(), a.hedge, outcome, time.Since(a.started))
	}
}
