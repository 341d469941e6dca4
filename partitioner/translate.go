package partitioner

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/kinds"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/schemas"
)

// An emitFunc takes a change, and is done with it when it returns. The caller may then alter it and emit it again.
type emitFunc func(*change.Change)

// A translation turns one Kafka record into changes.
type translation struct {
	record *kgo.Record
	// isTombstone says that the JSON is the key of a tombstone, and names what to delete.
	isTombstone bool
	version     change.Version
	// addDigest is set once the cluster's format level lets a version have a digest.
	addDigest bool
	// idSuffix tells apart the ids that are made for the activities that several sources make of one record.
	idSuffix string
	now      time.Time
	emit     emitFunc
}

// translate emits the changes of one of Tideline's own records. If it refuses the record, it has emitted none.
func (t *translation) translate(kind kinds.Kind, data []byte) error {
	switch kind {
	case kinds.Activities:
		return t.activity(data)
	case kinds.Follows:
		return t.follow(data)
	case kinds.Features:
		return t.features(data)
	}
	return fmt.Errorf("nothing translates records of the kind %s", kind)
}

// stampAndEmit gives a change its version, once its content is set, and emits it.
// The copies of a change for other entities keep that version, and are emitted directly.
func (t *translation) stampAndEmit(c *change.Change) error {
	// Without a timestamp, a record would lose to all that came before it. The time of reading can't stand in:
	// read again after a crash, the record would beat what came after it. A delete wins whatever its version.
	if t.version.Time <= 0 && c.Kind != change.Deleted {
		return validate.Refuse("Kafka timestamp", "the record has none, so nothing orders it among its edits; "+
			"have the producer set one, or set message.timestamp.type=LogAppendTime on %s, and replay it",
			t.record.Topic)
	}
	c.Version = t.version
	if t.addDigest {
		c.Version.Digest = c.Digest()
	}
	t.emit(c)
	return nil
}

// activity files an activity in its actor's timeline, and in that of each entity that it is about.
func (t *translation) activity(data []byte) error {
	activity, err := validate.Activity(data, t.now)
	if err != nil {
		return err
	}
	if activity.Deleted || t.isTombstone {
		return t.deletion(activity.Actor, activity.ID)
	}
	// What stands in for an id or a time must be the same whenever the record is read.
	if activity.ID == "" {
		activity.ID = kafka.Origin(t.record) + t.idSuffix
	}
	if activity.Time.IsZero() {
		activity.Time = time.UnixMilli(t.version.Time)
	}
	c := change.Change{Kind: change.Filed, Entity: activity.Actor, Entry: entry.NewEntry(&activity)}
	c.Activity = c.Entry.Position().Key
	if err := t.stampAndEmit(&c); err != nil {
		return err
	}
	for _, other := range activity.About {
		if other != activity.Actor {
			c.Entity = other
			t.emit(&c)
		}
	}
	return nil
}

// deletion goes to the actor alone. Only the index knows what the activity was about, so the rest is up to it.
func (t *translation) deletion(actor, id string) error {
	if err := validate.CheckName("id", id); err != nil {
		return err
	}
	return t.stampAndEmit(&change.Change{Kind: change.Deleted, Entity: actor, Activity: entry.NewKey(actor, id)})
}

func (t *translation) follow(data []byte) error {
	follow, err := validate.Follow(data)
	if err != nil {
		return err
	}
	c := change.Change{
		Kind:   change.Related,
		Entity: follow.Follower,
		Target: follow.Entity,
		Ended:  follow.Deleted || t.isTombstone,
	}
	switch follow.Relation {
	case schemas.Follows:
		c.Relation = change.Follows
	case schemas.Mutes:
		c.Relation = change.Mutes
	case schemas.Blocks:
		c.Relation = change.Blocks
	}
	if err := t.stampAndEmit(&c); err != nil {
		return err
	}
	if c.Relation == change.Blocks {
		// A feed reads the viewer's partition alone, so the blocked one must hold the block too.
		c.Entity = follow.Entity
		c.Relation = change.BlockedBy
		c.Target = follow.Follower
		t.emit(&c)
	}
	return nil
}

func (t *translation) features(data []byte) error {
	features, err := validate.Features(data)
	if err != nil {
		return err
	}
	c := change.Change{Kind: change.Measured, Entity: features.Entity, Features: encodeFeatures(features.Values)}
	if features.ID != "" {
		c.Activity = entry.NewKey(features.Entity, features.ID)
	}
	return t.stampAndEmit(&c)
}

// encodeFeatures sorts the features by name. One that is removed has the value NaN.
func encodeFeatures(values map[string]*float64) entry.Features {
	sorted := make([]entry.Feature, 0, len(values))
	for _, name := range slices.Sorted(maps.Keys(values)) {
		feature := entry.Feature{Name: name, Value: math.NaN()}
		if value := values[name]; value != nil {
			feature.Value = *value
		}
		sorted = append(sorted, feature)
	}
	return entry.Features(entry.AppendFeatures(nil, sorted))
}
