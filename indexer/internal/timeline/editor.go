package timeline

import (
	"slices"
	"sort"

	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// Storage is where an editor finds and leaves one timeline's blobs.
type Storage interface {
	// Load returns the entries of a stored blob.
	Load(*Link) (*entry.Blob, error)
	// PutBlob stores the entries that are attached to a new link.
	PutBlob(*Link)
	// PutMeta stores a blob's metadata, which it must copy.
	PutMeta(Number, []byte)
	// Delete removes a blob and its metadata. A Put that follows may use the number again.
	Delete(Number)
	// Forget tells that a link is no longer part of the timeline.
	Forget(*Link)
}

// An Editor gathers changes to a timeline. However many touch a blob, it is read once and written once.
//
// An editor belongs to one goroutine. It writes nothing before [Editor.Commit], and is of no use after that or after
// an error.
type Editor struct {
	base    Timeline
	storage Storage
	// limit is the size at which a blob splits.
	limit      int
	nextNumber Number
	// slots has the blobs of the new timeline, newest first.
	slots []slot
	// dropped has the stored blobs that are to be deleted.
	dropped []*Link
}

// A slot is a blob as it is stored, as it is being edited, or both.
type slot struct {
	// stored is nil for a new blob. storedNext is the number of the blob that follows it in the store.
	stored     *Link
	storedNext Number
	// draft is nil until the blob is opened.
	draft *draft
}

func (s *slot) oldest() entry.Position {
	if s.draft != nil {
		return s.draft.items[len(s.draft.items)-1].position
	}
	return s.stored.Oldest
}

// Edit returns an editor that keeps blobs within limit bytes, except for those of a single entry.
func (t Timeline) Edit(storage Storage, limit int) *Editor {
	e := &Editor{base: t, storage: storage, limit: limit, nextNumber: t.nextNumber, slots: make([]slot, len(t.Links))}
	next := none
	for i, link := range slices.Backward(t.Links) {
		e.slots[i] = slot{stored: link, storedNext: next}
		next = link.Number
	}
	return e
}

// open returns the draft of the blob in slot i.
func (e *Editor) open(i int) (*draft, error) {
	s := &e.slots[i]
	if s.draft != nil {
		return s.draft, nil
	}
	blob, err := e.storage.Load(s.stored)
	if err != nil {
		return nil, err
	}
	s.draft = draftOf(s.stored.Number, blob)
	return s.draft, nil
}

// locate opens the blob that p belongs to, and returns its slot. That is the first blob whose oldest entry is not
// newer than p, or else the last. The timeline must not be empty.
func (e *Editor) locate(p entry.Position) (int, *draft, error) {
	i := sort.Search(len(e.slots)-1, func(i int) bool { return !p.Before(e.slots[i].oldest()) })
	d, err := e.open(i)
	return i, d, err
}

// Get returns the entry at p, or "" if there is none.
func (e *Editor) Get(p entry.Position) (entry.Entry, error) {
	if len(e.slots) == 0 {
		return "", nil
	}
	_, d, err := e.locate(p)
	if err != nil {
		return "", err
	}
	at, found := d.search(p)
	if !found {
		return "", nil
	}
	return d.items[at].entry, nil
}

// Oldest returns the position of the oldest entry, if there is one. It loads no blob.
func (e *Editor) Oldest() (_ entry.Position, ok bool) {
	if len(e.slots) == 0 {
		return entry.Position{}, false
	}
	return e.slots[len(e.slots)-1].oldest(), true
}

// Put inserts an entry, or replaces the one at its position.
func (e *Editor) Put(added entry.Entry) error {
	it := itemOf(added)
	if len(e.slots) == 0 {
		e.slots = []slot{{draft: newDraft(Head, []item{it})}}
		return nil
	}
	i, d, err := e.locate(it.position)
	if err != nil {
		return err
	}
	at, found := d.search(it.position)
	switch {
	case !found:
		d.items = slices.Insert(d.items, at, it)
	case d.items[at].entry == added:
		return nil
	default:
		d.size -= len(d.items[at].entry)
		d.items[at] = it
	}
	d.size += len(added)
	d.changed = true
	e.splitToFit(i)
	return nil
}

// splitToFit splits the blob in slot i until its parts are within the limit.
func (e *Editor) splitToFit(i int) {
	d := e.slots[i].draft
	if d.size <= e.limit || len(d.items) == 1 {
		return
	}
	var newer, older Number
	var cut int
	if d.number == Head {
		newer = Head
		older = e.nextNumber
		cut = d.cutFor(e.limit)
	} else {
		newer = e.nextNumber
		older = d.number
		cut = d.cutFor(d.size / 2)
	}
	e.nextNumber++

	// The older part is copied, or an insert in the newer one would overwrite it.
	e.slots[i].draft = newDraft(older, slices.Clone(d.items[cut:]))
	e.slots = slices.Insert(e.slots, i, slot{draft: newDraft(newer, d.items[:cut])})
	// The older part goes first, since a split of the newer one would move it to another slot.
	e.splitToFit(i + 1)
	e.splitToFit(i)
}

// Remove removes the entry at p, if there is one.
func (e *Editor) Remove(p entry.Position) error {
	if len(e.slots) == 0 {
		return nil
	}
	i, d, err := e.locate(p)
	if err != nil {
		return err
	}
	at, found := d.search(p)
	if !found {
		return nil
	}
	d.size -= len(d.items[at].entry)
	d.items = slices.Delete(d.items, at, at+1)
	d.changed = true
	if len(d.items) > 0 {
		return nil
	}
	e.dropStored(i)
	e.slots = slices.Delete(e.slots, i, i+1)
	if i == 0 && len(e.slots) > 0 {
		return e.promoteToHead()
	}
	return nil
}

// promoteToHead makes the first blob the head, once the old head is gone. A blob's number is part of its keys, so it
// has to be stored again.
func (e *Editor) promoteToHead() error {
	d, err := e.open(0)
	if err != nil {
		return err
	}
	e.dropStored(0)
	d.number = Head
	d.changed = true
	return nil
}

// dropStored arranges for what is stored of the blob in slot i to be deleted.
func (e *Editor) dropStored(i int) {
	if s := &e.slots[i]; s.stored != nil {
		e.dropped = append(e.dropped, s.stored)
		s.stored = nil
	}
}

// Commit writes what has changed and returns the new timeline. No two commits of one timeline may have the same stamp.
func (e *Editor) Commit(stamp int64) (Timeline, error) {
	// The deletes come first, since a new head takes the number of one that was dropped.
	for _, link := range e.dropped {
		e.storage.Delete(link.Number)
		e.storage.Forget(link)
	}
	t := Timeline{Verb: e.base.Verb, nextNumber: e.nextNumber, Links: make([]*Link, len(e.slots))}
	var meta []byte
	next := none
	for i, s := range slices.Backward(e.slots) {
		link, err := e.commitEntries(s, stamp)
		if err != nil {
			return Timeline{}, err
		}
		metaChanged := link != s.stored || next != s.storedNext
		highest := none
		if i == 0 {
			highest = e.nextNumber - 1
			metaChanged = metaChanged || e.nextNumber != e.base.nextNumber
		}
		if metaChanged {
			meta = appendMeta(meta[:0], link, next, highest)
			e.storage.PutMeta(link.Number, meta)
		}
		t.Links[i] = link
		next = link.Number
	}
	return t, nil
}

// commitEntries writes a slot's entries if they have changed, and returns the link that the new timeline has for them.
func (e *Editor) commitEntries(s slot, stamp int64) (*Link, error) {
	if s.draft == nil || !s.draft.changed {
		return s.stored, nil
	}
	link, err := s.draft.encode(stamp)
	if err != nil {
		return nil, err
	}
	if s.stored != nil {
		e.storage.Forget(s.stored)
	}
	e.storage.PutBlob(link)
	return link, nil
}
