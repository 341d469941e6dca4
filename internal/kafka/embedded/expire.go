package embedded

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"
)

// Apache Kafka's defaults.
const (
	defaultRetention          = 7 * 24 * time.Hour
	defaultTombstoneRetention = 24 * time.Hour
)

// A mark says where a partition ended at a time, in Unix milliseconds.
//
// A record's timestamp is whatever its producer chose, and kfake stores no other. The marks that each cleaning leaves
// tell, to within a day, how long a record has really been in the log.
type mark struct {
	Time int64 `json:"time"`
	End  int64 `json:"end"`
}

// arrivals has the marks of each partition, oldest first.
type arrivals map[string][]mark

func arrivalsKey(t topic, number int32) string { return fmt.Sprintf("%x-%d", t.ID, number) }

func (f folder) arrivals() (arrivals, error) {
	all := make(arrivals)
	err := readJSON(f.path("arrivals.json"), &all)
	return all, err
}

func (f folder) saveArrivals(all arrivals) error {
	data, err := json.Marshal(all)
	if err != nil {
		return err
	}
	return f.replace(f.path("arrivals.json"), data)
}

// addMark returns the marks with one more, and without those that no longer tell anything: all but the last that
// is older than a cutoff.
func addMark(marks []mark, m mark, cutoff int64) []mark {
	isOfALostTail := func(old mark) bool { return old.End > m.End }
	marks = slices.DeleteFunc(slices.Clone(marks), isOfALostTail)
	if len(marks) == 0 || marks[len(marks)-1].End < m.End {
		marks = append(marks, m)
	}
	for len(marks) > 1 && marks[1].Time <= cutoff {
		marks = marks[1:]
	}
	return marks
}

// arrivedBy returns the offset before which all records were in the log at a time.
func arrivedBy(marks []mark, when int64) (offset int64) {
	for _, m := range marks {
		if m.Time <= when {
			offset = m.End
		}
	}
	return offset
}

// A retention says what a partition lets go of, at one moment.
type retention struct {
	// Batches before the offset overdue have been in the log for longer than retention.ms.
	overdue int64
	// Batches before the offset read, which every consumer group has passed, go if they are dated up to cutoff.
	read   int64
	cutoff int64
	// excess is the number of bytes beyond retention.bytes.
	excess int64
	// Tombstones before this offset have been in the log for longer than delete.retention.ms.
	tombstones int64
	// cleaned is where the partition ended at the last cleaning.
	cleaned int64
}

// retentionOf works out a partition's retention, and leaves a mark.
func (c *cleaning) retentionOf(t topic, p *partition) retention {
	var r retention
	key := arrivalsKey(t, p.id.number)
	oldest := c.now.UnixMilli()
	cutoff, isLimited := t.cutoff("retention.ms", defaultRetention, c.now)
	expires := isLimited && t.expires()
	if expires {
		oldest = cutoff
	}
	tombstoneCutoff, isLimited := t.cutoff("delete.retention.ms", defaultTombstoneRetention, c.now)
	dropsTombstones := isLimited && t.compacts()
	if dropsTombstones {
		oldest = min(oldest, tombstoneCutoff)
	}
	r.cleaned = arrivedBy(c.arrivals[key], math.MaxInt64)
	marks := addMark(c.arrivals[key], mark{Time: c.now.UnixMilli(), End: p.end}, oldest)
	c.arrivals[key] = marks

	if expires {
		r.overdue = arrivedBy(marks, cutoff)
		r.read = slices.Min(append(c.commits.positions(p.id), p.end))
		r.cutoff = cutoff
	}
	if limit := t.number("retention.bytes", -1); limit >= 0 && t.expires() {
		r.excess = p.bytes() - limit
	}
	if dropsTombstones {
		r.tombstones = arrivedBy(marks, tombstoneCutoff)
	}
	return r
}

// newStart returns the offset before which a partition's records have expired.
//
// Only a run of batches from the start can expire. kfake drops everything up to the last batch with an old date, so
// one record from an import takes all the recent ones before it along.
func (c *cleaning) newStart(p *partition, r retention) (int64, error) {
	start := p.start
	stable := p.stable()
	var passed int64
	for _, s := range p.segments {
		_, err := c.scanner.scan(p.segmentPath(s.base), s.sound, func(b *batch) error {
			passed += int64(len(b.raw))
			isOld := b.end() <= r.read && b.MaxTimestamp >= 0 && b.MaxTimestamp <= r.cutoff
			goes := b.end() <= max(start, r.overdue) || isOld || passed <= r.excess
			if !goes || b.end() > stable {
				return errEnough
			}
			start = max(start, b.end())
			return nil
		})
		if errors.Is(err, errEnough) {
			break
		}
		if err != nil {
			return 0, err
		}
	}
	return start, nil
}
