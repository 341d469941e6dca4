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

// An exposure is the record of one page.
type exposure struct {
	Time       time.Time     `json:"time"`
	Viewer     string        `json:"viewer"`
	Experiment string        `json:"experiment"`
	Arm        string        `json:"arm"`
	Model      string        `json:"model"`
	Items      []exposedItem `json:"items"`
}

type exposedItem struct {
	Actor string `json:"actor"`
	ID    string `json:"id"`
}

func newExposures(cluster *kafka.Cluster, metrics prometheus.Registerer) (*exposures, error) {
	outcomes := promauto.With(metrics).NewCounterVec(prometheus.CounterOpts{
		Name: "tideline_exposures_total",
		Help: "Pages of experiments, by whether Kafka took their exposure or it was dropped.",
	}, []string{"outcome"})
	producer, err := cluster.Producer("exposures", kgo.DefaultProduceTopic(cluster.Name(kafka.Exposures)))
	if err != nil {
		return nil, err
	}
	return &exposures{
		producer: producer,
		written:  outcomes.WithLabelValues("written"),
		dropped:  outcomes.WithLabelValues("dropped"),
	}, nil
}

// report writes a page's exposure, if an experiment chose its model.
func (x *exposures) report(p *page, at time.Time) {
	chosen := p.cursor.choice
	viewer := &p.query.Viewer
	if chosen.experiment == "" || viewer.SeesAll { // What a moderator reads, the viewer was not shown.
		return
	}
	items := make([]exposedItem, len(p.items))
	for i := range p.items {
		items[i].Actor, items[i].ID = p.items[i].hit.Key.Split()
	}
	// Strings and the present time always marshal.
	value, _ := validate.Marshal(exposure{
		Time:       at.UTC(),
		Viewer:     viewer.ID,
		Experiment: chosen.experiment,
		Arm:        chosen.arm,
		Model:      chosen.model,
		Items:      items,
	})
	x.producer.TryProduce(context.Background(), &kgo.Record{Key: []byte(viewer.ID), Value: value}, x.count)
}

func (x *exposures) count(_ *kgo.Record, err error) {
	if err != nil {
		x.dropped.Inc()
		return
	}
	x.written.Inc()
}
