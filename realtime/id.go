package realtime

import (
	"encoding/base64"
	"encoding/binary"
	"strings"
)

// An event's id is the frontend's place in every partition just after that
// event. All its connections get events in the same order, so they share the id,
// and any other frontend can tell from it what a client has missed:
//
//	base64url(the keyed topic's epoch | position (uvarint)…) [ "." the connection's token ]
//
// The token follows only once the connection has changed its topics.
type place struct {
	epoch     [3]byte
	positions []int64
}

func (p place) append(dst []byte) []byte {
	b := append(make([]byte, 0, 128), p.epoch[:]...)
	for _, position := range p.positions {
		b = binary.AppendUvarint(b, uint64(position))
	}
	return base64.RawURLEncoding.AppendEncode(dst, b)
}

// parse reads an id of the same topic as p.
func (p place) parse(id string) (_ place, token string, ok bool) {
	id, token, _ = strings.Cut(id, ".")
	b, err := base64.RawURLEncoding.DecodeString(id)
	if err != nil || !strings.HasPrefix(string(b), string(p.epoch[:])) || !validToken(token) {
		return place{}, "", false
	}
	parsed := place{epoch: p.epoch}
	for b = b[len(p.epoch):]; len(b) > 0; {
		position, n := binary.Uvarint(b)
		if n <= 0 || position > 1<<62 {
			return place{}, "", false
		}
		parsed.positions = append(parsed.positions, int64(position))
		b = b[n:]
	}
	return parsed, token, len(parsed.positions) == len(p.positions)
}

const tokenLength = 20

func validToken(token string) bool {
	return token == "" || len(token) == tokenLength && strings.Trim(token, "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567") == ""
}
