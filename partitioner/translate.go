package partitioner

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/change"
	"github.com/tideline-feed/tideline/internal/input"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/record"
	"github.com/tideline-feed/tideline/schemas"
)

// A translator turns an input record into changes. If it refuses the record, it emits none.
type translator func(r *kgo.Record, now time.Time, emit func(*change.Change)) error

// open returns a record's JSON and its version. For a tombstone, the JSON is its key.
func open(r *kgo.Record, now time.Time, exampleKey string) ([]byte, change.Version, error) {
	version := change.VersionOf(r.Timestamp, r.Topic, r.Partition, r.Offset)
	// A version from the future would outrank every edit until then.
	if err := input.CheckNotFuture("Kafka timestamp", r.Timestamp, now); err != nil {
		return nil, version, err
	}
	if r.Value == nil {
		if len(r.Key) == 0 || r.Key[0] != '{' {
			return nil, version, input.Refuse("key", "a tombstone needs a key such as %s", exampleKey)
		}
		return r.Key, version, nil
	}
	if err := input.CheckRecordSize(len(r.Value)); err != nil {
		return nil, version, err
	}
	data, err := schemas.ToJSON(r.Value)
	return data, version, err
}

func translateActivity(r *kgo.Record, now time.Time, emit func(*change.Change)) error {
	data, version, err := open(r, now, `{"actor":"member:1","id":"p1"}`)
	if err != nil {
		return err
	}
	a, err := input.Activity(data, now)
	if err != nil {
		return err
	}
	if a.Deleted || r.Value == nil {
		// Only the index knows what the activity was about, so the rest is up to it.
		if err := input.CheckName("id", a.ID); err != nil {
			return err
		}
		emit(&change.Change{Kind: change.Deleted, Entity: a.Actor, Version: version, Activity: record.NewKey(a.Actor, a.ID)})
		return nil
	}
	if a.ID == "" {
		a.ID = kafka.Origin(r)
	}
	if a.Time.IsZero() {
		a.Time = time.UnixMilli(max(version.Time, 0))
	}
	c := change.Change{Kind: change.Filed, Entity: a.Actor, Version: version, Entry: record.NewEntry(&a)}
	c.Activity = c.Entry.Position().Key
	emit(&c)
	for _, c.Entity = range a.About {
		if c.Entity != a.Actor {
			emit(&c)
		}
	}
	return nil
}

var relations = map[schemas.Relation]change.Relation{
	schemas.Follows: change.Follows,
	schemas.Mutes:   change.Mutes,
	schemas.Blocks:  change.Blocks,
}

func translateFollow(r *kgo.Record, now time.Time, emit func(*change.Change)) error {
	data, version, err := open(r, now, `{"follower":"member:2","entity":"member:1"}`)
	if err != nil {
		return err
	}
	f, err := input.Follow(data)
	if err != nil {
		return err
	}
	c := change.Change{
		Kind: change.Related, Entity: f.Follower, Version: version,
		Relation: relations[f.Relation], Target: f.Entity, Ended: f.Deleted || r.Value == nil,
	}
	emit(&c)
	if c.Relation == change.Blocks {
		// A feed reads the viewer's partition alone, so the blocked one must hold the block too.
		c.Entity, c.Relation, c.Target = f.Entity, change.BlockedBy, f.Follower
		emit(&c)
	}
	return nil
}

func translateFeatures(r *kgo.Record, now time.Time, emit func(*change.Change)) error {
	if r.Value == nil {
		return input.Refuse("values", `a tombstone names no feature; remove one with {"values": {"likes": null}}`)
	}
	data, version, err := open(r, now, "")
	if err != nil {
		return err
	}
	f, err := input.Features(data)
	if err != nil {
		return err
	}
	var values []record.Feature
	for _, name := range slices.Sorted(maps.Keys(f.Values)) {
		feature := record.Feature{Name: name, Value: math.NaN()}
		if v := f.Values[name]; v != nil {
			feature.Value = *v
		}
		values = append(values, feature)
	}
	c := change.Change{Kind: change.Measured, Entity: f.Entity, Version: version, Features: record.Features(record.AppendFeatures(nil, values))}
	if f.ID != "" {
		c.Activity = record.NewKey(f.Entity, f.ID)
	}
	emit(&c)
	return nil
}
