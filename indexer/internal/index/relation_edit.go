package index

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/tideline-feed/tideline/internal/feed/change"
)

// queueRelation keeps a change of a relation for applyRelations, which takes all changes to one relation together.
func (e *entityEdit) queueRelation(c *Logged) error {
	if !c.Relation.Known() {
		return fmt.Errorf("offset %d has a relation of kind %d: %w", c.Offset, c.Relation, change.ErrTooNew)
	}
	e.relationChanges = append(e.relationChanges, c)
	return nil
}

// applyRelations applies the changes that are queued.
func (e *entityEdit) applyRelations() error {
	slices.SortFunc(e.relationChanges, func(a, b *Logged) int {
		return cmp.Or(
			cmp.Compare(a.Relation, b.Relation),
			strings.Compare(a.Target, b.Target),
			cmp.Compare(a.Offset, b.Offset),
		)
	})
	var winners []*Logged
	for changes := range groups(e.relationChanges, relationNameOf) {
		winner, err := e.applyToRelation(changes)
		if err != nil {
			return err
		}
		if winner != nil {
			winners = append(winners, winner)
		}
	}
	e.relationChanges = nil
	if len(winners) > 0 {
		e.publishRelations(winners)
	}
	return nil
}

func relationNameOf(c *Logged) relationName {
	return relationName{relation: c.Relation, target: c.Target}
}

func (e *entityEdit) publishRelations(winners []*Logged) {
	caches := e.tx.ix.caches
	viewer := e.ref
	e.tx.publishOnCommit(func() { caches.publishRelations(viewer, winners) })
}

// applyToRelation applies the changes to one relation. It returns the winner, or nil if the stored version holds.
func (e *entityEdit) applyToRelation(changes []*Logged) (winner *Logged, _ error) {
	w := e.tx.writes
	w.key = appendRelationKey(w.key[:0], e.ref, changes[0].Relation, changes[0].Target)
	value, err := e.tx.view.reader.Get(w.key)
	if err != nil {
		return nil, err
	}
	var state relationState
	if value == "" {
		// The first change has nothing to beat.
		winner = changes[0]
		state.version = winner.Version
	} else {
		state, err = decodeRelationState(value)
		if err != nil {
			return nil, corrupt(e.ref.Name, err)
		}
	}

	for _, c := range changes {
		order := c.Version.Compare(state.version)
		if order == 0 {
			continue
		}
		loser := c.Change
		if order > 0 {
			loser.Version = state.version
			state.version = c.Version
			winner = c
		}
		e.tx.outbox.setCause(c.Offset)
		e.tx.outbox.addTombstone(&loser)
	}
	if winner == nil {
		return nil, nil
	}
	state.ended = winner.Ended
	w.value = state.append(w.value[:0])
	w.main.Put(w.key, w.value)
	return winner, nil
}
