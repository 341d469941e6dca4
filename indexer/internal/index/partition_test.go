package index

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// If the partition's lock were a sync.Mutex, the fake clock would stand still and this test would hang.
func TestADropWaitsForASlowFillWhileTheClockGoesOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReplica(t, topic{}, discardingStore{}, 100, 0)
		slowBackup := func(func(Pair, error) bool) { <-time.After(time.Minute) }
		filled := make(chan error, 1)
		go func() { filled <- r.Fill(0, Checkpoint{Offset: 1}, slowBackup) }()
		synctest.Wait()

		began := time.Now()
		must(t, r.Drop(entity.Range(0, 1)))
		if waited := time.Since(began); waited != time.Minute {
			t.Errorf("the drop waited for %v", waited)
		}
		must(t, <-filled)
	})
}
