package expr

import (
	"unique"

	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// A Scope is what holds for a whole request.
type Scope struct {
	Viewer string // A compact JSON object, or empty.
	Now    int64  // Unix nanoseconds.
	// Ended, unless it is nil, reports whether the request is over. From then on a [Calculator]'s numbers mean nothing.
	Ended func() bool
}

// An Origin is the entity in whose timeline an activity was found.
type Origin struct {
	Entity   string
	Affinity float64
	Features interface {
		// Feature returns NaN for one that is missing.
		Feature(name unique.Handle[string]) float64
		Features() []entry.Feature
	}
}

// A Subject is an activity as an expression sees it.
type Subject struct {
	Origin *Origin
	Blob   *entry.Blob
	Row    int
}

// Entry returns the encoded activity.
func (s Subject) Entry() entry.Entry { return s.Blob.Entry(s.Row) }

// Time returns the activity's time, in Unix nanoseconds, without decoding it.
func (s Subject) Time() int64 { return s.Blob.Rows()[s.Row].Time }

// Run returns the run that has this activity alone.
func (s Subject) Run() Run { return Run{Origin: s.Origin, Blob: s.Blob, From: s.Row, To: s.Row + 1} }
