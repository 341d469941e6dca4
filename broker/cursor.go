package broker

import (
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"
	"slices"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A cursor is what a chain of pages carries from one to the next. In base64url:
//
//	format | model | experiment | arm | now | past ranked | seen | bookmarks | CRC-32 of all before
type cursor struct {
	// The choice holds for the whole chain, even if its experiment ends.
	choice
	// now is the time of the first page, so that scores don't decay under the reader.
	now        int64
	pastRanked bool
	// bookmarks cover each partition once, newest first. There is only one unless a page was partial.
	bookmarks []bookmark
}

// A bookmark is how far some partitions have been read in the order of time.
// It names a position, not an activity, so it holds when that is edited or deleted.
type bookmark struct {
	partitions entity.PartitionSet
	before     entry.Position
}

const (
	cursorFormat = 1
	maxBookmarks = 6
)

func newCursor() cursor { return cursor{bookmarks: []bookmark{{entity.Everywhere, entry.End}}} }

// advance moves all partitions but the missing ones down to a position.
func (c *cursor) advance(to entry.Position, missing entity.PartitionSet) {
	var marks []bookmark
	set := func(partitions entity.PartitionSet, before entry.Position) {
		if i := slices.IndexFunc(marks, func(m bookmark) bool { return m.before == before }); i >= 0 {
			marks[i].partitions = marks[i].partitions.With(partitions)
		} else if !partitions.Empty() {
			marks = append(marks, bookmark{partitions, before})
		}
	}
	for _, m := range c.bookmarks {
		set(m.partitions.Within(missing), m.before)
		set(m.partitions.Without(missing), slices.MinFunc([]entry.Position{m.before, to}, entry.Position.Compare))
	}
	slices.SortFunc(marks, func(a, b bookmark) int { return b.before.Compare(a.before) })
	for len(marks) > maxBookmarks { // To repeat an activity is better than to skip one.
		marks[0].partitions = marks[0].partitions.With(marks[1].partitions)
		marks = slices.Delete(marks, 1, 2)
	}
	c.bookmarks = marks
}

// passed reports whether a partition has been read down to a position.
func (c *cursor) passed(partition int32, p entry.Position) bool {
	return slices.ContainsFunc(c.bookmarks, func(m bookmark) bool { return m.partitions.Has(partition) && !p.Before(m.before) })
}

func (c *cursor) encode(seen query.Seen) []byte {
	b := avrobin.AppendLong(make([]byte, 0, 256), cursorFormat)
	b = avrobin.AppendString(avrobin.AppendString(avrobin.AppendString(b, c.model), c.experiment), c.arm)
	b = avrobin.AppendString(avrobin.AppendBool(avrobin.AppendLong(b, c.now), c.pastRanked), seen.Encode())
	return avrobin.AppendArray(b, c.bookmarks, func(b []byte, m bookmark) []byte {
		var partitions string
		if m.partitions != entity.Everywhere {
			partitions = m.partitions.String()
		}
		return avrobin.AppendString(avrobin.AppendLong(avrobin.AppendString(b, partitions), m.before.Time), m.before.Key)
	})
}

// appendSealed appends an encoded cursor as a client gets it.
func appendSealed(dst, encoded []byte) []byte {
	return base64.RawURLEncoding.AppendEncode(dst, binary.BigEndian.AppendUint32(encoded, crc32.ChecksumIEEE(encoded)))
}

var errCursor = validate.Refuse("cursor", "is not one that this server gave out; pass a page's next unchanged")

func decodeCursor(s string) (c cursor, _ query.Seen, _ error) {
	b, err := base64.RawURLEncoding.DecodeString(s)
	end := len(b) - crc32.Size
	if err != nil || end < 0 || crc32.ChecksumIEEE(b[:end]) != binary.BigEndian.Uint32(b[end:]) {
		return c, nil, errCursor
	}
	r := avrobin.NewReader(string(b[:end]))
	format := r.Long()
	c = cursor{choice: choice{r.Text(), r.Text(), r.Text()}, now: r.Long(), pastRanked: r.Bool()}
	seen, ok := query.DecodeSeen(r.Text())
	var covered entity.PartitionSet
	for left := int64(0); ok && r.More(&left); {
		m := bookmark{partitions: entity.Everywhere}
		if partitions := r.Text(); partitions != "" {
			ok = m.partitions.UnmarshalText([]byte(partitions)) == nil && !m.partitions.Empty()
		}
		m.before = entry.Position{Time: r.Long(), Key: entry.Key(r.Text())}
		ok = ok && len(c.bookmarks) < maxBookmarks && covered.Within(m.partitions).Empty()
		c.bookmarks = append(c.bookmarks, m)
		covered = covered.With(m.partitions)
	}
	if !ok || format != cursorFormat || r.End() != nil || covered != entity.Everywhere || len(seen) > maxSeen || c.model == "" {
		return c, nil, errCursor
	}
	return c, seen, nil
}
