package presence

import (
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka/keyed"
)

func TestARecordThatCannotBeReadIsSaidAndUnhidesNobody(t *testing.T) {
	ms := newMembers(time.Minute, time.Second)
	now := time.Unix(1e9, 0)
	restore := func(value string) error {
		return ms.Restore(&kgo.Record{Key: []byte("ann"), Value: []byte(value)}, now)
	}
	if err := restore(`{"member":"ann","online":false,"hidden":true,"chosen":1}`); err != nil {
		t.Fatal(err)
	}
	for _, value := range []string{"?", "{}", `{"member":"bob"}`} {
		err := restore(value)
		if ann := ms.table.at(ms.table.ids["ann"]); err == nil || !ann.hidden() {
			t.Errorf("%s is taken for a change", value)
		}
	}
	if ms.Process(keyed.Item{Data: "?"}, now) == nil {
		t.Error("a damaged item is taken for a heartbeat")
	}
}
