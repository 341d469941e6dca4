package presence

import (
	"strings"
	"time"

	"github.com/tideline-feed/tideline/schemas"
)

// A member is what a partition knows of one.
type member struct {
	name string
	// seen is the time of the last heartbeat, or 0.
	seen int64
	// previous and next are the member's neighbours in a list.
	previous, next memberID
	// connected is set while the member is in the connected list. A member who hides can be connected too.
	connected bool
	// choice is nil for the many who have never hidden.
	choice *choice
}

func (m *member) hidden() bool { return m.choice != nil && m.choice.hidden }

// online reports whether others have been told that the member is online.
func (m *member) online() bool { return m.connected && !m.hidden() }

// presence returns what others may know.
func (m *member) presence() schemas.Presence {
	p := schemas.Presence{Online: m.online()}
	seen := m.seen
	if m.hidden() {
		seen = m.choice.seen
	}
	if seen != 0 {
		p.LastSeen = new(time.UnixMilli(seen).UTC())
	}
	return p
}

// A memberID is an index into a table's slots. The first two stand for the lists.
type memberID int32

const (
	connectedList memberID = iota
	absentList
)

// A memberTable holds a partition's members, each in at most one of two lists. It belongs to the processor.
//
// The lists are doubly linked rings. All members lie in one slice and link by index, so a million of them are not
// a million objects, and a heartbeat of a known member allocates nothing.
type memberTable struct {
	ids map[string]memberID
	// slots starts with the heads of the two lists. It can move when a member is added.
	slots []member
	// free are the slots of members that have been removed.
	free []memberID
	// connected is the length of the connected list.
	connected int
}

func newMemberTable() memberTable {
	return memberTable{
		ids: make(map[string]memberID),
		slots: []member{
			connectedList: {previous: connectedList, next: connectedList},
			absentList:    {previous: absentList, next: absentList},
		},
	}
}

// at returns a member. The pointer is valid until one is added.
func (t *memberTable) at(id memberID) *member { return &t.slots[id] }

// findOrAdd returns the member of a name. One who is new is absent.
func (t *memberTable) findOrAdd(name string) memberID {
	id, known := t.ids[name]
	if known {
		return id
	}
	if n := len(t.free); n > 0 {
		id = t.free[n-1]
		t.free = t.free[:n-1]
	} else {
		id = memberID(len(t.slots))
		t.slots = append(t.slots, member{})
	}
	name = strings.Clone(name) // It is part of a record of many items, which must not stay in memory for its sake.
	t.ids[name] = id
	t.slots[id] = member{name: name, previous: id, next: id}
	t.moveToBack(id, absentList)
	return id
}

// front returns the first member of a list, unless the list is empty.
func (t *memberTable) front(list memberID) (_ memberID, ok bool) {
	id := t.slots[list].next
	return id, id != list
}

// unlink takes a member out of their list, if they are in one.
func (t *memberTable) unlink(id memberID) {
	m := &t.slots[id]
	t.slots[m.previous].next = m.next
	t.slots[m.next].previous = m.previous
	m.previous = id
	m.next = id
	if m.connected {
		m.connected = false
		t.connected--
	}
}

func (t *memberTable) moveToBack(id, list memberID) {
	t.unlink(id)
	m := &t.slots[id]
	m.previous = t.slots[list].previous
	m.next = list
	t.slots[m.previous].next = id
	t.slots[list].previous = id
	if list == connectedList {
		m.connected = true
		t.connected++
	}
}

func (t *memberTable) remove(id memberID) {
	t.unlink(id)
	delete(t.ids, t.slots[id].name)
	t.slots[id] = member{}
	t.free = append(t.free, id)
}
