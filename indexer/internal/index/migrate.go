package index

import (
	"strconv"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// A store moves to a new format in two steps, while it serves.
//
// First [Index.RaiseFormat] marks the whole store, after which no earlier release opens it. That is why it waits for
// the cluster's format level. From then on every transaction writes the new format.
//
// Then [Index.Migrate] brings up to date what each partition held before, and last of all marks that partition. A
// store keeps a prefix of its writes through a crash, so a partition that is marked is whole, and any other is
// migrated again from its start. The mark is one of the partition's own keys. So it travels with a backup, and a
// partition that is restored from an older one lacks it.

// RaiseFormat lets the store hold data of a format version. The version never falls.
func (ix *Index) RaiseFormat(version int) error {
	ix.formatLock.Lock()
	defer ix.formatLock.Unlock()
	if version <= ix.Format() {
		return nil
	}
	var b store.Batch
	b.Put(appendSpace(nil, wholeStore, spaceFormat), []byte(strconv.Itoa(version)))
	if err := ix.store.Write(&b); err != nil {
		return err
	}
	ix.format.Store(int64(version))
	return nil
}

// Unmigrated returns the partitions that hold data of an earlier format than the store's.
func (ix *Index) Unmigrated() (partitions entity.PartitionSet) {
	for p := range entity.Everywhere.All() {
		if ix.needsMigration(p) {
			partitions.Add(p)
		}
	}
	return partitions
}

func (ix *Index) needsMigration(partition int32) bool {
	hasData := ix.outbox(partition).applied > 0
	return hasData && int(ix.partitions[partition].format.Load()) < ix.Format()
}

// Migrate brings one partition to the store's format. Its reads go on meanwhile, and its changes wait.
func (ix *Index) Migrate(partition int32) error {
	state := &ix.partitions[partition]
	state.lock.Lock()
	defer state.lock.Unlock()
	if !ix.needsMigration(partition) {
		return nil
	}
	version := ix.Format()
	if err := ix.listOrphans(partition); err != nil {
		return err
	}
	var b store.Batch
	markFormat(&b, partition, version)
	if err := ix.store.Write(&b); err != nil {
		return err
	}
	state.format.Store(int64(version))
	return nil
}

func markFormat(b *store.Batch, partition int32, version int) {
	b.Put(appendSpace(nil, partition, spacePartitionFormat), []byte(strconv.Itoa(version)))
}

// migrationBatch is how many keys a migration writes at once.
const migrationBatch = 1 << 12

// listOrphans is the migration from format 1 to format 2.
func (ix *Index) listOrphans(partition int32) error {
	var b store.Batch
	var listed int
	err := ix.store.Scan(appendSpace(nil, partition, spaceActivity), func(key, value []byte) error {
		state, err := decodeActivityState(string(value))
		if err != nil {
			return corrupt("the state of an activity", err)
		}
		isOrphan := listOrphan(&b, key, &state)
		if !isOrphan {
			return nil
		}
		listed++
		if listed%migrationBatch != 0 {
			return nil
		}
		err = ix.store.Write(&b)
		b.Reset()
		return err
	})
	if err != nil {
		return err
	}
	return ix.store.Write(&b)
}
