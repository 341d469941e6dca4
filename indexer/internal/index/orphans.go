package index

import (
	"encoding/binary"
	"errors"
	"math"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/store"
)

// An *orphan* is the state of an activity that no timeline leads to. It has features whose activity has expired or
// never came, or the withdrawal of a copy. An expiry walks the timelines, so it would never find one, and to scan all
// states each time would cost too much. So from format 2 on, a partition lists its orphans by the time of their last
// change. The list changes in the batch that changes the state.
//
// An orphan has no entry, and so no time of its own. The time of a change is that of its version, which is when its
// input record was produced.
//
// A deleted activity is no orphan. Its state stays for good, since a delete is final.

// orphanSince returns the time of the last change to the state, in Unix milliseconds, if it is an orphan.
func (s *activityState) orphanSince() (since int64, isOrphan bool) {
	switch s.winner.status {
	case filed, deleted:
		return 0, false
	case withdrawn:
		since = s.winner.version.Time
	case absent:
		if len(s.features) == 0 {
			return 0, false
		}
		since = math.MinInt64
	}
	for _, f := range s.features {
		since = max(since, f.version.Time)
	}
	return since, true
}

// signBit is flipped in a key, so that times before 1970 sort before later ones.
const signBit = 1 << 63

// orphanKey returns the key under which the state with the given key is listed.
func orphanKey(stateKey []byte, since int64) []byte {
	key := make([]byte, 0, len(stateKey)+uint64Size)
	key = append(key, stateKey[:partitionPrefixSize]...)
	key = append(key, byte(spaceOrphan))
	key = binary.BigEndian.AppendUint64(key, uint64(since)^signBit)
	return append(key, stateKey[spacePrefixSize:]...)
}

// listOrphan adds a state to the list if it is an orphan, and reports whether it is.
func listOrphan(b *store.Batch, stateKey []byte, state *activityState) bool {
	since, isOrphan := state.orphanSince()
	if isOrphan {
		b.Put(orphanKey(stateKey, since), []byte{1}) // The value means nothing, but a store takes no empty one.
	}
	return isOrphan
}

// relistOrphan keeps the list of orphans true to a state that has changed.
func (tx *transaction) relistOrphan(stateKey []byte, before, after *activityState) {
	if tx.format < formatWithOrphans {
		return
	}
	if since, wasOrphan := before.orphanSince(); wasOrphan {
		tx.writes.main.Delete(orphanKey(stateKey, since))
	}
	listOrphan(&tx.writes.main, stateKey, after)
}

// scanOrphans visits, oldest first, the orphans that last changed before a time in Unix nanoseconds. If visit returns
// errStopScan, the scan ends with no error.
func scanOrphans(reader store.Reader, partition int32, cutoff int64, visit func(activityName) error) error {
	cutoffMillis := cutoff / int64(time.Millisecond)
	err := reader.Scan(appendSpace(nil, partition, spaceOrphan), func(key, _ []byte) error {
		fields := key[spacePrefixSize:]
		if since := int64(binary.BigEndian.Uint64(fields) ^ signBit); since >= cutoffMillis {
			return errStopScan
		}
		name, err := parseActivityName(fields[uint64Size:])
		if err != nil {
			return corrupt("the list of orphans", err)
		}
		return visit(name)
	})
	if errors.Is(err, errStopScan) {
		return nil
	}
	return err
}
