package membership

import (
	"context"
	"encoding/json"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
)

// A Sighting is a node's last announcement, and its time.
type Sighting struct {
	Node Node
	Time time.Time
}

// History returns the last announcement of each node that Kafka still has one of, whether or not the node has said
// goodbye since. The cluster is new if no node has ever announced itself.
func History(ctx context.Context, cluster *kafka.Cluster) (past []Sighting, isNew bool, _ error) {
	topic := cluster.Name(kafka.Nodes)
	starts, ends, err := cluster.Bounds(ctx, topic)
	if err != nil {
		return nil, false, err
	}
	if ends.Sum() == 0 {
		// The embedded broker of the first release set a topic back to offset 0 once all its records had expired.
		timelines, err := cluster.Ends(ctx, cluster.Name(kafka.Timelines))
		return nil, err == nil && timelines.Sum() == 0, err
	}

	type announcement struct {
		value []byte
		time  time.Time
	}
	last := make(map[string]announcement)
	err = cluster.Read(ctx, topic, starts, ends, func(r *kgo.Record) error {
		if r.Value != nil {
			// The value is copied, since the record's own would keep its whole fetch in memory.
			name := string(r.Key)
			last[name] = announcement{append(last[name].value[:0], r.Value...), r.Timestamp}
		}
		return nil
	})
	if err != nil {
		return nil, false, err
	}
	for name, a := range last {
		sighting := Sighting{Time: a.time}
		if json.Unmarshal(a.value, &sighting.Node) == nil && sighting.Node.Name == name {
			past = append(past, sighting)
		}
	}
	return past, false, nil
}
