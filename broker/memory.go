package broker

import (
	"errors"
	"sync/atomic"

	"github.com/tideline-feed/tideline/internal/feed/query"
)

// A page of 200 activities can have 50 MB, and it stays in memory until its client has read it. A limit on each page
// is not enough, since hundreds are made at once and any number can be waiting for slow clients.
//
// So all pages share one budget. Each is given a part of what is free before its search starts, and is cut short
// at that, with a cursor. Under pressure pages thus get shorter, and ordinary ones, which are far below the least
// part, don't change. Only a page with one large activity can be left without room, and is refused.
//
// To count a page among --max-queries until it is read would be simpler, but a few hundred clients that stop reading
// would then shut out everybody.

const (
	// partsOfFree says how much of the free memory a page is given: one part in so many.
	partsOfFree = 16
	// minPageBytes is what a page may have as long as clients are reading theirs.
	minPageBytes = 256 << 10
	// smallPageBytes is what is never refused. It is about what a connection takes in any case.
	smallPageBytes = 64 << 10
)

var errUnreadPages = errors.New("the node holds too many large pages that clients have yet to read")

// pageMemory counts the bytes of the pages that are being made, and of those that are being sent. It has no lock.
// Pages that start at the same moment may each see the same bytes as free, which the small size of a part allows for.
type pageMemory struct {
	total           int64
	making, sending atomic.Int64
}

// startMaking returns the bytes that a page's activities may have, which the caller gives to endMaking.
func (m *pageMemory) startMaking() int {
	available := m.total - m.sending.Load()
	free := available - m.making.Load()
	part := min(max(free/partsOfFree, minPageBytes), query.MaxPageBytes)
	if available < query.MaxPageBytes {
		part = smallPageBytes / 2 // As JSON it will be somewhat larger.
	}
	m.making.Add(part)
	return int(part)
}

func (m *pageMemory) endMaking(bytes int) { m.making.Add(-int64(bytes)) }

// startSending admits a page, whose bytes the caller then gives to endSending.
func (m *pageMemory) startSending(bytes int) error {
	sending := m.sending.Add(int64(bytes))
	if sending > m.total && bytes > smallPageBytes {
		m.endSending(bytes)
		return errUnreadPages
	}
	return nil
}

func (m *pageMemory) endSending(bytes int) { m.sending.Add(-int64(bytes)) }
