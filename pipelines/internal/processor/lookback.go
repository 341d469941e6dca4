package processor

import "time"

// samplesPerSpan bounds the memory of a lookback. Its answer is older than it need be by up to one such part.
const samplesPerSpan = 64

// A Lookback remembers where a partition was some time ago. It is for a processor that restores its state by reading
// the last part of its input again, and it belongs to that processor.
type Lookback struct {
	Span time.Duration
	// samples are oldest first. Only the first can be older than the span.
	samples []sample
}

// A sample says how far the input had been processed at some time.
type sample struct {
	at     time.Time
	offset int64
}

// Offset notes a moment, and returns an offset that the partition had reached at least the span before it.
// It returns 0 until the span has passed once.
func (l *Lookback) Offset(m Moment) int64 {
	if n := len(l.samples); n == 0 || m.Now.Sub(l.samples[n-1].at) >= l.Span/samplesPerSpan {
		l.samples = append(l.samples, sample{at: m.Now, offset: m.Offset})
	}
	for len(l.samples) > 1 && m.Now.Sub(l.samples[1].at) >= l.Span {
		l.samples = l.samples[1:]
	}
	if m.Now.Sub(l.samples[0].at) < l.Span {
		return 0
	}
	return l.samples[0].offset
}
