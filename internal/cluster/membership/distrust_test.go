package membership

import (
	"testing"
	"time"
)

func TestANodeThatWasSilentIsNotBelievedAtOnceToBeUpToDate(t *testing.T) {
	r := &Roster{name: "self", heard: make(map[string]lastHeard)}
	announcement := Node{Name: "other", Started: time.Unix(1, 0), Index: &Index{}}
	hearAfter := func(beats int64, wantUpToDate bool) {
		t.Helper()
		r.beats.Add(beats)
		r.update(announcement)
		got := r.Find("other")
		if got.Silent || got.UpToDate() != wantUpToDate || got.Index.Rejoining == wantUpToDate {
			t.Errorf("at heartbeat %d it is %+v", r.Beats(), *got.Index)
		}
	}
	hearAfter(0, true)
	hearAfter(silentAfter-1, true)
	hearAfter(silentAfter, false)
	hearAfter(distrustFor-1, false)
	hearAfter(1, true)
}
