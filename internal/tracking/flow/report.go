package flow

import "time"

// Counts say what became of some events.
type Counts struct {
	// Count is the number of ends that were measured.
	Count int64 `json:"count"`
	// Missing are starts that had no end in time.
	Missing int64 `json:"missing"`
	// Orphans are ends that had no start in time.
	Orphans int64 `json:"orphans"`
	// Skewed are ends whose time is before their start's.
	Skewed int64 `json:"skewed"`
	// Repeats are events that their producer sent again.
	Repeats int64 `json:"repeats"`
	// Late are events whose time lies in no window that is kept.
	Late  int64   `json:"late"`
	MaxMS float64 `json:"max_ms"`
}

// Figures are counts with their percentiles.
type Figures struct {
	Counts
	// Loss is the share that is missing, of the missing and the measured.
	Loss  float64 `json:"loss"`
	P50MS float64 `json:"p50_ms"`
	P90MS float64 `json:"p90_ms"`
	P99MS float64 `json:"p99_ms"`
}

// A Report is a flow's figures over some time.
type Report struct {
	Flow string `json:"flow"`
	Figures
	Dimensions []Group `json:"dimensions,omitempty"`
	Series     []Point `json:"series"`
}

// A Group is the part of a report that has some dimensions.
type Group struct {
	Values map[string]string `json:"values"`
	Figures
}

// A Point is one window of a report.
type Point struct {
	Time time.Time `json:"time"`
	Figures
}
