package membership

import (
	"context"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
)

// An Announcement is what a node said of itself, and when by its own clock.
type Announcement struct {
	Node Node
	Time time.Time
}

// History returns the last announcement of each node that Kafka still has one of, whether or not the node has said
// goodbye since. The cluster is new if no node has ever announced itself.
func History(ctx context.Context, cluster *kafka.Cluster) (past []Announcement, isNew bool, _ error) {
	topic := cluster.Name(kafka.Nodes)
	starts, ends, err := cluster.Bounds(ctx, topic)
	if err != nil {
		return nil, false, err
	}
	if ends.Sum() == 0 {
		// The embedded broker of the first release set a topic back to offset 0 once all its records had expired.
		timelines, err := cluster.Ends(ctx, cluster.Name(kafka.Timelines))
		if err != nil {
			return nil, false, err
		}
		return nil, timelines.Sum() == 0, nil
	}

	// The topic has a record a second from each node, so only the last of each is decoded.
	type encoded struct {
		value []byte
		time  time.Time
	}
	last := make(map[string]encoded)
	err = cluster.Read(ctx, topic, starts, ends, func(record *kgo.Record) error {
		if record.Value != nil {
			name := string(record.Key)
			latest := last[name]
			// The value is copied, since the record's own would keep its whole fetch in memory.
			latest.value = append(latest.value[:0], record.Value...)
			latest.time = record.Timestamp
			last[name] = latest
		}
		return nil
	})
	if err != nil {
		return nil, false, err
	}
	for name, announced := range last {
		if node, valid := decodeNode(name, announced.value); valid {
			past = append(past, Announcement{Node: node, Time: announced.time})
		}
	}
	return past, false, nil
}
