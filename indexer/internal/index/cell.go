package index

import (
	"cmp"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/change"
)

// A cell is what an entity knows of one activity: which version has won, where
// in the timelines it stands, and its features, which may come first.
type cell struct {
	claim
	verb     string // Set, like time, only if the state is filed.
	time     int64
	features featureSet
}

// A claim is a change to an activity, without its content.
type claim struct {
	state   state
	version change.Version
}

type state uint8

const (
	unknown state = iota
	filed
	withdrawn
	deleted
	states
)

var (
	stateOf = [...]state{change.Filed: filed, change.Withdrawn: withdrawn, change.Deleted: deleted}
	kindOf  = [...]change.Kind{filed: change.Filed, withdrawn: change.Withdrawn, deleted: change.Deleted}
)

// compare is positive if c wins. A delete beats any version, because an
// activity may be delivered again long after it. A withdrawal has the version
// of the entry that it withdraws, and beats it.
func (c claim) compare(other claim) int {
	if (c.state == deleted) != (other.state == deleted) || c.state == unknown || other.state == unknown {
		return cmp.Compare(c.state, other.state)
	}
	return cmp.Or(c.version.Compare(other.version), cmp.Compare(c.state, other.state))
}

func (c *cell) empty() bool { return c.state == unknown && len(c.features) == 0 }

func (c *cell) append(b []byte) []byte {
	b = c.version.Append(avrobin.AppendLong(b, int64(c.state)))
	if c.state == filed {
		b = avrobin.AppendLong(avrobin.AppendString(b, c.verb), c.time)
	}
	return c.features.append(b)
}

// decodeCell takes "" for a cell that knows nothing.
func decodeCell(value string) (c cell, err error) {
	if value == "" {
		return c, nil
	}
	r := avrobin.NewReader(value)
	c.claim = claim{state(r.Index(int(states))), change.ReadVersion(&r)}
	if c.state == filed {
		c.verb = r.Text()
		c.time = r.Long()
	}
	c.features = readFeatureSet(&r)
	return c, r.End()
}
