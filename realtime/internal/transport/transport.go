// Package transport is the boundary between a stream's logic and the bytes that reach its client.
//
// The logic speaks in [Message] values. A [Protocol] decides what they look like on the wire, and how a request becomes
// a connection. The two kinds of connection, [Socket] and [Response], only carry bytes, so any protocol can use them.
package transport

import (
	"net/http"

	"github.com/tideline-feed/tideline/realtime/internal/eventid"
)

// A Protocol is one way to stream messages to clients. Its methods may be called at the same time.
//
// Encoding has two steps, because an event can have 100,000 recipients. Encode does all that they have in common, once.
// AppendBatch runs for each of them, and should do little more than copy.
type Protocol interface {
	// Encode returns the part of a message that is the same for all recipients. It is called under the frontend's
	// lock, so it must not wait. It must not retain the message's id, which changes afterwards.
	Encode(message Message) []byte
	// AppendBatch appends messages as they are written to one connection. Unless the token is empty, each message's
	// id must end with it, as by [eventid.AppendToken].
	AppendBatch(dst []byte, batch []*Encoded, token string) []byte

	// Accept turns a request into a connection. The first message to be written there is no other connection's, so
	// Accept may put a handshake in front of its bytes.
	Accept(w http.ResponseWriter, r *http.Request, first *Encoded) (Conn, error)
	// Refuse answers a request that gets no stream. If the cause is temporary, the client should be made to try
	// again. An error that Refuse returns is sent as a problem document.
	Refuse(w http.ResponseWriter, cause error, temporary bool) error
}

// A Kind says what a message means.
type Kind uint8

const (
	// Event is something that was published on a topic.
	Event Kind = iota
	// Connected is a stream's first message. Its subscriptions are live.
	Connected
	// Reset says that events have been missed for good.
	Reset
	// KeepAlive shows that a quiet stream is open, and gives its client a recent id.
	KeepAlive
	// Changed follows a change of the stream's topics, and gives its client an id with the connection's token.
	Changed
)

// A Message is what a stream tells its client.
type Message struct {
	Kind Kind
	// ID is where a client that has got this far resumes.
	ID eventid.Place
	// Topic and Data are those of an [Event]. Data is JSON on one line.
	Topic string
	Data  string
	// Connection is the id by which a [Connected] client can change its topics.
	Connection string
}

// An Encoded message has been through [Protocol.Encode]. Connections share it, so it never changes once it is queued.
type Encoded struct {
	Bytes []byte
	// Unless Key is zero, the write of this message is tracked under this flow and key.
	Flow string
	Key  uint64
}

// A Conn carries bytes to one client. Exactly one of its fields is set.
type Conn struct {
	// Socket has been taken from net/http. The request's handler returns, and any goroutine can write. It is no
	// pointer, since following one would be a cache miss for each write.
	Socket Socket
	// Response is still net/http's. The request's handler has to stay, and does the writing.
	Response *Response
}

// IsSocket reports which of the fields is set.
func (c *Conn) IsSocket() bool { return c.Response == nil }

// Close ends the connection, and any write that is waiting. It may have to wait for that write to return.
func (c *Conn) Close() {
	if c.IsSocket() {
		c.Socket.close()
		return
	}
	c.Response.close()
}
