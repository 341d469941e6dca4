package index

import (
	"errors"
	"iter"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// The methods here take partitions whole. None may be applied to meanwhile.

func partitionPrefix(p int32) []byte { return appendSpace(nil, p, 0)[:2] }

// Drop removes all that the index has of some partitions.
func (ix *Index) Drop(partitions entity.PartitionSet) error {
	for p := range partitions.All() {
		ix.partitions[p].writing.Lock()
		defer ix.partitions[p].writing.Unlock()
	}
	var b store.Batch
	for p := range partitions.All() {
		// A deleted range slows reads until it is compacted, so leave empty ones alone.
		err := ix.store.Scan(partitionPrefix(p), func(_, _ []byte) error { return errStopScan })
		if errors.Is(err, errStopScan) {
			b.DeletePrefix(partitionPrefix(p))
		} else if err != nil {
			return err
		}
	}
	if err := ix.store.Write(&b); err != nil {
		return err
	}
	return ix.Reload(partitions)
}

// Reload forgets what is in memory of partitions whose keys have been replaced.
func (ix *Index) Reload(partitions entity.PartitionSet) error {
	for p := range partitions.All() {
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

// Uncache empties the caches of some partitions. It is safe at any time.
func (ix *Index) Uncache(partitions entity.PartitionSet) {
	within := func(name string) bool { return partitions.Has(entity.Named(name).Partition) }
	ix.entities.RemoveIf(within)
	ix.skinny.RemoveIf(within)
	ix.relations.RemoveIf(within)
	if partitions == entity.Everywhere { // Other blobs can no longer be reached, and age out.
		ix.blobs.RemoveIf(nil)
	}
}

// A Pair is a key, without its partition, and a value. Both last until the next.
type Pair struct{ Key, Value []byte }

// Pairs yields pairs in the order of their keys, or ends with an error.
type Pairs = iter.Seq2[Pair, error]

// Dump calls use with a partition as it is at one moment, unless nothing has been applied to it. It is safe at any time.
func (ix *Index) Dump(partition int32, use func(Checkpoint, Pairs) error) error {
	snapshot := ix.store.Snapshot()
	defer snapshot.Release()
	checkpoint, ok, err := readCheckpoint(snapshot, partition)
	if !ok {
		return err
	}
	return use(checkpoint, func(yield func(Pair, error) bool) {
		err := snapshot.Scan(partitionPrefix(partition), func(key, value []byte) error {
			if key[2] != spaceCheckpoint && !yield(Pair{key[2:], value}, nil) {
				return errStopScan
			}
			return nil
		})
		if err != nil && !errors.Is(err, errStopScan) {
			yield(Pair{}, err)
		}
	})
}

// Fill writes what Dump gave into an empty partition, which is then to be reloaded.
// The checkpoint comes last: without one, a partition counts for nothing.
func (ix *Index) Fill(partition int32, checkpoint Checkpoint, pairs Pairs) error {
	ix.partitions[partition].writing.Lock()
	defer ix.partitions[partition].writing.Unlock()
	var b store.Batch
	key := partitionPrefix(partition)
	size := 0
	for pair, err := range pairs {
		if err != nil {
			return err
		}
		key = append(key[:2], pair.Key...)
		b.Put(key, pair.Value)
		size += len(pair.Value)
		if size > 1<<20 {
			if err := ix.store.Write(&b); err != nil {
				return err
			}
			b.Reset()
			size = 0
		}
	}
	b.Put(appendSpace(nil, partition, spaceCheckpoint), checkpoint.append(nil))
	return ix.store.Write(&b)
}
