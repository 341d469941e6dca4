package latency

import (
	"encoding/json"
	"time"

	"github.com/DataDog/sketches-go/ddsketch"
	"github.com/DataDog/sketches-go/ddsketch/mapping"
	"github.com/DataDog/sketches-go/ddsketch/store"

	"github.com/tideline-feed/tideline/internal/tracking/flow"
)

const (
	windowSize = time.Minute
	// retention is how far back the windows go.
	retention = 24 * time.Hour
	// accuracy leaves half of the promised 1% for the difference between one definition of a percentile and another.
	accuracy = 0.005
)

// The bounds on what producers can make us remember. What is over them counts under the name overflowName.
const (
	maxFlows = 200
	// maxSeries is how many sets of dimensions one window may have.
	maxSeries    = 50
	overflowName = "(other)"
	// overflowDimensions is what [encodeDimensions] makes of that name with itself as the value.
	overflowDimensions = `{"` + overflowName + `":"` + overflowName + `"}`
)

// A window is one minute of one flow.
type window struct {
	Flow  string `json:"flow"`
	Start int64  `json:"start"` // Unix microseconds.
}

func windowStart(microseconds int64) int64 {
	return microseconds - microseconds%windowSize.Microseconds()
}

// An aggregate is the counts of some events, with the spread of their latencies. Two can be merged, in either order.
type aggregate struct {
	flow.Counts
	Sketch sketch `json:"sketch"`
}

// measure adds one latency.
func (a *aggregate) measure(microseconds int64) {
	ms := float64(microseconds) / 1000
	a.Sketch.init()
	_ = a.Sketch.values.Add(ms) // It is within the timeout, and so within the sketch's range.
	a.Count++
	a.MaxMS = max(a.MaxMS, ms)
}

func (a *aggregate) merge(other *aggregate) {
	a.Count += other.Count
	a.Missing += other.Missing
	a.Orphans += other.Orphans
	a.Skewed += other.Skewed
	a.Repeats += other.Repeats
	a.Late += other.Late
	a.MaxMS = max(a.MaxMS, other.MaxMS)
	if other.Sketch.values != nil {
		a.Sketch.init()
		_ = a.Sketch.values.MergeWith(other.Sketch.values) // All have the same mapping.
	}
}

// percentile returns milliseconds, or 0 if nothing was measured.
func (a *aggregate) percentile(percent float64) float64 {
	if a.Count == 0 {
		return 0
	}
	ms, _ := a.Sketch.values.GetValueAtQuantile(percent / 100)
	return min(ms, a.MaxMS)
}

func (a *aggregate) figures() flow.Figures {
	return flow.Figures{
		Counts: a.Counts,
		Loss:   float64(a.Missing) / float64(max(a.Missing+a.Count, 1)),
		P50MS:  a.percentile(50),
		P90MS:  a.percentile(90),
		P99MS:  a.percentile(99),
	}
}

// aggregates holds one aggregate for each set of dimensions, as [encodeDimensions] writes it.
type aggregates map[string]*aggregate

// of returns the aggregate that some dimensions count in, which is a shared one if there are too many.
func (as aggregates) of(dimensions string) *aggregate {
	if as[dimensions] == nil && len(as) >= maxSeries {
		dimensions = overflowDimensions
	}
	if as[dimensions] == nil {
		as[dimensions] = new(aggregate)
	}
	return as[dimensions]
}

// valid reports whether aggregates that were read from JSON are there, and none of them is null.
func (as aggregates) valid() bool {
	for _, a := range as {
		if a == nil {
			return false
		}
	}
	return as != nil
}

// A sketch holds latencies in milliseconds. In JSON it is DDSketch's own encoding, in base64.
type sketch struct {
	values *ddsketch.DDSketch // Nil while there are none.
}

// sketchMapping never changes. The only error is for an accuracy outside 0 to 1.
var sketchMapping, _ = mapping.NewLogarithmicMapping(accuracy)

func (s *sketch) init() {
	if s.values == nil {
		s.values = ddsketch.NewDDSketchFromStoreProvider(sketchMapping, store.BufferedPaginatedStoreConstructor)
	}
}

func (s sketch) MarshalJSON() ([]byte, error) {
	var encoded []byte
	if s.values != nil {
		s.values.Encode(&encoded, false)
	}
	return json.Marshal(encoded)
}

func (s *sketch) UnmarshalJSON(text []byte) error {
	var encoded []byte
	if err := json.Unmarshal(text, &encoded); err != nil {
		return err
	}
	if len(encoded) == 0 {
		return nil
	}
	s.init()
	return s.values.DecodeAndMergeWith(encoded)
}
