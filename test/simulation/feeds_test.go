//go:build synctests && !rocksdb

package simulation

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/schemas"
)

// A feedLoad writes activities, relations and features, by HTTP and by Kafka, and reads them back as it goes.
type feedLoad struct {
	world *world
	// members act and read. Topics are only what activities are about.
	members []string
	topics  []string
	// liveFeed is the first member's.
	liveFeed *subscriber

	mu    sync.Mutex
	model model
	// keys are those of the activities that can be edited, oldest first.
	keys []activityKey
	// badRecords are those that have been written to Kafka.
	badRecords []string
}

func newFeedLoad(w *world) *feedLoad {
	l := &feedLoad{world: w}
	l.model.activities = make(map[activityKey]register[version])
	l.model.relations = make(map[relationKey]register[bool])
	// The names differ from seed to seed, and so do their partitions.
	for i := range 6 {
		l.members = append(l.members, fmt.Sprintf("member:%d-%d", w.seed, i))
	}
	for i := range 3 {
		l.topics = append(l.topics, fmt.Sprintf("topic:%d-%d", w.seed, i))
	}
	return l
}

func (l *feedLoad) activities() []activity {
	return []activity{
		{"write an activity", 500 * time.Millisecond, l.writeActivity},
		{"write another activity", time.Second, l.writeActivity},
		{"write and read at once", 500 * time.Millisecond, l.writeAndRead},
		{"write a relation", time.Second, l.writeRelation},
		{"write features", time.Second, l.writeFeatures},
		{"write a bad record", 4 * time.Second, l.writeBadRecord},
		{"sync", 5 * time.Second, func(random *rand.Rand) { _ = l.sync(l.world.anyWorker(random)) }},
		{"read", 200 * time.Millisecond, l.readAnything},
		{"read as another", 200 * time.Millisecond, l.readAnything},
	}
}

// prepare gives every member some follows, and opens a live feed.
func (l *feedLoad) prepare() {
	random := l.world.newRandom("first follows")
	// When kfake compacts a partition's first record away, it moves the start of the log, which Kafka does not do.
	// An index that is behind takes that for a loss. So each partition begins with a follow that nothing replaces.
	for _, entity := range slices.Concat(l.members, l.topics) {
		l.setRelation(random, relationKey{schemas.Follows, entity, "nobody"}, true, byKafka)
	}
	l.awaitReadable()
	for _, member := range l.members {
		for _, entity := range slices.Concat(l.members, l.topics) {
			if entity != member && random.IntN(2) == 0 {
				l.setRelation(random, relationKey{schemas.Follows, member, entity}, true, byKafka)
			}
		}
	}
	l.liveFeed = l.world.subscribe("live feed", client.Subscription{Topics: []string{"feed:" + l.members[0]}}, true)
}

// A way is how a record is sent.
type way int

const (
	byKafka way = iota
	byHTTP
	byHTTPWaiting
)

// send sends a record, and notes in its write what became of it.
func send[T any](l *feedLoad, random *rand.Rand, how way, kind string, record any, w *write[T]) {
	body, err := json.Marshal(record)
	if err != nil {
		panic(err)
	}
	switch how {
	case byKafka:
		l.world.produce(kind, random.Int32N(kafka.InputPartitions), body)
	case byHTTP:
		err = l.world.call(l.world.anyWorker(random), 5*time.Second, http.MethodPost, "/v1/"+kind, body, nil)
	case byHTTPWaiting:
		path := "/v1/" + kind + "?wait=true&timeout=8s"
		err = l.world.call(l.world.anyWorker(random), 10*time.Second, http.MethodPost, path, body, nil)
	}
	if refusal, ok := errors.AsType[*client.Error](err); ok && refusal.Status < http.StatusInternalServerError {
		l.world.failf(aWrite, "%s was refused: %v", body, err)
	}
	if err != nil {
		l.world.report.add("writes that failed", 1)
		return
	}
	l.world.report.add("writes that were acknowledged", 1)
	l.mu.Lock()
	defer l.mu.Unlock()
	w.acknowledged = l.world.now()
	if how == byHTTPWaiting {
		w.readable = w.acknowledged
	}
}

func newWrite[T any](w *world, value T) *write[T] {
	return &write[T]{value: value, sent: w.now(), acknowledged: never, readable: never}
}

func (l *feedLoad) writeActivity(random *rand.Rand) {
	l.sendActivity(random, oneOf(random, byKafka, byKafka, byHTTP, byHTTPWaiting))
}

// sendActivity creates, edits or deletes one, and returns the timelines in which that shows.
func (l *feedLoad) sendActivity(random *rand.Rand, how way) (timelines []string) {
	l.mu.Lock()
	next := l.newVersion(random)
	key := activityKey{actor: oneOf(random, l.members...), id: fmt.Sprint(len(l.keys))}
	id := key.id
	switch choice := random.IntN(10); {
	case choice < 5 && len(l.keys) > 0:
		key = oneOf(random, l.keys[max(len(l.keys)-20, 0):]...)
		id = key.id
		first := l.model.activities[key][0].value
		timelines = slices.Clone(first.about)
		next.deleted = random.IntN(4) == 0
		if random.IntN(5) > 0 {
			next.time = first.time
		}
	case choice == 9:
		key.id = next.text
		id = ""
	default:
		l.keys = append(l.keys, key)
	}
	w := newWrite(l.world, next)
	l.model.activities[key] = append(l.model.activities[key], w)
	l.mu.Unlock()

	record := schemas.Activity{ID: id, Actor: key.actor, Deleted: true}
	if !next.deleted {
		record = next.record(key.actor, id)
	}
	send(l, random, how, kafka.Activities, record, w)
	return slices.Concat(timelines, next.about, []string{key.actor})
}

