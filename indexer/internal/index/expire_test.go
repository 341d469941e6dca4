package index

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/schemas"
)

var annsPartition = entity.Named("ann").Partition

// like sets a feature of ann's activity, at a time in seconds.
func like(id any, second int64) change.Change {
	return change.Change{
		Kind:     change.Measured,
		Entity:   "ann",
		Activity: entry.NewKey("ann", fmt.Sprint(id)),
		Version:  change.Version{Time: second * 1000},
		Features: oneFeature("likes"),
	}
}

// keys counts those of a space, in all partitions that the topic has.
func (r *replica) keys(space keySpace) (n int) {
	for p := range r.topic {
		must(r.t, r.store.Scan(appendSpace(nil, p, space), func(_, _ []byte) error {
			n++
			return nil
		}))
	}
	return n
}

// kept counts the records that compaction leaves, other than markers.
func (tp topic) kept(t tester) (n int) {
	tp.compact()
	for _, log := range tp {
		for _, r := range log {
			c, err := change.Decode(r.key, r.value)
			must(t, err)
			if c.Entity != "" {
				n++
			}
		}
	}
	return n
}

func (r *replica) migrate() {
	must(r.t, r.RaiseFormat(FormatVersion))
	for p := range r.Unmigrated().All() {
		must(r.t, r.Migrate(p))
	}
}

// checkOrphansAreListed migrates the replica, and compares its list of orphans with its activities' states.
func (r *replica) checkOrphansAreListed() {
	r.migrate()
	for p := range r.topic {
		var want, got []string
		must(r.t, r.store.Scan(appendSpace(nil, p, spaceActivity), func(key, value []byte) error {
			c, err := decodeActivityState(string(value))
			if since, isOrphan := c.orphanSince(); isOrphan {
				want = append(want, string(orphanKey(key, since)))
			}
			return err
		}))
		must(r.t, r.store.Scan(appendSpace(nil, p, spaceOrphan), func(key, _ []byte) error {
			got = append(got, string(key))
			return nil
		}))
		slices.Sort(want)
		if !slices.Equal(got, want) {
			r.t.Fatalf("the orphans are listed as %q, want %q", got, want)
		}
	}
}

func (r *replica) expireEverywhere(second int64) {
	for p := range r.topic {
		due, err := r.HoldsOlder(p, second*1e9)
		must(r.t, err)
		if due {
			r.topic.mark(p, change.Expired, second*1e9)
		}
	}
	r.catchUp()
}

func TestWhatIsLeftOfAnAbsentActivityExpires(t *testing.T) {
	r := newReplica(t, topic{}, openStore(t), 100, 1<<20)
	r.migrate()
	r.post(1)
	r.expireEverywhere(2)
	about := schemas.Activity{Actor: "ann", ID: "edited", Verb: "post", Time: time.Unix(3, 0)}
	about.About = []string{"firm"}
	r.topic.publish(file(3000, about)...)
	r.topic.publish(like("edited", 3))
	about.About = nil
	r.topic.publish(file(4000, about)...)
	r.topic.publish(like(1, 5), like("never", 5), like(20, 5), like(20, 15))
	r.catchUp()

	r.expireEverywhere(10)
	states := r.keys(spaceActivity)
	records := r.topic.kept(t)
	if states != 1 || records != 1 {
		t.Errorf("%d states and %d records are left, want only the features after the cutoff", states, records)
	}
	r.post(20)
	r.expireEverywhere(19)
	if got := r.entries("ann"); len(got) != 1 || !strings.Contains(got[0], "likes 1") {
		t.Errorf("the activity that came after its features is %q", got)
	}
	r.checkOrphansAreListed()
}

