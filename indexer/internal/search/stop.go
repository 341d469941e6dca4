package search

import (
	"math/bits"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
)

// A search for the newest that stops early says how far it has read. That position goes into a cursor, which any
// client can decode, and the position of an activity has its actor, its id and its time. So the position must meet
// three conditions:
//
//   - It tells nothing of an activity that the viewer may not see.
//   - The search has dealt with everything from that position up, so that the next one skips nothing.
//   - It lies below the position at which the search began, so that a chain of pages gets on.
//
// A search therefore stops at the last activity that the viewer may see, whether or not the filter took it. The next
// search reads again what was hidden after that. If it has met only hidden activities, it stops at the roundest time
// among them, with no key. That says that a great many activities lie about there, and nothing of any one. Where
// neither is possible yet, it reads on.
//
// To encrypt the cursor is tempting, but brokers need not share a secret, and one that changes ends every chain.

// A stopFinder watches the activities that a search for the newest passes, and tells where the search can stop.
type stopFinder struct {
	// lastVisible is the last activity that the viewer may see. Its Blob is nil if there has been none.
	lastVisible expr.Subject
	// firstHidden is the time of the first activity that they may not see, if anyHidden is set.
	firstHidden int64
	anyHidden   bool
}

func (f *stopFinder) pass(activity expr.Subject, visible bool) {
	switch {
	case visible:
		f.lastVisible = activity
	case !f.anyHidden:
		f.firstHidden = activity.Time()
		f.anyHidden = true
	}
}

// stopBefore returns the position at which the search can stop, or nil if it has to take the next input first.
func (f *stopFinder) stopBefore(next *input) *entry.Position {
	if f.lastVisible.Blob == nil {
		if f.anyHidden && next.time < f.firstHidden {
			return &entry.Position{Time: roundest(next.time, f.firstHidden)}
		}
		return nil
	}
	// The same activity may come again by way of another entity, for which the filter may take it.
	last := f.lastVisible.Entry().Position()
	if next.time < last.Time {
		return new(last.Clone())
	}
	if next.atActivity() && next.walk.position() != last {
		return new(last.Clone())
	}
	return nil
}

// roundest returns the number above low, and up to high, that ends in the most zero bits.
func roundest(low, high int64) int64 {
	differing := bits.Len64(uint64(low ^ high))
	if differing == 64 {
		return 0 // The two have different signs.
	}
	return high &^ (1<<(differing-1) - 1)
}
