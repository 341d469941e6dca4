package kafka

import "github.com/prometheus/client_golang/prometheus"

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
