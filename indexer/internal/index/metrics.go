package index

import (
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// lookups counts within one view, so that a query adds to each shared counter once.
type lookups [lookupKinds]int

const (
	entityHit = iota
	skinnyHit
	entityMiss
	blobHit
	blobMiss
	relationsHit
	relationsMiss
	lookupKinds
)

var lookupLabels = [lookupKinds][]string{
	entityHit:     {"entity", "cache"},
	skinnyHit:     {"entity", "skinny_cache"},
	entityMiss:    {"entity", "store"},
	blobHit:       {"blob", "cache"},
	blobMiss:      {"blob", "store"},
	relationsHit:  {"relations", "cache"},
	relationsMiss: {"relations", "store"},
}

// maxVerbLabels bounds a label whose values producers choose.
const maxVerbLabels = 50

// metrics is safe for concurrent use.
type metrics struct {
	lookups [lookupKinds]prometheus.Counter
	filed   *prometheus.CounterVec

	// mu guards verbs, which has the counter of each verb that is a label of filed.
	mu    sync.Mutex
	verbs map[string]prometheus.Counter
}

func newMetrics(registerer prometheus.Registerer, ix *Index) *metrics {
	factory := promauto.With(registerer)
	m := &metrics{
		verbs: make(map[string]prometheus.Counter),
		filed: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "tideline_index_activities_total",
			Help: "Activities and edits filed in timelines, by verb. Verbs after the first 50 count as (other).",
		}, []string{"verb"}),
	}
	lookups := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "tideline_index_lookups_total",
		Help: "Lookups in the index, by what was looked up and where it was found.",
	}, []string{"kind", "source"})
	for kind, labels := range lookupLabels {
		m.lookups[kind] = lookups.WithLabelValues(labels...)
	}
	registerGauges(factory, ix)
	return m
}

func registerGauges(factory promauto.Factory, ix *Index) {
	weights := map[string]func() int64{
		"entities":  ix.caches.entities.Weight,
		"blobs":     ix.caches.blobs.Weight,
		"skinny":    ix.caches.skinny.Weight,
		"relations": ix.caches.relations.Weight,
	}
	for name, weight := range weights {
		factory.NewGaugeFunc(prometheus.GaugeOpts{
			Name:        "tideline_index_cache_bytes",
			Help:        "Weight of what a cache holds.",
			ConstLabels: prometheus.Labels{"cache": name},
		}, func() float64 { return float64(weight()) })
	}
	factory.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "tideline_index_format",
		Help: "The format version of this node's index.",
	}, func() float64 { return float64(ix.Format()) })
	factory.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "tideline_index_unmigrated_partitions",
		Help: "Partitions that have yet to be migrated to the index's format.",
	}, func() float64 { return float64(ix.Unmigrated().Len()) })
}

func (m *metrics) addLookups(counts *lookups) {
	for kind, n := range counts {
		if n > 0 {
			m.lookups[kind].Add(float64(n))
		}
	}
}

func (m *metrics) addFiled(counts map[string]int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for verb, n := range counts {
		if m.verbs[verb] == nil && len(m.verbs) >= maxVerbLabels {
			verb = "(other)"
		}
		if m.verbs[verb] == nil {
			verb = intern(verb)
			m.verbs[verb] = m.filed.WithLabelValues(verb)
		}
		m.verbs[verb].Add(float64(n))
	}
}
