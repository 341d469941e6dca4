// Package eventid is the format of the ids that a stream's messages carry.
//
// An id says how far a frontend had got in every partition of the dispatchers' keyed topic:
//
//	base64url(epoch (3 bytes) | position (uvarint)…) [ "." token ]
//
// The part before the dot is the same for all connections that get a message. The token is one connection's own, and
// follows only once that connection has changed its topics. Clients hold ids across upgrades, so the format is fixed.
package eventid

import (
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"encoding/binary"
	"slices"
	"strings"
)

const (
	tokenLength = 20
	// tokenAlphabet is that of [rand.Text].
	tokenAlphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"
	// maxPosition is beyond any real position, and leaves room to count on without an overflow.
	maxPosition = 1 << 62
)

// An Epoch is the start of the keyed topic's id. A topic that is created anew gives its positions out again, and the
// epoch tells those from the old ones.
type Epoch [3]byte

// A Place is a point in a frontend's order of events. The zero value is no place.
type Place struct {
	Epoch Epoch
	// Positions has, for each partition, the position before which all events have passed.
	Positions []int64
}

// IsZero reports whether p is no place.
func (p Place) IsZero() bool { return p.Positions == nil }

// Clone returns a copy that shares nothing with p.
func (p Place) Clone() Place { return Place{Epoch: p.Epoch, Positions: slices.Clone(p.Positions)} }

// Append appends the id of a place. No place has the id "lost", which [Parse] refuses.
func (p Place) Append(dst []byte) []byte {
	if p.IsZero() {
		return append(dst, "lost"...)
	}
	raw := make([]byte, 0, 128)
	raw = append(raw, p.Epoch[:]...)
	for _, position := range p.Positions {
		raw = binary.AppendUvarint(raw, uint64(position))
	}
	return base64.RawURLEncoding.AppendEncode(dst, raw)
}

// NewToken returns a name for a connection that can't be guessed.
func NewToken() string { return rand.Text()[:tokenLength] }

// AppendToken ends an id with a connection's token, unless that is empty.
func AppendToken(dst []byte, token string) []byte {
	if token == "" {
		return dst
	}
	dst = append(dst, '.')
	return append(dst, token...)
}

// Parse reads an id. It reports false unless the id is well formed, and is of a keyed topic with the given epoch and
// number of partitions. The token is empty if the id has none.
func Parse(id string, epoch Epoch, partitions int) (place Place, token string, ok bool) {
	encoded, token, _ := strings.Cut(id, ".")
	if token != "" && !isToken(token) {
		return Place{}, "", false
	}
	raw, err := base64.RawURLEncoding.DecodeString(encoded)
	if err != nil {
		return Place{}, "", false
	}
	raw, sameEpoch := bytes.CutPrefix(raw, epoch[:])
	if !sameEpoch {
		return Place{}, "", false
	}
	var positions []int64
	for len(raw) > 0 {
		position, size := binary.Uvarint(raw)
		if size <= 0 || position > maxPosition {
			return Place{}, "", false
		}
		positions = append(positions, int64(position))
		raw = raw[size:]
	}
	if len(positions) != partitions {
		return Place{}, "", false
	}
	return Place{Epoch: epoch, Positions: positions}, token, true
}

func isToken(text string) bool {
	return len(text) == tokenLength && strings.Trim(text, tokenAlphabet) == ""
}
