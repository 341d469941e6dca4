package realtime

import (
	"slices"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/internal/liveproto"
)

func FuzzEventID(f *testing.F) {
	own := place{[3]byte{1, 2, 3}, []int64{0, 1 << 40, 7}}
	f.Add(string(own.append(nil)))
	f.Add(string(own.append(nil)) + ".ABCDEFGHIJKLMNOPQRST")
	f.Add("AQID____________________")
	f.Fuzz(func(t *testing.T, id string) {
		parsed, _, ok := own.parse(id)
		if again, _, okAgain := own.parse(string(parsed.append(nil))); ok && (!okAgain || !slices.Equal(again.positions, parsed.positions) || slices.Min(parsed.positions) < 0) {
			t.Errorf("%v came back as %v", parsed, again)
		}
	})
}

func TestReadinessLapsesWhenNoLeaseComesBack(t *testing.T) {
	now := time.Unix(1e9, 0)
	f := &Frontend{config: Config{Now: func() time.Time { return now }}}
	f.init([3]byte{}, 2)
	for i := range f.partitions {
		f.partitions[i].awaited = receipt{now, 5}
		f.deliver(int32(i), liveproto.Frame{Position: 5})
	}
	if err := f.Ready(); err != nil {
		t.Error(err)
	}
	now = now.Add(stuckAfter + time.Second)
	if f.Ready() == nil {
		t.Error("it is ready")
	}
}
