package index

import (
	"errors"
	"iter"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// The methods here take partitions whole. The caller sees to it that nothing is applied to one while it is dropped,
// filled or reloaded.

// Drop removes all that the index has of some partitions.
func (ix *Index) Drop(partitions entity.PartitionSet) error {
	// The locks are taken in rising order, so two calls can't deadlock.
	for p := range partitions.All() {
		ix.partitions[p].lock.Lock()
		defer ix.partitions[p].lock.Unlock()
	}
	var b store.Batch
	for p := range partitions.All() {
		hasKeys, err := ix.hasKeys(p)
		if err != nil {
			return err
		}
		// A deleted range slows reads until it is compacted, so leave empty ones alone.
		if hasKeys {
			b.DeletePrefix(partitionPrefix(p))
		}
	}
	if err := ix.store.Write(&b); err != nil {
		return err
	}
	return ix.Reload(partitions)
}

func (ix *Index) hasKeys(partition int32) (bool, error) {
	err := ix.store.Scan(partitionPrefix(partition), func(_, _ []byte) error { return errStopScan })
	if errors.Is(err, errStopScan) {
		return true, nil
	}
	return false, err
}

// Reload forgets what is in memory of partitions whose keys have been replaced.
func (ix *Index) Reload(partitions entity.PartitionSet) error {
	for p := range partitions.All() {
		// This counts as a whole commit, so that no reader caches what it has loaded from the old keys.
		ix.partitions[p].commits.Add(2)
		if err := ix.loadPartition(p); err != nil {
			return err
		}
		// This comes last, so that no cursor of the new generation points into the old outbox.
		ix.partitions[p].generation.Add(1)
	}
	ix.Uncache(partitions)
	return nil
}

// loadPartition reads what the index keeps in memory of a partition.
func (ix *Index) loadPartition(p int32) error {
	version, err := ix.readFormat(appendSpace(nil, p, spacePartitionFormat))
	if err != nil {
		return err
	}
	ix.partitions[p].format.Store(int64(version))
	return ix.loadOutbox(p)
}

// A Pair is a key, without its partition, and a value. Both are valid only until the next pair is yielded.
type Pair struct{ Key, Value []byte }

// Pairs yields pairs in the order of their keys, or ends with an error.
type Pairs = iter.Seq2[Pair, error]

// Dump calls use with a partition as it is at one moment, unless nothing has been applied to it. The pairs leave out
// the checkpoint, and can be read more than once until use returns. It is safe at any time.
func (ix *Index) Dump(partition int32, use func(Checkpoint, Pairs) error) error {
	snapshot := ix.store.Snapshot()
	defer snapshot.Release()
	checkpoint, ok, err := readCheckpoint(snapshot, partition)
	if err != nil || !ok {
		return err
	}
	return use(checkpoint, func(yield func(Pair, error) bool) {
		err := snapshot.Scan(partitionPrefix(partition), func(key, value []byte) error {
			if spaceOf(key) == spaceCheckpoint {
				return nil
			}
			if !yield(Pair{Key: key[partitionPrefixSize:], Value: value}, nil) {
				return errStopScan
			}
			return nil
		})
		if err != nil && !errors.Is(err, errStopScan) {
			yield(Pair{}, err)
		}
	})
}

// fillBatchBytes is about how much Fill writes at once.
const fillBatchBytes = 1 << 20

// Fill writes what Dump gave into an empty partition, which is then to be reloaded.
// The checkpoint comes last: without one, a partition counts for nothing.
func (ix *Index) Fill(partition int32, checkpoint Checkpoint, pairs Pairs) error {
	ix.partitions[partition].lock.Lock()
	defer ix.partitions[partition].lock.Unlock()
	var b store.Batch
	key := partitionPrefix(partition)
	size := 0
	for pair, err := range pairs {
		if err != nil {
			return err
		}
		key = append(key[:partitionPrefixSize], pair.Key...)
		b.Put(key, pair.Value)
		size += len(pair.Value)
		if size > fillBatchBytes {
			if err := ix.store.Write(&b); err != nil {
				return err
			}
			b.Reset()
			size = 0
		}
	}
	putCheckpoint(&b, partition, checkpoint)
	return ix.store.Write(&b)
}
