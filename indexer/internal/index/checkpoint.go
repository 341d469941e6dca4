package index

import (
	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/codec/avrobin"
)

// A Checkpoint is how far a partition of the timelines topic has been applied. It is stored as:
//
//	topic id (string) | offset (long) | epoch (long)
type Checkpoint struct {
	// TopicID tells the topic from an earlier one of the same name.
	TopicID [16]byte
	// Offset is that of the next record to read.
	Offset int64
	// Epoch is the leader epoch of the record before it, by which Kafka tells
	// whether the log has been truncated since.
	Epoch int32
}

// unknownEpoch is the epoch of a checkpoint that lies within the changes of one [Index.Apply]. The next checkpoint has
// a real one again.
const unknownEpoch = -1

// Checkpoint returns a partition's checkpoint, if any of it has been applied.
func (ix *Index) Checkpoint(partition int32) (_ Checkpoint, ok bool, _ error) {
	return readCheckpoint(ix.store, partition)
}

func readCheckpoint(reader store.Reader, partition int32) (_ Checkpoint, ok bool, _ error) {
	value, err := reader.Get(appendSpace(nil, partition, spaceCheckpoint))
	if err != nil || value == "" {
		return Checkpoint{}, false, err
	}
	var c Checkpoint
	r := avrobin.NewReader(value)
	copy(c.TopicID[:], r.Text())
	c.Offset = r.Long()
	c.Epoch = int32(r.Long())
	if err := r.End(); err != nil {
		return c, false, corrupt("checkpoint", err)
	}
	return c, true, nil
}

func putCheckpoint(b *store.Batch, partition int32, c Checkpoint) {
	key := appendSpace(make([]byte, 0, spacePrefixSize), partition, spaceCheckpoint)
	value := make([]byte, 0, 48) // That is enough for any checkpoint, so it stays on the stack.
	value = avrobin.AppendString(value, c.TopicID[:])
	value = avrobin.AppendLong(value, c.Offset)
	value = avrobin.AppendLong(value, int64(c.Epoch))
	b.Put(key, value)
}
