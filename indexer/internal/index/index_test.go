package index

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/linkedin/goavro/v2"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

func (r *replica) expect(name string, seconds ...int64) {
	r.t.Helper()
	var want []string
	for _, second := range seconds {
		want = append(want, describe(name, fmt.Sprint(second), "post", second, "", nil))
	}
	if got := r.entries(name); !slices.Equal(got, want) {
		r.t.Fatalf("got %q, want %q", got, want)
	}
}

func (r *replica) post(seconds ...int64) {
	for _, second := range seconds {
		r.topic.publish(post(second)...)
	}
	r.read(1000)
}

// hooked is a store that lets a test in at a write, and after a scan.
type hooked struct {
	store.Store
	beforeWrite func() error
	afterScan   func()
}

func (h *hooked) Write(b *store.Batch) error {
	if h.beforeWrite != nil {
		if err := h.beforeWrite(); err != nil {
			return err
		}
	}
	return h.Store.Write(b)
}

func (h *hooked) Scan(prefix []byte, visit func(key, value []byte) error) error {
	err := h.Store.Scan(prefix, visit)
	if hook := h.afterScan; hook != nil {
		h.afterScan = nil
		hook()
	}
	return err
}

func TestReadersDoNotWaitForTheWriter(t *testing.T) {
	for _, cacheBytes := range []int64{0, 1 << 20} {
		s := &hooked{Store: openStore(t)}
		r := newReplica(t, topic{}, s, 100, cacheBytes)
		r.post(1)
		reads := 0
		s.beforeWrite = func() error {
			r.expect("ann", 1)
			reads++
			return nil
		}
		r.post(2)
		r.expect("ann", 1, 2)
		if reads != 1 {
			t.Errorf("the change and its checkpoint took %d writes", reads)
		}
	}
}

func TestAFailedWriteChangesNothing(t *testing.T) {
	s := &hooked{Store: openStore(t)}
	r := newReplica(t, topic{}, s, 100, 1<<20)
	r.post(1)
	s.beforeWrite = func() error { return errors.New("the disk is full") }
	p := entity.Named("ann").Partition
	if err := r.Apply(p, []Logged{{Change: post(2)[0], Offset: 1}}, Checkpoint{Offset: 2}); err == nil {
		t.Fatal("the failure was not reported")
	}
	r.expect("ann", 1)
	s.beforeWrite = nil
	r.post(2)
	r.expect("ann", 1, 2)
}

func TestASlowReaderDoesNotCacheWhatIsStale(t *testing.T) {
	s := &hooked{Store: openStore(t)}
	r := newReplica(t, topic{}, s, 100, 1<<20)
	s.afterScan = func() {
		r.topic.publish(change.Change{Kind: change.Related, Entity: "ann", Target: "bob"})
		r.read(1)
	}
	for _, want := range []bool{false, true} {
		if relations, err := r.Relations(entity.Named("ann")); err != nil || relations.Follows.Has("bob") != want {
			t.Errorf("got %v, %v", relations, err)
		}
	}
	r.post(1)
	r.restart()
	s.afterScan = func() { r.post(2) }
	r.entries("ann")
	r.expect("ann", 1, 2)
}

func TestAReaderSeesAWholeTimelineWhileItsBlobsSplit(t *testing.T) {
	r := newReplica(t, topic{}, openStore(t), 60, 0)
	r.post(1, 3, 5, 7, 9)
	var got []string
	next := int64(0)
	must(t, r.Read(func(v *View) (err error) {
		got, err = readEntries(v, "ann", func() {
			next += 2
			r.post(next)
		})
		return err
	}))
	if len(got) != 6 || next != 4 {
		t.Errorf("after %d attempts, got %q; want the 6 entries of the second", next/2, got)
	}
}

func TestCachesAreReadThroughAndWriteThrough(t *testing.T) {
	r := newReplica(t, topic{}, openStore(t), 1000, 1<<20)
	check := func(want lookups, read func()) {
		t.Helper()
		var got lookups
		count := func(sign int) {
			for kind, counter := range r.metrics.lookups {
				got[kind] += sign * int(testutil.ToFloat64(counter))
			}
		}
		count(-1)
		read()
		count(1)
		if got != want {
			t.Errorf("lookups: got %v, want %v", got, want)
		}
	}
	check(lookups{entityMiss: 1, skinnyHit: 1}, func() {
		r.expect("ann")
		r.expect("ann")
	})
	r.post(1)
	check(lookups{entityHit: 1, blobHit: 1}, func() { r.expect("ann", 1) })
	r.restart()
	check(lookups{entityMiss: 1, blobMiss: 1}, func() { r.expect("ann", 1) })
	for i := range 5000 {
		r.expect(fmt.Sprint("empty:", i))
	}
	check(lookups{entityHit: 1, blobHit: 1}, func() { r.expect("ann", 1) })
}

