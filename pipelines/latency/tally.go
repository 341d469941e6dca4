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
	// window is the length of one. kept is how far back they go.
	window = time.Minute
	kept   = 24 * time.Hour
	// accuracy leaves half of the promised 1% for the difference between one definition of a percentile and another.
	accuracy = 0.005
)

// A tally is counts, with the spread of the latencies.
type tally struct {
	flow.Counts
	Sketch sketch `json:"sketch"`
}

// A sketch holds latencies in milliseconds. In JSON it is DDSketch's own encoding, in base64.
type sketch struct{ *ddsketch.DDSketch }

var logarithms, _ = mapping.NewLogarithmicMapping(accuracy) // The only error is for an accuracy outside 0 to 1.

func (s *sketch) make() {
	if s.DDSketch == nil {
		s.DDSketch = ddsketch.NewDDSketchFromStoreProvider(logarithms, store.BufferedPaginatedStoreConstructor)
	}
}

func (s sketch) MarshalJSON() ([]byte, error) {
	var encoded []byte
	if s.DDSketch != nil {
		s.Encode(&encoded, false)
	}
	return json.Marshal(encoded)
}

func (s *sketch) UnmarshalJSON(text []byte) error {
	var encoded []byte
	if err := json.Unmarshal(text, &encoded); err != nil || len(encoded) == 0 {
		return err
	}
	s.make()
	return s.DecodeAndMergeWith(encoded)
}

func (t *tally) measure(microseconds int64) {
	ms := float64(microseconds) / 1000
	t.Sketch.make()
	_ = t.Sketch.Add(ms) // It is within the timeout, and so within the sketch's range.
	t.Count, t.MaxMS = t.Count+1, max(t.MaxMS, ms)
}

func (t *tally) add(other *tally) {
	t.Counts = flow.Counts{
		Count:   t.Count + other.Count,
		Missing: t.Missing + other.Missing,
		Orphans: t.Orphans + other.Orphans,
		Skewed:  t.Skewed + other.Skewed,
		Repeats: t.Repeats + other.Repeats,
		Late:    t.Late + other.Late,
		MaxMS:   max(t.MaxMS, other.MaxMS),
	}
	if other.Sketch.DDSketch != nil {
		t.Sketch.make()
		_ = t.Sketch.MergeWith(other.Sketch.DDSketch) // All have the same mapping.
	}
}

// percentile is 0 if nothing was measured.
func (t *tally) percentile(p float64) float64 {
	if t.Count == 0 {
		return 0
	}
	ms, _ := t.Sketch.GetValueAtQuantile(p / 100)
	return min(ms, t.MaxMS)
}

func (t *tally) figures() flow.Figures {
	return flow.Figures{
		Counts: t.Counts,
		Loss:   float64(t.Missing) / float64(max(t.Missing+t.Count, 1)),
		P50MS:  t.percentile(50),
		P90MS:  t.percentile(90),
		P99MS:  t.percentile(99),
	}
}

// The bounds on what producers can make us keep. What is over them counts under the name other.
const (
	maxFlows  = 200
	maxSeries = 50 // Of one flow, with different dimensions.
	other     = "(other)"
)

var otherDimensions = encodeDimensions(map[string]string{other: other})

// tallies holds one for each set of dimensions.
type tallies map[string]*tally

func (ts tallies) of(dimensions string) *tally {
	if ts[dimensions] == nil && len(ts) >= maxSeries {
		dimensions = otherDimensions
	}
	if ts[dimensions] == nil {
		ts[dimensions] = new(tally)
	}
	return ts[dimensions]
}

// whole reports whether tallies that were read from JSON are there, and none of them is null.
func (ts tallies) whole() bool {
	for _, t := range ts {
		if t == nil {
			return false
		}
	}
	return ts != nil
}

// A slot is one window of one flow.
type slot struct {
	Flow  string `json:"flow"`
	Start int64  `json:"start"` // Unix microseconds.
}

func windowOf(microseconds int64) int64 { return microseconds - microseconds%window.Microseconds() }

// A delta is what one partition's join has counted in one slot since its last checkpoint.
type delta struct {
	slot
	Partition int32 `json:"partition"`
	// Sequence rises with each checkpoint, unless Kafka loses some: it comes from an offset of the changelog.
	// Written, if it is not zero, is the checkpoint's time, which tells a new delta from a repeat even then.
	Sequence int64   `json:"sequence"`
	Written  int64   `json:"written,omitempty"`
	Tallies  tallies `json:"tallies"`
}
