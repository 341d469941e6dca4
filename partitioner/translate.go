package partitioner

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/schemas"
)

// An arrival is one of Tideline's own records, as JSON, with the Kafka record that it came of.
type arrival struct {
	*kgo.Record
	json      []byte
	tombstone bool // The JSON is its key.
	version   change.Version
	// digests is set once the cluster's format level lets a version have one.
	digests bool
	// idSuffix tells apart the ids that are made for several activities of one record.
	idSuffix string
	now      time.Time
	emit     func(*change.Change)
}

// stampAndEmit gives a change its version, once its content is set, and emits it.
func (in *arrival) stampAndEmit(c *change.Change) error {
	// Without a timestamp, a record would lose to all that came before it. The time of reading can't stand in:
	// read again after a crash, the record would beat what came after it. A delete wins whatever its version.
	if in.version.Time <= 0 && c.Kind != change.Deleted {
		return validate.Refuse("Kafka timestamp", "the record has none, so nothing orders it among its edits; "+
			"have the producer set one, or set message.timestamp.type=LogAppendTime on %s, and replay it", in.Topic)
	}
	c.Version = in.version
	if in.digests {
		c.Version.Digest = c.Digest()
	}
	in.emit(c)
	return nil
}

// translators turn each kind of record into changes. One that refuses a record emits none.
var translators = map[string]func(arrival) error{
	kafka.Activities: translateActivity,
	kafka.Follows:    translateFollow,
	kafka.Features:   translateFeatures,
}

func translateActivity(in arrival) error {
	a, err := validate.Activity(in.json, in.now)
	if err != nil {
		return err
	}
	if a.Deleted || in.tombstone {
		// Only the index knows what the activity was about, so the rest is up to it.
		if err := validate.CheckName("id", a.ID); err != nil {
			return err
		}
		c := change.Change{Kind: change.Deleted, Entity: a.Actor, Activity: entry.NewKey(a.Actor, a.ID)}
		return in.stampAndEmit(&c)
	}
	if a.ID == "" {
		a.ID = kafka.Origin(in.Record) + in.idSuffix
	}
	if a.Time.IsZero() {
		a.Time = time.UnixMilli(in.version.Time)
	}
	c := change.Change{Kind: change.Filed, Entity: a.Actor, Entry: entry.NewEntry(&a)}
	c.Activity = c.Entry.Position().Key
	if err := in.stampAndEmit(&c); err != nil {
		return err
	}
	for _, c.Entity = range a.About {
		if c.Entity != a.Actor {
			in.emit(&c)
		}
	}
	return nil
}

var relations = map[schemas.Relation]change.Relation{
	schemas.Follows: change.Follows,
	schemas.Mutes:   change.Mutes,
	schemas.Blocks:  change.Blocks,
}

func translateFollow(in arrival) error {
	f, err := validate.Follow(in.json)
	if err != nil {
		return err
	}
	c := change.Change{
		Kind:     change.Related,
		Entity:   f.Follower,
		Relation: relations[f.Relation],
		Target:   f.Entity,
		Ended:    f.Deleted || in.tombstone,
	}
	if err := in.stampAndEmit(&c); err != nil {
		return err
	}
	if c.Relation == change.Blocks {
		// A feed reads the viewer's partition alone, so the blocked one must hold the block too.
		c.Entity = f.Entity
		c.Relation = change.BlockedBy
		c.Target = f.Follower
		in.emit(&c)
	}
	return nil
}

func translateFeatures(in arrival) error {
	f, err := validate.Features(in.json)
	if err != nil {
		return err
	}
	var values []entry.Feature
	for _, name := range slices.Sorted(maps.Keys(f.Values)) {
		feature := entry.Feature{Name: name, Value: math.NaN()}
		if v := f.Values[name]; v != nil {
			feature.Value = *v
		}
		values = append(values, feature)
	}
	c := change.Change{Kind: change.Measured, Entity: f.Entity, Features: entry.Features(entry.AppendFeatures(nil, values))}
	if f.ID != "" {
		c.Activity = entry.NewKey(f.Entity, f.ID)
	}
	return in.stampAndEmit(&c)
}
