package index

import (
	"encoding/binary"
	"errors"
	"math"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// An orphan is a cell that no timeline leads to. It has features whose activity has expired or never came, or the
// withdrawal of a copy. Retention walks the timelines, so it would never find one, and to scan all cells for each
// expiry would cost too much. So from format 2 on, a partition lists its orphans by the time of their last change.
// The list changes in the batch that changes the cell.
//
// A deleted activity is no orphan. Its cell stays for good, since a delete is final.

// orphanSince returns the time of the last change to a cell, in Unix milliseconds, if the cell is an orphan.
func (c *cell) orphanSince() (since int64, isOrphan bool) {
	if c.state == filed || c.state == deleted || c.empty() {
		return 0, false
	}
	since = math.MinInt64
	if c.state == withdrawn {
		since = c.version.Time
	}
	for _, f := range c.features {
		since = max(since, f.version.Time)
	}
	return since, true
}

// orphanKey returns the key under which the cell of the given key is listed.
func orphanKey(cellKey []byte, since int64) []byte {
	key := append(make([]byte, 0, len(cellKey)+8), cellKey[:spacePrefixSize]...)
	key[spacePrefixSize-1] = spaceOrphan
	key = binary.BigEndian.AppendUint64(key, uint64(since)^1<<63) // With its sign flipped, a time sorts as its bytes do.
	return append(key, cellKey[spacePrefixSize:]...)
}

// present is the value of a key that needs none. A store takes no empty value.
var present = []byte{1}

// relistOrphan keeps the list of orphans true to a cell that has changed.
func (tx *transaction) relistOrphan(cellKey []byte, before, after *cell) {
	if tx.format < formatWithOrphans {
		return
	}
	if since, was := before.orphanSince(); was {
		tx.batch.Delete(orphanKey(cellKey, since))
	}
	if since, is := after.orphanSince(); is {
		tx.batch.Put(orphanKey(cellKey, since), present)
	}
}

// scanOrphans visits, oldest first, the orphans that last changed before a time in Unix nanoseconds.
func scanOrphans(reader store.Reader, partition int32, before int64, visit func(entity.Ref, entry.Key) error) error {
	err := reader.Scan(appendSpace(nil, partition, spaceOrphan), func(key, _ []byte) error {
		since := int64(binary.BigEndian.Uint64(key[spacePrefixSize:]) ^ 1<<63)
		if since >= before/int64(time.Millisecond) {
			return errStopScan
		}
		r := avrobin.NewReader(string(key[spacePrefixSize+8:]))
		name := r.Text()
		actor := r.Text()
		id := r.Text()
		if err := r.End(); err != nil {
			return corrupt("the list of orphans", err)
		}
		if actor == "" {
			actor = name
		}
		return visit(entity.Named(name), entry.NewKey(actor, id))
	})
	if errors.Is(err, errStopScan) {
		return nil
	}
	return err
}
