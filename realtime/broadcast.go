package realtime

import "github.com/tideline-feed/tideline/realtime/internal/transport"

// An encoder stands for one protocol, and all connections of that protocol point to the same one. So a comparison of
// two pointers tells whether two connections can share an encoded message.
type encoder struct {
	protocol transport.Protocol
}

func (e *encoder) encode(message transport.Message) *transport.Encoded {
	return &transport.Encoded{Bytes: e.protocol.Encode(message)}
}

// A broadcast is one message on its way to many connections. It is encoded once for each protocol that they use.
//
// The message's id is usually the order's own place and no copy. So a broadcast must not be used once the place has
// moved, or the lock has been released.
type broadcast struct {
	message transport.Message
	// first is apart from the others, so that a broadcast in one protocol needs no list.
	first  encodedFor
	others []encodedFor
}

type encodedFor struct {
	encoder *encoder
	encoded *transport.Encoded
}

// encodedBy returns the message in an encoder's protocol. It is called for each delivery, and is small enough to be
// inlined.
func (b *broadcast) encodedBy(e *encoder) *transport.Encoded {
	if e == b.first.encoder {
		return b.first.encoded
	}
	return b.findOrEncode(e)
}

func (b *broadcast) findOrEncode(e *encoder) *transport.Encoded {
	for _, other := range b.others {
		if other.encoder == e {
			return other.encoded
		}
	}
	added := encodedFor{encoder: e, encoded: e.encode(b.message)}
	if b.first.encoder == nil {
		b.first = added
	} else {
		b.others = append(b.others, added)
	}
	return added.encoded
}
