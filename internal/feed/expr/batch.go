package expr

import "github.com/tideline-feed/tideline/internal/feed/entry"

// BatchSize keeps a batch's columns in the processor's first cache.
const BatchSize = 256

// A Batch is up to [BatchSize] activities. Len is the number of rows in all its runs.
type Batch struct {
	Runs []Run
	Len  int
}

// A Run is the rows of one blob from From up to but without To.
type Run struct {
	Origin   *Origin
	Blob     *entry.Blob
	From, To int
}

// Len returns the number of rows.
func (r Run) Len() int { return r.To - r.From }

// Subject returns the run's activity i, counted from From.
func (r Run) Subject(i int) Subject { return Subject{Origin: r.Origin, Blob: r.Blob, Row: r.From + i} }

// Add adds as much of a run as fits, and returns how many rows that is.
func (b *Batch) Add(r Run) int {
	r.To = min(r.To, r.From+BatchSize-b.Len)
	b.Runs = append(b.Runs, r)
	b.Len += r.Len()
	return r.Len()
}

// Reset empties the batch.
func (b *Batch) Reset() {
	b.Runs = b.Runs[:0]
	b.Len = 0
}
