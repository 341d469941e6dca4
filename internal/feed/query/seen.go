package query

import (
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// Seen is what a chain of ranked pages has shown: hashes of activities and of
// objects, sorted. It travels in the cursor.
//
// Scores move between pages, so no score or rank can mark how far a reader has
// come. Only a list of what they have had keeps an activity from coming twice.
type Seen []uint64

// seenBytes makes it about one in a billion that an activity is taken for one of a thousand seen.
const seenBytes = 5

// marks returns the hash of an activity, and that of its group: what it must be the only one of in a result.
func (r *Request) marks(e entry.Entry) (activity, group uint64) {
	key, object := e.Subject()
	activity = xxhash.Sum64String(string(key)) >> (64 - 8*seenBytes)
	switch {
	case r.Order == Sharers:
		actor, _ := key.Split()
		return activity, xxhash.Sum64String(actor) + 31*xxhash.Sum64String(object)
	case object != "" && r.Model != nil && r.Model.Dedupe:
		return activity, xxhash.Sum64String(object) >> (64 - 8*seenBytes)
	default:
		return activity, activity
	}
}

// Group returns a number that an activity shares with its duplicates, and whether it or one of them has been seen.
func (r *Request) Group(e entry.Entry) (group uint64, seen bool) {
	activity, group := r.marks(e)
	return group, r.Seen.has(activity) || r.Seen.has(group)
}

// See adds an activity to Seen, and reports whether that was possible within most hashes.
func (r *Request) See(e entry.Entry, most int) bool {
	activity, group := r.marks(e)
	marks := slices.Compact([]uint64{activity, group})
	if len(r.Seen)+len(marks) > most {
		return false
	}
	for _, mark := range marks {
		if i, found := slices.BinarySearch(r.Seen, mark); !found {
			r.Seen = slices.Insert(r.Seen, i, mark)
		}
	}
	return true
}

func (s Seen) has(mark uint64) bool {
	_, found := slices.BinarySearch(s, mark)
	return found
}

// Encode returns the hashes one after another.
func (s Seen) Encode() string {
	var b strings.Builder
	b.Grow(len(s) * seenBytes)
	for _, mark := range s {
		for i := range seenBytes {
			b.WriteByte(byte(mark >> (8 * i)))
		}
	}
	return b.String()
}

// DecodeSeen reads what [Seen.Encode] wrote.
func DecodeSeen(data string) (_ Seen, ok bool) {
	s := make(Seen, len(data)/seenBytes)
	for i := range len(s) * seenBytes {
		s[i/seenBytes] |= uint64(data[i]) << (8 * (i % seenBytes))
	}
	return s, len(data)%seenBytes == 0 && slices.IsSorted(s)
}
