package broker

import (
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"

	"github.com/tideline-feed/tideline/internal/input"
	"github.com/tideline-feed/tideline/internal/record"
	"github.com/tideline-feed/tideline/internal/wire"
)

// A cursor is where the next page starts. It names a position rather than an
// activity, so it holds when that activity is edited or deleted. In base64url:
//
//	format | time | key | CRC-32 of all before
type cursor struct {
	before record.Position
}

const cursorFormat = 1

func (c *cursor) append(dst []byte) []byte {
	b := wire.AppendLong(make([]byte, 0, 128), cursorFormat)
	b = wire.AppendString(wire.AppendLong(b, c.before.Time), c.before.Key)
	return base64.RawURLEncoding.AppendEncode(dst, binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b)))
}

var errCursor = input.Refuse("cursor", "is not one that this server gave out; pass a page's next unchanged")

func decodeCursor(s string) (*cursor, error) {
	b, err := base64.RawURLEncoding.DecodeString(s)
	end := len(b) - crc32.Size
	if err != nil || end < 0 || crc32.ChecksumIEEE(b[:end]) != binary.BigEndian.Uint32(b[end:]) {
		return nil, errCursor
	}
	r := wire.NewReader(string(b[:end]))
	format := r.Long()
	c := &cursor{before: record.Position{Time: r.Long(), Key: record.Key(r.Text())}}
	if format != cursorFormat || r.End() != nil {
		return nil, errCursor
	}
	return c, nil
}
