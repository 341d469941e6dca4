package broker

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// exposures tells Kafka what viewers in an experiment were shown. A feed never waits for it.
type exposures struct {
	producer         *kgo.Client
	written, dropped prometheus.Counter
}

type exposure struct {
	Time       time.Time `json:"time"`
	Viewer     string    `json:"viewer"`
	Experiment string    `json:"experiment"`
	Arm        string    `json:"arm"`
	Model      string    `json:"model"`
	Items      []exposed `json:"items"`
}

type exposed struct {
	Actor string `json:"actor"`
	ID    string `json:"id"`
}

func newExposures(cluster *kafka.Cluster, metrics prometheus.Registerer) (*exposures, error) {
	outcomes := promauto.With(metrics).NewCounterVec(prometheus.CounterOpts{
		Name: "tideline_exposures_total",
		Help: "Pages of experiments, by whether Kafka took their exposure or it was dropped.",
	}, []string{"outcome"})
	producer, err := cluster.Producer("exposures", kgo.DefaultProduceTopic(cluster.Name(kafka.Exposures)))
	return &exposures{producer, outcomes.WithLabelValues("written"), outcomes.WithLabelValues("dropped")}, err
}

func (x *exposures) report(p *page, at time.Time) {
	if p.cursor.experiment == "" || p.Viewer.SeesAll { // What a moderator reads, the viewer was not shown.
		return
	}
	e := exposure{at.UTC(), p.Viewer.ID, p.cursor.experiment, p.cursor.arm, p.cursor.model, make([]exposed, len(p.items))}
	for i, item := range p.items {
		e.Items[i].Actor, e.Items[i].ID = item.Key.Split()
	}
	value, _ := validate.Marshal(e) // Strings and the present time always marshal.
	x.producer.TryProduce(context.Background(), &kgo.Record{Key: []byte(e.Viewer), Value: value}, func(_ *kgo.Record, err error) {
		if err != nil {
			x.dropped.Inc()
		} else {
			x.written.Inc()
		}
	})
}
