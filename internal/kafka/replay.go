package kafka

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/cespare/xxhash/v2"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A replayed record must count as it would have when it first came, so that it neither outranks a later edit nor
// makes a second activity. Its new place can't tell that: it has a new offset, and a topic with LogAppendTime gives
// it a new timestamp too. So it carries its first place in headers, and [Original] puts it back there.

// headerReplayTime is on a replayed record, and has the timestamp that it counts by, in Unix milliseconds.
const headerReplayTime = "tideline.replay-time"

// originLayout is that of a record's first place: its timestamp, partition and offset, and a hash of its topic.
const originLayout = "%d-%d-%d-%04x"

// Replay returns the record that a dead letter was made of, unless only a part of it was kept.
func Replay(letter *kgo.Record, now time.Time) (_ *kgo.Record, ok bool) {
	r := OpenLetter(letter).Record
	if header(r, headerReplayOf) == nil {
		r.Headers = append(r.Headers, kgo.RecordHeader{Key: headerReplayOf, Value: []byte(Origin(r))})
	}
	r.Timestamp = Original(r).Timestamp
	// A record that had no timestamp, or one from the future, counts from when it was refused.
	if r.Timestamp.UnixMilli() <= 0 || validate.CheckNotFuture("", r.Timestamp, letter.Timestamp) != nil {
		r.Timestamp = letter.Timestamp
	}
	if r.Timestamp.After(now) {
		r.Timestamp = now
	}
	if header(r, headerReplayTime) == nil {
		millis := strconv.AppendInt(nil, r.Timestamp.UnixMilli(), 10)
		r.Headers = append(r.Headers, kgo.RecordHeader{Key: headerReplayTime, Value: millis})
	}
	r.Offset = 0
	return r, r.Topic != "" && header(r, headerTruncated) == nil
}

// Original returns a replayed record as it first stood, and any other record as it is.
func Original(r *kgo.Record) *kgo.Record {
	origin := header(r, headerReplayOf)
	if origin == nil {
		return r
	}
	original := *r
	var millis int64
	var topicHash uint16
	_, err := fmt.Sscanf(string(origin), originLayout, &millis, &original.Partition, &original.Offset, &topicHash)
	if err != nil || original.Offset < 0 || original.Offset > maxOffset {
		return r
	}
	// The first release's replays lack this header.
	if stated, err := strconv.ParseInt(string(header(r, headerReplayTime)), 10, 64); err == nil {
		millis = stated
	}
	if millis > 0 && millis < r.Timestamp.UnixMilli() {
		original.Timestamp = time.UnixMilli(millis)
	}
	original.Topic = cmp.Or(ReplayedFrom(r), r.Topic)
	return &original
}

// maxOffset is far beyond any real offset, and fits a change's version.
const maxOffset = 1<<47 - 1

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
	return fmt.Sprintf(originLayout, r.Timestamp.UnixMilli(), r.Partition, r.Offset, uint16(xxhash.Sum64String(r.Topic)))
}

func header(r *kgo.Record, key string) []byte {
	if i := slices.IndexFunc(r.Headers, func(h kgo.RecordHeader) bool { return h.Key == key }); i >= 0 {
		return r.Headers[i].Value
	}
	return nil
}
