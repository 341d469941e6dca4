package validate

import (
	"strings"
	"testing"
	"time"
)

func TestAnActivityThatWasTakenIsTakenAgainOnceItIsComplete(t *testing.T) {
	now := time.Unix(1.8e9, 0)
	padded := func(start string, size int) []byte {
		return []byte(start + strings.Repeat("x", size-len(start)-len(`"}`)) + `"}`)
	}
	const bare, complete = `{"actor":1,"text":"`, `{"id":"1","time":1,"actor":1,"text":"`
	a, err := Activity(padded(bare, MaxRecordBytes), now)
	if err != nil {
		t.Fatal(err)
	}
	a.ID = strings.Repeat("\x01", MaxNameBytes)
	a.Time = now
	exported, err := Marshal(a)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := Activity(exported, now); err != nil || len(exported) <= MaxRecordBytes {
		t.Errorf("as %d bytes it got %v", len(exported), err)
	}

	for name, data := range map[string][]byte{
		"one byte more":         padded(bare, MaxRecordBytes+1),
		"too much content":      padded(complete, MaxRecordBytes+len(complete)),
		"too much white space":  []byte(complete + `"` + strings.Repeat(" ", MaxActivityBytes) + "}"),
		"too large and invalid": padded(`{"actor":[],"text":"`, MaxRecordBytes+1),
	} {
		if _, err := Activity(data, now); err == nil || !strings.Contains(err.Error(), "the limit is 262144") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
