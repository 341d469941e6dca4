package kafka

import (
	"fmt"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/cespare/xxhash/v2"
	"github.com/twmb/franz-go/pkg/kgo"
)

// Replay returns the record that a dead letter was made of, unless only a part of it was kept.
// It has its own timestamp, so that it doesn't outrank later edits.
func Replay(letter *kgo.Record, now time.Time) (_ *kgo.Record, ok bool) {
	r := OpenLetter(letter).Record
	if header(r, headerReplayOf) == nil {
		r.Headers = append(r.Headers, kgo.RecordHeader{Key: headerReplayOf, Value: []byte(Origin(r))})
	}
	if r.Timestamp.After(now) {
		r.Timestamp = now
	}
	r.Offset = 0
	return r, r.Topic != "" && header(r, headerTruncated) == nil
}

// Divert sends a replayed record by way of Tideline's own topic, where the other readers of a team's don't meet it twice.
func (c *Cluster) Divert(r *kgo.Record) {
	r.Headers = append(r.Headers, kgo.RecordHeader{Key: headerReplayedFrom, Value: []byte(r.Topic)})
	r.Topic = c.Name(Activities)
}

// ReplayedFrom returns the topic that a record was diverted from, if it was.
func ReplayedFrom(r *kgo.Record) string { return string(header(r, headerReplayedFrom)) }

// Origin names the place where a record first stood, so that no replay changes it.
// Its timestamp keeps places apart if the topic is ever created anew.
func Origin(r *kgo.Record) string {
	if origin := header(r, headerReplayOf); len(origin) > 0 && len(origin) < 64 && utf8.Valid(origin) {
		return string(origin)
	}
	return fmt.Sprintf("%d-%d-%d-%04x", r.Timestamp.UnixMilli(), r.Partition, r.Offset, uint16(xxhash.Sum64String(r.Topic)))
}

func header(r *kgo.Record, key string) []byte {
	if i := slices.IndexFunc(r.Headers, func(h kgo.RecordHeader) bool { return h.Key == key }); i >= 0 {
		return r.Headers[i].Value
	}
	return nil
}
