package timeline

import (
	"slices"
	"sort"
	"strings"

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

// An Editor gathers changes to a timeline. However many touch a blob, it is
// read once and written once.
type Editor struct {
	base     Timeline
	storage  Storage
	limit    int
	numbered Number
	slots    []slot
	dropped  []*Link
}

// A slot is a blob as it is stored, as it is being edited, or both.
type slot struct {
	stored     *Link
	storedNext Number
	draft      *draft
}

type draft struct {
	number  Number
	items   []item
	size    int
	changed bool
}

type item struct {
	position entry.Position
	entry    entry.Entry
}

// Edit returns an editor that keeps blobs within limit bytes, except for those of a single entry.
func (t Timeline) Edit(storage Storage, limit int) *Editor {
	e := &Editor{base: t, storage: storage, limit: limit, numbered: t.numbered, slots: make([]slot, len(t.Links))}
	next := none
	for i, link := range slices.Backward(t.Links) {
		e.slots[i] = slot{stored: link, storedNext: next}
		next = link.Number
	}
	return e
}

func (s *slot) oldest() entry.Position {
	if s.draft != nil {
		return s.draft.items[len(s.draft.items)-1].position
	}
	return s.stored.Oldest
}

// open returns the draft of blob i.
func (e *Editor) open(i int) (*draft, error) {
	s := &e.slots[i]
	if s.draft == nil {
		blob, err := e.storage.Load(s.stored)
		if err != nil {
			return nil, err
		}
		count := len(blob.Rows())
		s.draft = &draft{number: s.stored.Number, items: make([]item, count, count+4), size: len(blob.Data())}
		for j := range s.draft.items {
			entry := blob.Entry(j)
			s.draft.items[j] = item{entry.Position(), entry}
		}
	}
	return s.draft, nil
}

// locate finds, by binary search, the blob where p belongs and its place there.
// The timeline must not be empty.
func (e *Editor) locate(p entry.Position) (blob, index int, found bool, err error) {
	blob = sort.Search(len(e.slots)-1, func(i int) bool { return !p.Before(e.slots[i].oldest()) })
	d, err := e.open(blob)
	if err != nil {
		return 0, 0, false, err
	}
	index, found = slices.BinarySearchFunc(d.items, p, func(it item, p entry.Position) int { return p.Compare(it.position) })
	return blob, index, found, nil
}

// Get returns the entry at p, or "" if there is none.
func (e *Editor) Get(p entry.Position) (entry.Entry, error) {
	if len(e.slots) == 0 {
		return "", nil
	}
	i, j, found, err := e.locate(p)
	if !found {
		return "", err
	}
	return e.slots[i].draft.items[j].entry, nil
}

// Put inserts an entry, or replaces the one at its position.
func (e *Editor) Put(entry entry.Entry) error {
	it := item{entry.Position(), entry}
	if len(e.slots) == 0 {
		e.slots = []slot{{draft: newDraft(Head, []item{it})}}
		return nil
	}
	i, j, found, err := e.locate(it.position)
	if err != nil {
		return err
	}
	d := e.slots[i].draft
	switch {
	case !found:
		d.items = slices.Insert(d.items, j, it)
	case d.items[j].entry == entry:
		return nil
	default:
		d.size -= len(d.items[j].entry)
		d.items[j] = it
	}
	d.size += len(entry)
	d.changed = true
	e.fit(i)
	return nil
}

// fit splits blob i until its parts are within the limit.
//
// A head rolls over: as many old entries as fit stay together under a new
// number, and the newest start the new head, which leaves full blobs behind.
// Any other blob splits in half, and the newer half takes the new number.
func (e *Editor) fit(i int) {
	d := e.slots[i].draft
	if d.size <= e.limit || len(d.items) == 1 {
		return
	}
	newer := e.numbered
	older := d.number
	room := d.size / 2
	if d.number == Head {
		newer = Head
		older = e.numbered
		room = e.limit
	}
	e.numbered++

	cut := len(d.items) - 1
	for room -= len(d.items[cut].entry); cut > 1 && len(d.items[cut-1].entry) <= room; cut-- {
		room -= len(d.items[cut-1].entry)
	}
	e.slots[i].draft = newDraft(older, slices.Clone(d.items[cut:]))
	e.slots = slices.Insert(e.slots, i, slot{draft: newDraft(newer, d.items[:cut])})
	e.fit(i + 1)
	e.fit(i)
}

func newDraft(number Number, items []item) *draft {
	d := &draft{number: number, items: items, changed: true}
	for _, it := range items {
		d.size += len(it.entry)
	}
	return d
}

// Remove removes the entry at p, if there is one.
func (e *Editor) Remove(p entry.Position) error {
	if len(e.slots) == 0 {
		return nil
	}
	i, j, found, err := e.locate(p)
	if !found {
		return err
	}
	d := e.slots[i].draft
	d.size -= len(d.items[j].entry)
	d.items = slices.Delete(d.items, j, j+1)
	d.changed = true
	if len(d.items) > 0 {
		return nil
	}
	e.drop(i)
	e.slots = slices.Delete(e.slots, i, i+1)
	if i > 0 || len(e.slots) == 0 {
		return nil
	}
	// The head is gone, and the next blob becomes it.
	d, err = e.open(0)
	if err == nil {
		e.drop(0)
		d.number = Head
		d.changed = true
	}
	return err
}

// drop gives up what is stored of blob i.
func (e *Editor) drop(i int) {
	if s := &e.slots[i]; s.stored != nil {
		e.dropped = append(e.dropped, s.stored)
		s.stored = nil
	}
}

// Oldest returns the position of the oldest entry.
func (e *Editor) Oldest() (_ entry.Position, ok bool) {
	if len(e.slots) == 0 {
		return entry.Position{}, false
	}
	return e.slots[len(e.slots)-1].oldest(), true
}

// Commit writes what has changed and returns the new timeline. No two commits
// of one timeline may have the same stamp.
func (e *Editor) Commit(stamp int64) (Timeline, error) {
	for _, link := range e.dropped {
		e.storage.Delete(link.Number)
		e.storage.Forget(link)
	}
	t := Timeline{Verb: e.base.Verb, numbered: e.numbered, Links: make([]*Link, len(e.slots))}
	var meta []byte
	next := none
	for i, s := range slices.Backward(e.slots) {
		link := s.stored
		if s.draft != nil && s.draft.changed {
			var err error
			link, err = s.draft.seal(stamp)
			if err != nil {
				return t, err
			}
			if s.stored != nil {
				e.storage.Forget(s.stored)
			}
			e.storage.PutBlob(link)
		}
		highest := none
		if i == 0 {
			highest = e.numbered - 1
		}
		if link != s.stored || next != s.storedNext || i == 0 && e.numbered != e.base.numbered {
			meta = appendMeta(meta[:0], link, next, highest)
			e.storage.PutMeta(link.Number, meta)
		}
		t.Links[i] = link
		next = link.Number
	}
	return t, nil
}

func (d *draft) seal(stamp int64) (*Link, error) {
	var data strings.Builder
	data.Grow(d.size)
	for _, it := range d.items {
		data.WriteString(string(it.entry))
	}
	blob, err := entry.DecodeBlob(data.String(), len(d.items))
	if err != nil {
		return nil, err
	}
	link := &Link{
		Number: d.number,
		Stamp:  stamp,
		Count:  int32(len(d.items)),
		Newest: d.items[0].position.Time,
		Oldest: d.items[len(d.items)-1].position.Clone(),
	}
	link.Attach(blob)
	return link, nil
}
