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
// Scores move between pages, so no score or rank can hash how far a reader has
// come. Only a list of what they have had keeps an activity from coming twice.
type Seen []uint64

// seenBytes is the size of a hash. The chance that an activity is taken for one of a thousand seen is one in a billion.
const seenBytes = 5

// hashes returns the hash of an activity, and that of its group. A result has one hit of each group at most.
//
// Among sharers, a group is an actor and an object. Under a model that dedupes, it is an object. Any other activity is
// a group of its own, which its copies in other timelines are in too.
func (r *Request) hashes(e entry.Entry) (activity, group uint64) {
	key, object := e.Subject()
	activity = shortHash(string(key))
	switch {
	case r.Order == Sharers:
		actor, _ := key.Split()
		return activity, xxhash.Sum64String(actor) + 31*xxhash.Sum64String(object)
	case object != "" && r.Model != nil && r.Model.Dedupe:
		return activity, shortHash(object)
	default:
		return activity, activity
	}
}

func shortHash(s string) uint64 { return xxhash.Sum64String(s) >> (64 - 8*seenBytes) }

// Group returns a number that an activity shares with its duplicates, and whether it or one of them has been seen.
func (r *Request) Group(e entry.Entry) (group uint64, seen bool) {
	activity, group := r.hashes(e)
	return group, r.Seen.has(activity) || r.Seen.has(group)
}

// See adds an activity to Seen, and reports whether that was possible within most hashes.
func (r *Request) See(e entry.Entry, most int) bool {
	activity, group := r.hashes(e)
	hashes := slices.Compact([]uint64{activity, group})
	if len(r.Seen)+len(hashes) > most {
		return false
	}
	for _, hash := range hashes {
		if i, found := slices.BinarySearch(r.Seen, hash); !found {
			r.Seen = slices.Insert(r.Seen, i, hash)
		}
	}
	return true
}

func (s Seen) has(hash uint64) bool {
	_, found := slices.BinarySearch(s, hash)
	return found
}

// Encode returns the hashes one after another.
func (s Seen) Encode() string {
	var b strings.Builder
	b.Grow(len(s) * seenBytes)
	for _, hash := range s {
		for i := range seenBytes {
			b.WriteByte(byte(hash >> (8 * i)))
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
