package trouble

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"
)

func TestATroubleIsShownWhileItLastsAndLoggedOnceAMinute(t *testing.T) {
	var log strings.Builder
	now := time.Unix(0, 0)
	board := NewBoard(slog.New(slog.NewTextHandler(&log, nil)), func() time.Time { return now }, nil)

	for range 90 {
		board.Raise("disk_full", errors.New("free some space"))
		now = now.Add(time.Second)
	}
	if got := board.Raised()["disk_full"]; got != "free some space" {
		t.Errorf("the board shows %q", got)
	}
	if got := strings.Count(log.String(), "free some space"); got != 2 {
		t.Errorf("90 seconds of trouble were logged %d times, want 2", got)
	}

	board.Clear("disk_full")
	board.Clear("disk_full")
	if got := board.Raised(); len(got) > 0 {
		t.Errorf("the board still shows %v", got)
	}
	if got := strings.Count(log.String(), "is over"); got != 1 {
		t.Errorf("the end was logged %d times, want 1", got)
	}
}
