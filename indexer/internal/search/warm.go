package search

import (
	"runtime"

	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// Ranking waits for memory longer than it computes: the way from an entity to
// its features takes six pointers, and few are in the processor's cache. Go has
// no prefetch instruction, but the processor runs ahead of a read that nothing
// waits for. So each loop here takes one step for many timelines, and throws away what it reads.

// warmEntities reads ahead to the metadata of the entities' first blobs.
func (s *search) warmEntities() {
	var sink int64
	for _, e := range s.entities {
		sink += int64(len(e.Timelines[0].Links))
	}
	for _, e := range s.entities {
		if e.Timelines[0].Links[0] == nil {
			sink++
		}
	}
	for _, e := range s.entities {
		links := e.Timelines[0].Links
		sink += links[0].Newest + links[min(1, len(links)-1)].Newest
	}
	runtime.KeepAlive(sink)
}

// warmGroup is how many spans' blobs fit in the processor's second cache, with room to spare.
const warmGroup = 32

// warm reads ahead through the cached blobs that some spans start with.
func (s *search) warm(spans []span, from int64) {
	s.blobs = s.blobs[:0]
	for i := range spans {
		for _, link := range spans[i].links[:min(len(spans[i].links), 4)] {
			if blob := link.Blob(); blob != nil && link.Newest >= from {
				s.blobs = append(s.blobs, blob)
			}
		}
	}
	entry.WarmRanges(s.blobs)
}

// warmBatch reads ahead through what the batch is about to be scored by.
func (s *search) warmBatch() {
	s.blobs = s.blobs[:0]
	for _, r := range s.batch.Runs {
		s.blobs = append(s.blobs, r.Blob)
	}
	entry.WarmValues(s.blobs)
}