func TestExpiryRemovesOldActivitiesFromStoreAndLog(t *testing.T) {
	r := newReplica(t, topic{}, openStore(t), 60, 1<<20)
	p := entity.Named("ann").Partition
	r.topic.publish(slices.Concat(post(1), post(2), post(3), post(4), post(5))...)
	r.topic.mark(p, change.Expired, 4e9)
	r.topic.publish(post(6)...)
	r.catchUp()
	r.expect("ann", 4, 5, 6)
	if due, err := r.HoldsOlder(p, 4e9); due || err != nil {
		t.Errorf("HoldsOlder = %v, %v", due, err)
	}
	r.topic.compact()
	if len(r.topic[p]) != 3+2 {
		t.Errorf("the log has %d records, want three activities and two markers", len(r.topic[p]))
	}
}

func TestOnlyTheFeaturesLastSetAreKept(t *testing.T) {
	var forwards, backwards featureSet
	set := func(s featureSet, i int) featureSet {
		s, _ = s.merge(change.Version{Time: int64(i)}, oneFeature(fmt.Sprint(i)))
		return s
	}
	const n = maxFeatures + 10
	for i := range n {
		forwards = set(forwards, i)
		backwards = set(backwards, n-1-i)
	}
	if len(forwards) != maxFeatures || !slices.Equal(forwards, backwards) || forwards.holds(change.Version{Time: 9}) {
		t.Errorf("got %d and %d features", len(forwards), len(backwards))
	}
}

func TestBlobsOfAnOlderSchemaAreRead(t *testing.T) {
	// It has its fields in another order, one that is gone, and lacks several.
	const older = `{"type": "record", "name": "tideline.index.Entry", "fields": [
		{"name": "verb", "type": "string"}, {"name": "mood", "type": ["null", "string"]},
		{"name": "time", "type": "long"}, {"name": "id", "type": "string"}, {"name": "actor", "type": "string"}]}`
	codec, err := goavro.NewCodec(older)
	must(t, err)
	r := newReplica(t, topic{}, openStore(t), 1000, 0)
	r.post(1, 2)

	blob := avrobin.AppendLong(binary.LittleEndian.AppendUint64(nil, codec.Rabin), 2)
	for _, second := range []int64{2, 1} {
		blob, err = codec.BinaryFromNative(blob, map[string]any{
			"verb":  "post",
			"mood":  goavro.Union("string", "calm"),
			"time":  second * 1e9,
			"id":    fmt.Sprint(second),
			"actor": "ann",
		})
		must(t, err)
	}
	var b store.Batch
	b.Put(appendBlobKey(nil, spaceBlob, entity.Named("ann"), "post", timeline.Head), blob)
	b.Put(schemaKey(codec.Rabin), []byte(older))
	must(t, r.store.Write(&b))

	r.restart()
	r.expect("ann", 1, 2)
	r.post(3)
	r.expect("ann", 1, 2, 3)
}

func TestALaterFormatIsRefused(t *testing.T) {
	s := openStore(t)
	var b store.Batch
	b.Put(appendSpace(nil, wholeStore, spaceFormat), fmt.Append(nil, FormatVersion+1))
	must(t, s.Write(&b))
	_, err := Open(s, Config{})
	if err == nil || !strings.Contains(err.Error(), fmt.Sprint("format version ", FormatVersion+1)) {
		t.Errorf("got %v", err)
	}
}

// A slower replica's lower marker can replace a higher one when Kafka compacts. A partition that is loaded again then
// owes what this node has written before.
func TestAnOutboxCursorEndsWhenItsPartitionIsLoadedAgain(t *testing.T) {
	r := newReplica(t, topic{}, openStore(t), 100, 0)
	r.post(1)
	r.topic.publish(change.Change{Kind: change.Deleted, Entity: "ann", Activity: entry.NewKey("ann", "1")})
	r.read(1)
	var cursor OutboxCursor
	expectOwed := func(want int) {
		t.Helper()
		owed, err := r.Owed(annsPartition, cursor, 10)
		if err != nil || len(owed.FollowUps) != want {
			t.Errorf("%d follow-ups are owed (%v), want %d", len(owed.FollowUps), err, want)
		}
		cursor = owed.Next
	}
	expectOwed(1)
	expectOwed(0)
	must(t, r.Drop(entity.Range(annsPartition, annsPartition+1)))
	r.read(2)
	expectOwed(1)
}
