package broker

import (
	"errors"
	"testing"

	"github.com/tideline-feed/tideline/internal/feed/query"
)

func TestPagesGetShorterAsTheyFillTheAllowance(t *testing.T) {
	const queries = 256
	a := &allowance{total: 80 << 20}
	var parts []int
	for range queries {
		parts = append(parts, a.startMaking())
	}
	most := a.total + queries*minPageBytes
	if parts[0] != query.MaxPageBytes || parts[queries-1] != minPageBytes || a.making.Load() > most {
		t.Fatalf("the parts are %v", parts)
	}
	for _, part := range parts {
		a.endMaking(part)
	}

	// No client reads its page.
	var unread []int
	for part := a.startMaking(); part > smallPageBytes; part = a.startMaking() {
		a.endMaking(part)
		if err := a.startSending(part); err != nil {
			t.Fatalf("page %d, which kept to its part: %v", len(unread), err)
		}
		unread = append(unread, part)
	}
	if err := a.startSending(query.MaxPageBytes); !errors.Is(err, errUnreadPages) || a.sending.Load() > a.total {
		t.Errorf("with %d bytes unread, a large page got %v", a.sending.Load(), err)
	}
	for range 100 {
		if err := a.startSending(smallPageBytes); err != nil {
			t.Fatalf("a small page got %v", err)
		}
		unread = append(unread, smallPageBytes)
	}
	for _, bytes := range unread {
		a.endSending(bytes)
	}
	if part := a.startMaking(); part != query.MaxPageBytes {
		t.Errorf("once all are read, a page gets %d bytes", part)
	}
}