func TestALargeExpiryCommitsInPartsAndResumes(t *testing.T) {
	const due = 2*partActivities + 10
	s := &hooked{Store: openStore(t)}
	r := newReplica(t, topic{}, s, 1000, 1<<20)
	for i := range due { // They have one time, so no choice of cutoffs would split them.
		old := schemas.Activity{Actor: "ann", ID: fmt.Sprint("old", i), Verb: "post", Time: time.Unix(1, 0)}
		r.topic.publish(file(1, old)...)
	}
	r.topic.publish(post(9)...)
	r.read(math.MaxInt)

	r.topic.mark(annsPartition, change.Expired, 5e9)
	marker := Logged{Change: change.Change{Kind: change.Expired, Before: 5e9}, Offset: due + 1}
	writes := 0
	s.beforeWrite = func() error {
		if left := len(r.entries("ann")); left != due+1-writes*partActivities {
			t.Errorf("after %d parts a reader finds %d activities", writes, left)
		}
		if owed, err := r.Owed(annsPartition, OutboxCursor{}, 1); err != nil || len(owed.FollowUps) > 0 {
			t.Errorf("an unfinished expiry offers %d follow-ups, %v", len(owed.FollowUps), err)
		}
		writes++
		if writes == 2 {
			return errors.New("the node crashes")
		}
		return nil
	}
	if r.Apply(annsPartition, []Logged{marker}, Checkpoint{Offset: due + 2}) == nil {
		t.Fatal("the expiry took one transaction")
	}
	s.beforeWrite = nil
	r.restart()
	r.read(1)
	r.expect("ann", 9)

	var settles []int64
	var tombstones int
	var cursor OutboxCursor
	for range 3 {
		owed, err := r.Owed(annsPartition, cursor, 1)
		must(t, err)
		cursor = owed.Next
		tombstones += len(owed.FollowUps)
		settles = append(settles, owed.Settles)
	}
	if tombstones != due || !slices.Equal(settles, []int64{0, 0, due + 2}) {
		t.Errorf("the parts have %d tombstones and settle %v", tombstones, settles)
	}
	r.catchUp()
	parts := r.keys(spaceOutboxPart)
	records := r.topic.kept(t)
	if parts != 0 || records != 1 {
		t.Errorf("%d parts and %d records are left", parts, records)
	}
}

func TestAPartOfAnExpiryIsBoundedInBytesToo(t *testing.T) {
	r := newReplica(t, topic{}, openStore(t), 1000, 1<<20)
	attrs := fmt.Appendf(nil, `{"text":%q}`, strings.Repeat("x", partBytes/20))
	for i := range 50 {
		old := schemas.Activity{Actor: "ann", ID: fmt.Sprint(i), Time: time.Unix(1, 0), Attrs: attrs}
		r.topic.publish(file(1, old)...)
	}
	r.topic.mark(annsPartition, change.Expired, 5e9)
	r.read(math.MaxInt)
	r.expect("ann")
	if parts := r.keys(spaceOutboxPart); parts != 3 {
		t.Errorf("the expiry took %d parts", parts)
	}
}

func TestAMigrationThatIsCutShortAtAnyWriteResumes(t *testing.T) {
	const orphans = migrationBatch + 10
	s := &hooked{Store: openStore(t)}
	tp := topic{}
	for i := range orphans {
		tp.publish(like(i, 1))
	}
	tp.publish(change.Change{Kind: change.Withdrawn, Entity: "firm", Activity: entry.NewKey("ann", "1")})

	finished := false
	for allowed := 0; !finished; allowed++ {
		var wipe store.Batch
		wipe.DeletePrefix(partitionPrefix(annsPartition))
		wipe.DeletePrefix(partitionPrefix(entity.Named("firm").Partition))
		wipe.Delete(appendSpace(nil, wholeStore, spaceFormat))
		must(t, s.Write(&wipe))
		r := newReplica(t, tp, s, 100, 0)
		r.read(math.MaxInt)
		if r.Format() != firstFormat || r.keys(spaceOrphan) > 0 || !r.Unmigrated().Empty() {
			t.Fatal("the store has left the first format by itself")
		}

		writes := 0
		s.beforeWrite = func() error {
			writes++
			if writes > allowed {
				return errors.New("the node is killed")
			}
			return nil
		}
		err := r.RaiseFormat(FormatVersion)
		for p := range r.Unmigrated().All() {
			err = errors.Join(err, r.Migrate(p))
		}
		finished = err == nil
		left := r.Unmigrated()
		s.beforeWrite = nil

		r.restart()
		if r.Unmigrated() != left {
			t.Errorf("%v was left to migrate, and after a restart %v is", left, r.Unmigrated())
		}
		r.checkOrphansAreListed()
		if got := r.keys(spaceOrphan); got != orphans+1 || !r.Unmigrated().Empty() {
			t.Errorf("after %d writes and a restart, %d orphans are listed", allowed, got)
		}
	}
}

func TestADigestRaisesTheStoresFormat(t *testing.T) {
	r := newReplica(t, topic{}, openStore(t), 100, 0)
	c := like(1, 1)
	c.Version.Digest = 7
	r.topic.publish(c)
	r.read(1)
	r.restart()
	if r.Format() != formatWithOrphans || !r.Unmigrated().Empty() {
		t.Errorf("the format is %d, with %v to migrate", r.Format(), r.Unmigrated())
	}
}
