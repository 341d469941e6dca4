package broker

import (
	"errors"
	"testing"

	"github.com/tideline-feed/tideline/internal/feed/query"
)

func TestPagesGetShorterAsTheyFillTheirMemory(t *testing.T) {
	const queries = 256
	memory := &pageMemory{total: 80 << 20}
	var parts []int
	for range queries {
		parts = append(parts, memory.startMaking())
	}
	most := memory.total + queries*minPageBytes
	if parts[0] != query.MaxPageBytes || parts[queries-1] != minPageBytes || memory.making.Load() > most {
		t.Fatalf("the parts are %v", parts)
	}
	for _, part := range parts {
		memory.endMaking(part)
	}

	// No client reads its page.
	var unread []int
	for part := memory.startMaking(); part > smallPageBytes; part = memory.startMaking() {
		memory.endMaking(part)
		if err := memory.startSending(part); err != nil {
			t.Fatalf("page %d, which kept to its part: %v", len(unread), err)
		}
		unread = append(unread, part)
	}
	err := memory.startSending(query.MaxPageBytes)
	if !errors.Is(err, errUnreadPages) || memory.sending.Load() > memory.total {
		t.Errorf("with %d bytes unread, a large page got %v", memory.sending.Load(), err)
	}
	for range 100 {
		if err := memory.startSending(smallPageBytes); err != nil {
			t.Fatalf("a small page got %v", err)
		}
		unread = append(unread, smallPageBytes)
	}
	for _, bytes := range unread {
		memory.endSending(bytes)
	}
	if part := memory.startMaking(); part != query.MaxPageBytes {
		t.Errorf("once all are read, a page gets %d bytes", part)
	}
}