func (l *feedLoad) newVersion(random *rand.Rand) version {
	v := version{
		text:       fmt.Sprintf("%s%016x", textPrefix, random.Uint64()),
		time:       l.world.began.Add(-time.Duration(random.IntN(100)) * time.Second).UTC(), // Many are equal.
		visibility: oneOf(random, schemas.Public, schemas.Public, schemas.Public, schemas.Followers, schemas.Private),
	}
	for _, entity := range slices.Concat(l.topics, l.members[:1]) {
		if random.IntN(4) == 0 {
			v.about = append(v.about, entity)
		}
	}
	if random.IntN(6) == 0 {
		v.countries = []string{oneOf(random, countries...)}
	}
	return v
}

const textPrefix = "text-"

var countries = []string{"NO", "PT"}

func (v version) record(actor, id string) schemas.Activity {
	return schemas.Activity{
		ID:         id,
		Actor:      actor,
		Time:       v.time,
		About:      v.about,
		Visibility: v.visibility,
		Countries:  v.countries,
		Attrs:      fmt.Appendf(nil, `{"text":%q,"has_id":%t}`, v.text, id != ""),
	}
}

// identify returns what the model knows an activity by, and the text of its version.
func identify(a schemas.Activity) (key activityKey, text string) {
	var attrs struct {
		Text  string `json:"text"`
		HasID bool   `json:"has_id"`
	}
	_ = json.Unmarshal(a.Attrs, &attrs) // No version has the empty text that this would leave.
	if !attrs.HasID {
		return activityKey{a.Actor, attrs.Text}, attrs.Text
	}
	return activityKey{a.Actor, a.ID}, attrs.Text
}

func (l *feedLoad) writeRelation(random *rand.Rand) {
	key := relationKey{
		kind:     oneOf(random, schemas.Follows, schemas.Follows, schemas.Follows, schemas.Mutes, schemas.Blocks),
		follower: oneOf(random, l.members...),
		entity:   oneOf(random, slices.Concat(l.members, l.topics)...),
	}
	holds := random.IntN(2) == 0
	if key.follower != key.entity {
		l.setRelation(random, key, holds, oneOf(random, byKafka, byHTTP, byHTTPWaiting))
	}
}

func (l *feedLoad) setRelation(random *rand.Rand, key relationKey, holds bool, how way) {
	l.mu.Lock()
	w := newWrite(l.world, holds)
	l.model.relations[key] = append(l.model.relations[key], w)
	l.mu.Unlock()
	record := schemas.Follow{Follower: key.follower, Entity: key.entity, Relation: key.kind, Deleted: !holds}
	send(l, random, how, kafka.Follows, record, w)
}

// writeFeatures moves scores under the ranked reads. The model has no features, but the replicas must agree on them.
func (l *feedLoad) writeFeatures(random *rand.Rand) {
	l.mu.Lock()
	keys := l.keys
	l.mu.Unlock()
	if len(keys) == 0 {
		return
	}
	key := oneOf(random, keys...)
	likes := float64(random.IntN(100))
	record := schemas.Features{Entity: key.actor, ID: key.id, Values: map[string]*float64{"likes": &likes}}
	send(l, random, oneOf(random, byKafka, byHTTP), kafka.Features, record, new(write[float64]))
}

// writeBadRecord sends an activity with no actor both ways. HTTP must name the field, and Kafka's is looked for later.
func (l *feedLoad) writeBadRecord(random *rand.Rand) {
	record := fmt.Sprintf(`{"id":"bad-%x"}`, random.Uint64())
	l.world.produce(kafka.Activities, random.Int32N(kafka.InputPartitions), []byte(record))
	l.mu.Lock()
	l.badRecords = append(l.badRecords, record)
	l.mu.Unlock()

	worker := l.world.anyWorker(random)
	err := l.world.call(worker, 5*time.Second, http.MethodPost, "/v1/activities", []byte(record), nil)
	refusal, isAnswer := errors.AsType[*client.Error](err)
	if err == nil || (isAnswer && refusal.Field != "actor") {
		l.world.failf(aBadRecord, "an activity with no actor got %v", err)
	}
}

func (l *feedLoad) sync(through *machine) error {
	call := span{start: l.world.now()}
	if err := l.world.call(through, 12*time.Second, http.MethodPost, "/v1/sync?timeout=10s", nil, nil); err != nil {
		return err
	}
	call.end = l.world.now()
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, writes := range l.model.activities {
		writes.synced(call)
	}
	for _, writes := range l.model.relations {
		writes.synced(call)
	}
	return nil
}

func (l *feedLoad) close() { l.liveFeed.stop() }
