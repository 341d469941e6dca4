package search

import (
	"runtime"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// A ranked search waits for memory longer than it computes. The way from an entity to its features takes six pointers,
// and few of them are in the processor's cache.
//
// Go has no prefetch instruction, but the processor runs ahead of a read that nothing waits for. So each loop here
// takes one step of that way for many timelines, and throws away what it reads. To join the loops would make each read
// wait for the one before. Nothing here changes a result.

const (
	// spansPerPrefetch is how many spans' blobs fit in the processor's second cache, with room to spare.
	spansPerPrefetch = 32
	// blobsPerSpan is how many blobs are prefetched from the start of each.
	blobsPerSpan = 4
)

// prefetchLinks reads ahead to the metadata of the entities' first blobs.
func prefetchLinks(entities []*index.Entity) {
	var sink int64
	for _, e := range entities {
		sink += int64(len(e.Timelines[0].Links))
	}
	for _, e := range entities {
		if e.Timelines[0].Links[0] == nil {
			sink++
		}
	}
	for _, e := range entities {
		links := e.Timelines[0].Links
		sink += links[0].Newest + links[min(1, len(links)-1)].Newest
	}
	runtime.KeepAlive(sink)
}

// prefetchRanges reads ahead to what the ceilings need of the cached blobs that some spans have from a time on.
func (s *search) prefetchRanges(spans []span, from int64) {
	blobs := s.buffers.blobs[:0]
	for i := range spans {
		links := spans[i].links
		for _, link := range links[:min(len(links), blobsPerSpan)] {
			if blob := link.Blob(); blob != nil && link.Newest >= from {
				blobs = append(blobs, blob)
			}
		}
	}
	entry.WarmRanges(blobs)
	s.buffers.blobs = blobs
}

// prefetchValues reads ahead to the columns by which the batch is about to be scored.
func (s *search) prefetchValues() {
	blobs := s.buffers.blobs[:0]
	for _, rows := range s.buffers.batch.Runs {
		blobs = append(blobs, rows.Blob)
	}
	entry.WarmValues(blobs)
	s.buffers.blobs = blobs
}
