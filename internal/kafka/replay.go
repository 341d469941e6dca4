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

// How a dead letter is replayed.
//
// A replayed record must count as it would have when it first came. Otherwise it would outrank an edit that came after
// it, and an activity with no id would get a second one, since both a version and such an id are made from a record's
// place. Its new place can't tell the first: it has a new offset, and a topic with LogAppendTime gives it a new
// timestamp too. So it is not enough to produce it with its old timestamp.
//
// [Replay] therefore adds headers with the first place, and with the time by which the record counts. A reader calls
// [Original], which puts the record back there. A replay may be refused too, and its dead letter keeps those headers.
// Replay adds them only where they are missing, so any number of replays count as the first record.
//
// A header can only move a record back in time, so a producer that sets one can't use it to outrank later records.

const (
	// headerReplayOf has a replayed record's first place, in originLayout.
	headerReplayOf = "tideline.replay-of"
	// headerReplayTime has the timestamp that it counts by, in Unix milliseconds.
	headerReplayTime = "tideline.replay-time"
	// headerReplayedFrom names the topic of a record that is replayed by way of another.
	headerReplayedFrom = "tideline.replayed-from"
)

// originLayout is that of a record's first place: its timestamp, partition and offset, and a hash of its topic.
const originLayout = "%d-%d-%d-%04x"

// Replay returns the record that a dead letter was made of. It is not ok if only a part of that was kept.
func Replay(deadLetter *kgo.Record, now time.Time) (_ *kgo.Record, ok bool) {
	r := ParseDeadLetter(deadLetter).Record
	addHeaderIfMissing(r, headerReplayOf, Origin(r))
	r.Timestamp = replayTime(Original(r).Timestamp, deadLetter.Timestamp, now)
	addHeaderIfMissing(r, headerReplayTime, strconv.FormatInt(r.Timestamp.UnixMilli(), 10))
	r.Offset = 0
	return r, r.Topic != "" && header(r, headerTruncated) == nil
}

// replayTime returns the time by which a replay counts. That is the record's first timestamp, unless it had none or
// one from the future. Then it counts from when it was refused.
func replayTime(first, refused, now time.Time) time.Time {
	t := first
	if first.UnixMilli() <= 0 || first.Sub(refused) > validate.MaxFuture {
		t = refused
	}
	if t.After(now) {
		return now
	}
	return t
}

// Original returns a replayed record as it first stood, and any other record as it is.
func Original(r *kgo.Record) *kgo.Record {
	origin := header(r, headerReplayOf)
	if origin == nil {
		return r
	}
	original := *r
	var unixMillis int64
	var topicHash uint16
	_, err := fmt.Sscanf(string(origin), originLayout, &unixMillis, &original.Partition, &original.Offset, &topicHash)
	if err != nil || original.Offset < 0 || original.Offset > maxOffset {
		return r
	}
	// The first release's replays lack this header.
	if stated, err := strconv.ParseInt(string(header(r, headerReplayTime)), 10, 64); err == nil {
		unixMillis = stated
	}
	if unixMillis > 0 && unixMillis < r.Timestamp.UnixMilli() {
		original.Timestamp = time.UnixMilli(unixMillis)
	}
	original.Topic = cmp.Or(ReplayedFrom(r), r.Topic)
	return &original
}

// maxOffset is far beyond any real offset, and fits a change's version.
const maxOffset = 1<<47 - 1

// Divert addresses a replayed record of a team's own topic to one of Tideline's. Tideline never writes to a team's
// topic, whose other readers would meet the record twice.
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
	topicHash := uint16(xxhash.Sum64String(r.Topic))
	return fmt.Sprintf(originLayout, r.Timestamp.UnixMilli(), r.Partition, r.Offset, topicHash)
}

func addHeaderIfMissing(r *kgo.Record, key, value string) {
	if header(r, key) == nil {
		r.Headers = append(r.Headers, kgo.RecordHeader{Key: key, Value: []byte(value)})
	}
}

func header(r *kgo.Record, key string) []byte {
	if i := slices.IndexFunc(r.Headers, func(h kgo.RecordHeader) bool { return h.Key == key }); i >= 0 {
		return r.Headers[i].Value
	}
	return nil
}
