package liveproto

import (
	"strings"
	"time"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
)

// RenewEvery is how often a frontend lists all its topics again.
const RenewEvery = 30 * time.Second

// A Lease changes the topics of one partition that a frontend has subscribers for, and shows that it is alive.
type Lease struct {
	// Frontend names one run of one process.
	Frontend string
	Action   Action
	Topics   []string
}

// An Action says what a lease does. Its numbers are stored.
//
// A renewal lists all of a frontend's topics, which may be too many for one item. So it is a Begin, any number of Adds,
// and an End.
type Action int

const (
	// Add subscribes to the lease's topics. With none, it only shows that the frontend is alive.
	Add Action = iota
	// Remove unsubscribes from them.
	Remove
	// Begin starts a renewal.
	Begin
	// End unsubscribes from all topics that have not been added since the Begin.
	End
)

const actionCount = int(End) + 1

// Append appends the lease as an item.
func (l *Lease) Append(b []byte) []byte {
	b = append(b, leaseItem)
	b = avrobin.AppendString(b, l.Frontend)
	b = avrobin.AppendLong(b, int64(l.Action))
	return avrobin.AppendArray(b, l.Topics, avrobin.AppendString)
}

// ReadLease reads an item, if it is a lease with a known action. The lease's strings share the item's memory.
func ReadLease(item string) (lease Lease, ok bool) {
	fields, isLease := strings.CutPrefix(item, string(leaseItem))
	if !isLease {
		return Lease{}, false
	}
	in := avrobin.NewReader(fields)
	lease.Frontend = in.Text()
	lease.Action = Action(in.Index(actionCount))
	lease.Topics = avrobin.ReadArray(&in, (*avrobin.Reader).Text)
	return lease, in.End() == nil
}
