// Package timeline stores one entity's activities of one verb as a linked list of blobs.
//
// A feed reads the newest few activities of hundreds of timelines. With a key for each activity, that would be a scan
// of the store for each timeline. With one value for a whole timeline, each new activity would rewrite all the old
// ones. So a timeline is cut into blobs of bounded size. A read mostly needs the newest blob alone, and a write mostly
// rewrites that blob alone.
//
// # The list
//
//	head → 2 → 3 → 1 → 0
//	newest          oldest
//
// These hold after every commit:
//
//   - The blobs, and the entries in each, run newest first by [entry.Position].
//   - No blob is empty. A timeline with no entries has no blobs, and nothing of it is stored.
//   - A blob that an editor has added to is within the size limit, unless it has a single entry.
//   - The first blob has the number [Head]. The others are numbered as they are made, so a number says nothing of
//     a blob's place. To number them in order is tempting, but a split would then rewrite all blobs on one side.
//
// Each blob has metadata, which is stored apart from its entries:
//
//	next | highest | stamp | count | newest time | newest time - oldest time | oldest key
//
// The key is an [entry.Key], and the rest are Avro longs. Next is the number of the following blob, or -2 in the last.
// Highest is the highest number that the timeline has given out. Only the head records it, and the others have -2.
//
// The metadata is small, and all of a timeline's is read at once, by [Assemble]. So nobody walks the list through the
// store. The blob for a position is found by binary search, and only that blob's entries are loaded.
//
// # Changing it
//
// An entry goes into the blob that its position belongs to. If that makes the blob too large:
//
//   - The head *rolls over*. As many of its oldest entries as fit move to a new blob behind it. Most entries arrive in
//     order, so this leaves full blobs behind, where halving would leave them half empty for good.
//   - Any other blob *splits* in half, and the newer half gets a new number.
//
// A blob that loses its last entry is unlinked. If it was the head, the next blob is stored again as the head. Small
// blobs are never merged.
//
// # Readers and the writer
//
// A [Timeline] never changes, so readers need no lock. Its one writer makes the next version with an [Editor]. The two
// versions share the [Link] of every blob whose entries are the same.
//
// The store, however, has only the latest entries under each number. A reader with an older timeline could load
// entries that don't belong to its metadata, and would miss or repeat some. So each commit gives the blobs that it
// writes a *stamp*, which is stored both in the metadata and with the entries. Whoever loads a blob compares the two.
package timeline

import (
	"errors"
	"fmt"
	"sort"
	"sync/atomic"

	"github.com/tideline-feed/tideline/indexer/internal/cache"
	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// A Number names a blob within its timeline. Numbers count from zero.
type Number int32

const (
	// Head is the newest blob.
	Head Number = -1
	// none follows the last blob.
	none Number = -2
)

func (n Number) String() string {
	if n == Head {
		return "head"
	}
	return fmt.Sprint(int32(n))
}

// A Link is one version of a blob: its metadata and, while they are cached, its entries.
//
// The metadata never changes once a timeline has the link. Any goroutine may attach or detach the entries.
type Link struct {
	cache.Mark
	blob atomic.Pointer[entry.Blob]

	// Newest is the time of the first entry, and Oldest is the position of the last.
	Newest int64
	Oldest entry.Position
	// Count is the number of entries.
	Count  int32
	Number Number
	// Stamp tells this version of the blob from any other that is stored under its number.
	Stamp int64
}

// Blob returns the entries, or nil if they have to be loaded.
func (l *Link) Blob() *entry.Blob { return l.blob.Load() }

// Attach gives the link its entries, and reports whether it had none.
func (l *Link) Attach(b *entry.Blob) bool { return l.blob.CompareAndSwap(nil, b) }

// Detach lets go of the entries.
func (l *Link) Detach() { l.blob.Store(nil) }

// A Timeline is a list of blobs. With no links it is empty.
type Timeline struct {
	Links []*Link
	Verb  string
	// nextNumber is the number that the next new blob gets.
	nextNumber Number
}

// Seek returns the index of the first blob that holds an entry older than p, or len(t.Links) if none does.
func (t *Timeline) Seek(p entry.Position) int {
	if len(t.Links) == 0 || t.Links[0].Oldest.Before(p) {
		return 0
	}
	return sort.Search(len(t.Links), func(i int) bool { return t.Links[i].Oldest.Before(p) })
}

func appendMeta(b []byte, link *Link, next, highest Number) []byte {
	b = avrobin.AppendLong(b, int64(next))
	b = avrobin.AppendLong(b, int64(highest))
	b = avrobin.AppendLong(b, link.Stamp)
	b = avrobin.AppendLong(b, int64(link.Count))
	b = avrobin.AppendLong(b, link.Newest)
	b = avrobin.AppendLong(b, link.Newest-link.Oldest.Time)
	return append(b, link.Oldest.Key...)
}

// readMeta reads what appendMeta wrote. The link lacks its number, which is in the metadata's key.
func readMeta(meta string) (link *Link, next, highest Number, _ error) {
	r := avrobin.NewReader(meta)
	next = Number(r.Long())
	highest = Number(r.Long())
	link = new(Link)
	link.Stamp = r.Long()
	link.Count = int32(r.Long())
	link.Newest = r.Long()
	link.Oldest.Time = link.Newest - r.Long()
	link.Oldest.Key = entry.ReadKey(&r)
	return link, next, highest, r.End()
}

// OldestTime returns the time of a blob's oldest entry, from its metadata.
// Metadata that is damaged is for [Assemble] to report.
func OldestTime(meta string) int64 {
	link, _, _, _ := readMeta(meta)
	return link.Oldest.Time
}

// ErrBroken reports metadata that doesn't form one list.
var ErrBroken = errors.New("the timeline's list of blobs is broken")

// Assemble follows the links in a timeline's metadata, which is given by blob number.
func Assemble(verb string, metas map[Number]string) (Timeline, error) {
	t := Timeline{Verb: verb, Links: make([]*Link, len(metas))}
	number := Head
	for i := range t.Links {
		link, next, highest, err := readMeta(metas[number])
		if err != nil {
			return t, fmt.Errorf("%w at blob %v", ErrBroken, number)
		}
		link.Number = number
		if number == Head {
			t.nextNumber = highest + 1
		}
		t.Links[i] = link
		number = next
	}
	if number != none {
		return t, fmt.Errorf("%w at blob %v", ErrBroken, number)
	}
	return t, nil
}
