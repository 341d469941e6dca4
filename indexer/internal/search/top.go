package search

import (
	"math"
	"slices"

	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/query"
)

// A candidate is an activity that competes for a place in a [top].
type candidate struct {
	activity expr.Subject
	sum      float64
	// group is what the activity has in common with its duplicates, and bytes is the size of its entry.
	group uint64
	bytes int
}

// compare is negative if c is better: if it has the higher sum, or the same sum and is newer.
func (c candidate) compare(other candidate) int {
	switch {
	case c.sum > other.sum:
		return -1
	case c.sum < other.sum:
		return 1
	default:
		return other.activity.Entry().Position().Compare(c.activity.Entry().Position())
	}
}

// A top holds the best candidates so far, and of each group only the best. It belongs to one search.
type top struct {
	// members are in order, the best first. There are at most limit.
	members []candidate
	limit   int
	// threshold is the least sum that can enter. It never falls.
	threshold float64
	// bytes is the size of the members' entries. If it exceeds maxBytes, and that is not zero, the limit falls.
	bytes, maxBytes int
}

func newTop(limit, maxBytes int) *top {
	return &top{
		members:   make([]candidate, 0, limit+1),
		limit:     limit,
		threshold: math.Inf(-1),
		maxBytes:  maxBytes,
	}
}

// hasPlaceFor reports whether the top has room, or a member that is worse than c.
func (t *top) hasPlaceFor(c candidate) bool {
	return len(t.members) < t.limit || c.compare(t.members[t.limit-1]) < 0
}

func (t *top) add(c candidate) {
	place, _ := slices.BinarySearchFunc(t.members, c, candidate.compare)
	duplicate := slices.IndexFunc(t.members, func(member candidate) bool { return member.group == c.group })
	if duplicate >= 0 {
		if duplicate < place {
			return
		}
		t.remove(duplicate)
	}
	t.members = slices.Insert(t.members, place, c)
	t.bytes += c.bytes
	if len(t.members) > t.limit {
		t.remove(t.limit)
	}
	// The limit never rises again. What has been turned away might then be missing between the members.
	for t.maxBytes > 0 && t.bytes > t.maxBytes && len(t.members) > 1 {
		t.remove(len(t.members) - 1)
		t.limit = len(t.members)
	}
	if len(t.members) == t.limit {
		t.threshold = t.members[t.limit-1].sum
	}
}

func (t *top) remove(i int) {
	t.bytes -= t.members[i].bytes
	t.members = slices.Delete(t.members, i, i+1)
}

func (t *top) appendHits(hits []query.Hit) []query.Hit {
	hits = slices.Grow(hits, len(t.members))
	for _, member := range t.members {
		hits = append(hits, newHit(member.activity, member.sum))
	}
	return hits
}
