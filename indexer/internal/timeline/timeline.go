// Package timeline stores one entity's activities of one verb as a linked list of blobs.
//
// Blobs, and the entries in each, run newest first, and no blob is empty. The
// first blob is the head; the others have numbers, which say nothing of their
// order. Each has metadata of its own, which names the next:
//
//	next | highest number in the timeline (in the head) | stamp | count | newest time | oldest time | oldest key
//
// A [Timeline] never changes, so readers need no lock. Its one writer makes
// the next version with an [Editor], and the two share the blobs they have in common.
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

// A Link is one version of a blob: its metadata and, while it is cached, its entries.
type Link struct {
	cache.Mark
	blob atomic.Pointer[entry.Blob]

	Newest int64
	Oldest entry.Position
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
	// numbered is how many numbers have been given out: the highest, plus one.
	numbered Number
}

// Seek returns the index of the first blob that holds an entry older than p.
func (t *Timeline) Seek(p entry.Position) int {
	if len(t.Links) == 0 || t.Links[0].Oldest.Before(p) {
		return 0
	}
	return sort.Search(len(t.Links), func(i int) bool { return t.Links[i].Oldest.Before(p) })
}

func appendMeta(b []byte, l *Link, next, highest Number) []byte {
	for _, v := range [...]int64{int64(next), int64(highest), l.Stamp, int64(l.Count), l.Newest, l.Newest - l.Oldest.Time} {
		b = avrobin.AppendLong(b, v)
	}
	return append(b, l.Oldest.Key...)
}

func readMeta(meta string) (l *Link, next, highest Number, _ error) {
	r := avrobin.NewReader(meta)
	next = Number(r.Long())
	highest = Number(r.Long())
	l = &Link{Stamp: r.Long(), Count: int32(r.Long()), Newest: r.Long()}
	l.Oldest = entry.Position{Time: l.Newest - r.Long(), Key: entry.ReadKey(&r)}
	return l, next, highest, r.End()
}

// OldestTime returns the time of a blob's oldest entry, from its metadata.
// Metadata that is damaged is for [Assemble] to report.
func OldestTime(meta string) int64 {
	l, _, _, _ := readMeta(meta)
	return l.Oldest.Time
}

// ErrBroken reports metadata that doesn't form one list.
var ErrBroken = errors.New("the timeline's list of blobs is broken")

// Assemble follows the links in a timeline's metadata, which is given by blob number.
func Assemble(verb string, metas map[Number]string) (Timeline, error) {
	t := Timeline{Verb: verb, Links: make([]*Link, len(metas))}
	number := Head
	for i := range t.Links {
		l, next, highest, err := readMeta(metas[number])
		if err != nil {
			return t, fmt.Errorf("%w at blob %v", ErrBroken, number)
		}
		l.Number = number
		if number == Head {
			t.numbered = highest + 1
		}
		t.Links[i] = l
		number = next
	}
	if number != none {
		return t, fmt.Errorf("%w at blob %v", ErrBroken, number)
	}
	return t, nil
}
