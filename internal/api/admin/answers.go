package admin

import (
	"time"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// Status is the state of the cluster, as one node sees it.
type Status struct {
	Nodes []membership.Node `json:"nodes"`
	// Replicas has, for each partition, how many live nodes serve it.
	Replicas []int               `json:"replicas"`
	Unserved entity.PartitionSet `json:"unserved"`
	// InputLag is the offsets that the partitioners have yet to read. It is nil if Kafka did not say.
	InputLag *int64 `json:"input_lag"`
}

// An Inspection shows how an entity's timelines are stored.
type Inspection struct {
	Entity    string `json:"entity"`
	Partition int32  `json:"partition"`
	Blobs     []Blob `json:"blobs"`
}

// A Blob is one blob of a timeline. Cached says whether it was so before it was inspected.
type Blob struct {
	Verb   string    `json:"verb"`
	Number string    `json:"number"`
	Newest time.Time `json:"newest"`
	Oldest time.Time `json:"oldest"`
	Bytes  int       `json:"bytes"`
	Cached bool      `json:"cached"`
	IDs    []string  `json:"ids"`
}

// A Backup describes one backup. Of its Bytes, it wrote NewBytes and shares the rest with earlier ones.
type Backup struct {
	ID         string    `json:"id"`
	Time       time.Time `json:"time"`
	Partitions int       `json:"partitions"`
	Bytes      int64     `json:"bytes"`
	NewBytes   int64     `json:"new_bytes"`
	Fault      string    `json:"fault,omitempty"`
}

// DeadLetters is a page of the dead letters, newest first.
type DeadLetters struct {
	// Total counts all that the topic holds.
	Total int64        `json:"total"`
	Items []DeadLetter `json:"letters"`
}

// A DeadLetter is a refused record. Its key and value are cut short, with what isn't UTF-8 replaced.
type DeadLetter struct {
	Offset       int64     `json:"offset"`
	Time         time.Time `json:"time"`
	Reason       string    `json:"reason"`
	Topic        string    `json:"topic"`
	Partition    int32     `json:"partition"`
	OriginOffset int64     `json:"origin_offset"`
	Key          string    `json:"key"`
	Value        string    `json:"value"`
}

// A Replay says what became of some dead letters. Those that were stored cut short are skipped,
// and so are those of a team's topic that no partitioner reads.
type Replay struct {
	Replayed int `json:"replayed"`
	Skipped  int `json:"skipped"`
}
