package index

import (
	"cmp"
	"slices"
	"strings"
	"unsafe"

	"github.com/tideline-feed/tideline/indexer/internal/cache"
	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
)

// relations is a snapshot of whom one entity follows, mutes and so on.
type relations struct {
	cache.Mark
	sets relationSets
	query.Relations
}

// relationSets has the targets of each relation.
type relationSets [change.BlockedBy + 1]entity.Set

func newRelations(sets relationSets) *relations {
	hidden := sets[change.Mutes].With(sets[change.Blocks]).With(sets[change.BlockedBy])
	return &relations{sets: sets, Relations: query.Relations{Follows: sets[change.Follows], Hidden: hidden}}
}

func (r *relations) weight() int {
	weight := int(unsafe.Sizeof(*r)) + len(r.Hidden)*int(unsafe.Sizeof(entity.Ref{}))
	for _, set := range r.sets {
		for _, ref := range set {
			weight += int(unsafe.Sizeof(ref)) + len(ref.Name)
		}
	}
	return weight
}

// Relations returns whom a viewer follows, and who is hidden from them.
func (ix *Index) Relations(viewer entity.Ref) (query.Relations, error) {
	var counts lookups
	defer ix.metrics.add(&counts)
	if r, ok := ix.relations.Get(viewer.Partition, viewer.Name); ok {
		counts[relationsHit]++
		return r.Relations, nil
	}
	counts[relationsMiss]++
	current := ix.watch(viewer.Partition)
	var names [len(relationSets{})][]string
	prefix := appendEntityKey(nil, spaceRelation, viewer)
	err := ix.store.Scan(prefix, func(key, value []byte) error {
		e, err := decodeEdge(string(value))
		if err != nil || len(key) == len(prefix) || int(key[len(prefix)]) >= len(names) {
			return corrupt(viewer.Name, avrobin.ErrMalformed)
		}
		if relation := key[len(prefix)]; !e.ended {
			names[relation] = append(names[relation], string(key[len(prefix)+1:]))
		}
		return nil
	})
	if err != nil {
		return query.Relations{}, err
	}
	var sets relationSets
	for relation := range sets {
		sets[relation] = entity.NewSet(names[relation]...)
	}
	r := newRelations(sets)
	ix.relations.PutIf(viewer.Partition, strings.Clone(viewer.Name), r, r.weight(), current)
	return r.Relations, nil
}

// An edge is the winning version of one relation. It stays when the relation
// ends, so that an earlier version that comes later still loses.
type edge struct {
	version change.Version
	ended   bool
}

func decodeEdge(value string) (edge, error) {
	r := avrobin.NewReader(value)
	e := edge{change.ReadVersion(&r), r.Bool()}
	return e, r.End()
}

// relate applies changes to the entity's relations.
func (e *edit) relate(changes []*Logged) error {
	if len(changes) == 0 {
		return nil
	}
	type subject struct {
		relation change.Relation
		target   string
	}
	subjectOf := func(c *Logged) subject { return subject{c.Relation, c.Target} }
	slices.SortFunc(changes, func(a, b *Logged) int {
		return cmp.Or(cmp.Compare(a.Relation, b.Relation), strings.Compare(a.Target, b.Target), cmp.Compare(a.Offset, b.Offset))
	})
	var winners []*Logged
	for run := range runs(changes, subjectOf) {
		winner, err := e.contestEdge(run)
		if err != nil {
			return err
		}
		if winner != nil {
			winners = append(winners, winner)
		}
	}
	if len(winners) > 0 {
		e.publish = append(e.publish, func() { e.ix.recacheRelations(e.ref, winners) })
	}
	return nil
}

// contestEdge applies changes to one relation. It returns the winner, or nil if the stored version holds.
func (e *edit) contestEdge(changes []*Logged) (winner *Logged, _ error) {
	key := appendRelationKey(nil, e.ref, changes[0].Relation, changes[0].Target)
	value, err := e.reader.Get(key)
	if err != nil {
		return nil, err
	}
	var held edge
	if value != "" {
		held, err = decodeEdge(value)
		if err != nil {
			return nil, corrupt(e.ref.Name, err)
		}
	}
	for _, c := range changes {
		e.offset = c.Offset
		loser := c.Change
		switch order := c.Version.Compare(held.version); {
		case value == "" && winner == nil:
			held.version = c.Version
			winner = c
			continue
		case order == 0:
			continue
		case order > 0:
			loser.Version = held.version
			held.version = c.Version
			winner = c
		}
		e.retire(&loser)
	}
	if winner != nil {
		e.batch.Put(key, avrobin.AppendBool(winner.Version.Append(e.value[:0]), winner.Ended))
	}
	return winner, nil
}

// recacheRelations writes winning changes through to a viewer's cached relations.
func (ix *Index) recacheRelations(viewer entity.Ref, winners []*Logged) {
	cached, ok := ix.relations.Get(viewer.Partition, viewer.Name)
	if !ok {
		return
	}
	sets := cached.sets
	for run := range runs(winners, func(c *Logged) change.Relation { return c.Relation }) {
		var started, ended []string
		for _, c := range run {
			if c.Ended {
				ended = append(ended, c.Target)
			} else {
				started = append(started, c.Target)
			}
		}
		set := &sets[run[0].Relation]
		*set = set.Without(entity.NewSet(ended...)).With(entity.NewSet(started...))
	}
	r := newRelations(sets)
	ix.relations.Put(viewer.Partition, strings.Clone(viewer.Name), r, r.weight())
}
