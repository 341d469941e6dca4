package index

import (
	"strings"
	"unsafe"

	"github.com/tideline-feed/tideline/indexer/internal/cache"
	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
)

// A relationName tells one relation of an entity from its others.
type relationName struct {
	relation change.Relation
	target   string
}

// A relationState is the winning version of one relation. It stays when the relation ends, so that an earlier version
// that comes later still loses. It is stored as:
//
//	version | ended (1 byte)
type relationState struct {
	version change.Version
	ended   bool
}

func (s relationState) append(b []byte) []byte {
	b = s.version.Append(b)
	return avrobin.AppendBool(b, s.ended)
}

func decodeRelationState(value string) (relationState, error) {
	r := avrobin.NewReader(value)
	s := relationState{version: change.ReadVersion(&r), ended: r.Bool()}
	return s, r.End()
}

// relations is whom one entity follows, mutes and so on, as the cache holds it. It never changes.
type relations struct {
	cache.Mark
	sets relationSets
	// summary is what the sets mean for a query.
	summary query.Relations
}

// relationSets has the targets of each relation.
type relationSets [change.RelationCount]entity.Set

func newRelations(sets relationSets) *relations {
	r := &relations{sets: sets}
	for relation, targets := range sets {
		switch change.Relation(relation) {
		case change.Follows:
			r.summary.Follows = targets
		case change.Mutes, change.Blocks, change.BlockedBy:
			r.summary.Hidden = union(r.summary.Hidden, targets)
		}
	}
	return r
}

// union copies neither set if the other is empty, as it mostly is.
func union(a, b entity.Set) entity.Set {
	if len(a) == 0 {
		return b
	}
	return a.With(b)
}

func (r *relations) weight() int {
	const refSize = int(unsafe.Sizeof(entity.Ref{}))
	weight := int(unsafe.Sizeof(*r)) + len(r.summary.Hidden)*refSize
	for _, set := range r.sets {
		for _, ref := range set {
			weight += refSize + len(ref.Name)
		}
	}
	return weight
}

// Relations returns whom a viewer follows, and who is hidden from them.
func (ix *Index) Relations(viewer entity.Ref) (query.Relations, error) {
	var counts lookups
	defer ix.metrics.addLookups(&counts)
	if cached, ok := ix.caches.relations.Get(viewer.Partition, viewer.Name); ok {
		counts[relationsHit]++
		return cached.summary, nil
	}
	counts[relationsMiss]++
	isCurrent := ix.partitions[viewer.Partition].watch()
	loaded, err := loadRelations(ix.store, viewer)
	if err != nil {
		return query.Relations{}, err
	}
	ix.caches.relations.PutIf(viewer.Partition, strings.Clone(viewer.Name), loaded, loaded.weight(), isCurrent)
	return loaded.summary, nil
}

func loadRelations(reader store.Reader, viewer entity.Ref) (*relations, error) {
	var targets [change.RelationCount][]string
	prefix := appendEntityKey(nil, spaceRelation, viewer)
	err := reader.Scan(prefix, func(key, value []byte) error {
		relation, target, err := cutRelation(key[len(prefix):])
		if err != nil {
			return corrupt(viewer.Name, err)
		}
		state, err := decodeRelationState(string(value))
		if err != nil {
			return corrupt(viewer.Name, err)
		}
		if !state.ended {
			targets[relation] = append(targets[relation], string(target))
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	var sets relationSets
	for relation := range sets {
		sets[relation] = entity.NewSet(targets[relation]...)
	}
	return newRelations(sets), nil
}

// publishRelations applies winning changes, sorted by relation, to a viewer's cached relations. If those are not
// cached it does nothing, and the next reader loads them from the store.
func (c *caches) publishRelations(viewer entity.Ref, winners []*Logged) {
	cached, ok := c.relations.Get(viewer.Partition, viewer.Name)
	if !ok {
		return
	}
	sets := cached.sets
	for changes := range groups(winners, func(winner *Logged) change.Relation { return winner.Relation }) {
		var started, ended []string
		for _, winner := range changes {
			if winner.Ended {
				ended = append(ended, winner.Target)
			} else {
				started = append(started, winner.Target)
			}
		}
		relation := changes[0].Relation
		remaining := sets[relation].Without(entity.NewSet(ended...))
		sets[relation] = remaining.With(entity.NewSet(started...))
	}
	next := newRelations(sets)
	c.relations.Put(viewer.Partition, strings.Clone(viewer.Name), next, next.weight())
}
