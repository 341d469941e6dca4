package entry

import (
	"cmp"
	"math"
	"strings"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
)

// A Key is an activity's identity: its actor and its id, encoded as they are
// at the start of its entry. Each has its length in front, so that among keys
// "p10" sorts after "p9".
type Key string

// NewKey returns the key of an activity.
func NewKey(actor, id string) Key {
	b := avrobin.AppendString(make([]byte, 0, 64), actor)
	return Key(avrobin.AppendString(b, id))
}

// ReadKey reads an actor and an id.
func ReadKey(r *avrobin.Reader) Key {
	start := r.Rest()
	r.Text()
	r.Text()
	return Key(r.Since(start))
}

// Split returns the key's actor and id.
func (k Key) Split() (actor, id string) {
	r := avrobin.NewReader(string(k))
	return r.Text(), r.Text()
}

// A Position is a place in the one order that all timelines share: by time,
// and by key among equal times. No two activities have the same position, so
// a page can end anywhere without a repeat or a gap.
//
// A position with no key lies just before all activities of its time.
type Position struct {
	Time int64 // Unix nanoseconds.
	Key  Key
}

// End lies after every activity.
var End = Position{Time: math.MaxInt64}

// Compare returns a negative number if p is older than q, and a positive one if it is newer.
func (p Position) Compare(q Position) int {
	if p.Time != q.Time {
		return cmp.Compare(p.Time, q.Time)
	}
	return strings.Compare(string(p.Key), string(q.Key))
}

// Before reports whether p is older than q.
func (p Position) Before(q Position) bool {
	return p.Time < q.Time || (p.Time == q.Time && p.Key < q.Key)
}

// Clone returns a copy of p that doesn't keep a whole blob in memory.
func (p Position) Clone() Position {
	return Position{Time: p.Time, Key: Key(strings.Clone(string(p.Key)))}
}
