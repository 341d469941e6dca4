package kafka

import (
	"fmt"

	"github.com/prometheus/client_golang/prometheus"
)

// A Loss says that a bookmark no longer fits its log. Kafka has lost or deleted the offsets From up to To.
type Loss struct {
	Topic     string
	Partition int32
	From, To  int64
	// Reused is set if the log has lost its tail or is a new one, so that these offsets may now hold other records.
	// Otherwise it has lost its head, and now starts at To.
	Reused bool
	// Safe is an offset from which a reader misses nothing that the log holds. Near is later if Kafka can't tell
	// where the log has changed: it repeats less, and misses only new records with old timestamps.
	Safe, Near int64
}

func (l *Loss) Error() string {
	if l.Reused {
		return fmt.Sprintf("%s/%d no longer has what was read before offset %d", l.Topic, l.Partition, l.To)
	}
	return fmt.Sprintf("%s/%d starts at offset %d, and was read only up to %d", l.Topic, l.Partition, l.To, l.From)
}

func newLossCounter() *prometheus.CounterVec {
	return prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "tideline_consumer_lost_offsets_total",
		Help: "Offsets that Kafka deleted before the group had read them, or lost from the end of a log.",
	}, []string{"group", "topic"})
}

// Losses returns the metric that counts what [Cluster.ReportLoss] is told.
func (c *Cluster) Losses() prometheus.Collector { return c.lost }

// ReportLoss logs and counts a loss that a reader has met. The reader is a consumer group, or else a short name.
func (c *Cluster) ReportLoss(reader string, loss *Loss) {
	message := "records are gone from Kafka or can't be read; produce them again"
	if loss.Reused {
		message = "records are gone from Kafka, which has lost the end of a log or has a new one; " +
			"what is there now is read, but produce again what was sent last"
	}
	c.config.Log.Error(message,
		"group", c.Name(reader), "topic", loss.Topic, "partition", loss.Partition, "from", loss.From, "to", loss.To)
	c.lost.WithLabelValues(reader, loss.Topic).Add(float64(max(loss.To-loss.From, 0)))
}
