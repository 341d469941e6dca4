package timeline

import (
	"slices"
	"strings"

	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// A draft is a blob that an editor has opened: its entries one by one, newest first.
type draft struct {
	number Number
	items  []item
	// size is the length of all the entries together.
	size int
	// changed says that the draft differs from what is stored.
	changed bool
}

// An item is an entry with its position, which is decoded only once.
type item struct {
	position entry.Position
	entry    entry.Entry
}

func itemOf(e entry.Entry) item { return item{position: e.Position(), entry: e} }

// newDraft returns the draft of a blob that is not stored yet.
func newDraft(number Number, items []item) *draft {
	d := &draft{number: number, items: items, changed: true}
	for _, it := range items {
		d.size += len(it.entry)
	}
	return d
}

// draftOf returns the draft of a stored blob.
func draftOf(number Number, blob *entry.Blob) *draft {
	const spareItems = 4 // A few inserts then need no new slice.
	count := len(blob.Rows())
	d := &draft{number: number, items: make([]item, count, count+spareItems), size: len(blob.Data())}
	for i := range d.items {
		d.items[i] = itemOf(blob.Entry(i))
	}
	return d
}

// search returns the index of the item at p, or the index at which to insert one.
func (d *draft) search(p entry.Position) (index int, found bool) {
	return slices.BinarySearchFunc(d.items, p, func(it item, p entry.Position) int { return p.Compare(it.position) })
}

// cutFor returns where to split the draft, so that the older part has as many entries as fit in some bytes. Each part
// gets at least one entry, so the draft must have two.
func (d *draft) cutFor(bytes int) int {
	cut := len(d.items) - 1
	bytes -= len(d.items[cut].entry)
	for cut > 1 && len(d.items[cut-1].entry) <= bytes {
		cut--
		bytes -= len(d.items[cut].entry)
	}
	return cut
}

// encode returns a new link, with the draft's entries attached.
func (d *draft) encode(stamp int64) (*Link, error) {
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
