// Package sse is the protocol of Server-sent events. No other part of the frontend knows their text.
//
// A stream looks like this. Every message ends with its id, so all that differs between connections, the token, comes
// after all that they share.
//
//	retry: 1200
//	event: connected
//	data: {"id":"node-1~ABCDEFGHIJKLMNOPQRST"}
//	id: AQIDgAg
//
//	data: {"topic":"video:red","data":{"likes":12}}
//	id: AQIDgRA
//
//	: keep-alive
//	id: AQIDgBg
package sse

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/realtime/internal/eventid"
	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

const (
	// endOfMessage ends the line of the id, and adds the empty line on which a client acts.
	endOfMessage = "\n\n"
	// overheadBytes is room for the field names and the id of a usual message.
	overheadBytes = 128
	// maxReservedBytes bounds the room that is made for a batch on the strength of its first message.
	maxReservedBytes = 1 << 20

	// A client waits from minRetryMillis to maxRetryMillis before it reconnects.
	minRetryMillis = 500
	maxRetryMillis = 2000
)

// Protocol is the [transport.Protocol] of Server-sent events.
type Protocol struct{}

// Encode returns a message up to where a connection's token would follow its id.
func (Protocol) Encode(message transport.Message) []byte {
	text := make([]byte, 0, len(message.Topic)+len(message.Data)+overheadBytes)
	switch message.Kind {
	case transport.Event:
		text = append(text, `data: {"topic":`...)
		text = entry.AppendQuoted(text, message.Topic)
		text = append(text, `,"data":`...)
		text = append(text, message.Data...)
		text = append(text, "}\n"...)
	case transport.Connected:
		text = appendRetry(text)
		text = fmt.Appendf(text, "event: connected\ndata: {\"id\":\"%s\"}\n", message.Connection)
	case transport.Reset:
		text = append(text, "event: reset\ndata: {}\n"...)
	case transport.KeepAlive:
		text = append(text, ": keep-alive\n"...)
	case transport.Changed:
		text = append(text, ": changed\n"...)
	}
	text = append(text, "id: "...)
	return message.ID.Append(text)
}

// appendRetry gives each client a delay of its own, so that those that lose a frontend together come back apart.
func appendRetry(dst []byte) []byte {
	return fmt.Appendf(dst, "retry: %d\n", minRetryMillis+rand.IntN(maxRetryMillis-minRetryMillis))
}

// AppendBatch ends each message with the token and an empty line.
func (Protocol) AppendBatch(dst []byte, batch []*transport.Encoded, token string) []byte {
	if len(batch) == 0 {
		return dst
	}
	// Most messages are about as long as the first.
	const slackBytes = 10
	expected := len(batch) * (len(batch[0].Bytes) + len(token) + slackBytes)
	dst = slices.Grow(dst, min(expected, maxReservedBytes))
	for _, message := range batch {
		dst = append(dst, message.Bytes...)
		dst = eventid.AppendToken(dst, token)
		dst = append(dst, endOfMessage...)
	}
	return dst
}

// Accept takes the socket of a plain HTTP/1 request from net/http, and leaves any other connection there.
func (Protocol) Accept(w http.ResponseWriter, r *http.Request, first *transport.Encoded) (transport.Conn, error) {
	setHeaders(w.Header())
	if r.ProtoMajor != 1 || r.TLS != nil {
		return transport.Conn{Response: transport.NewResponse(w, r)}, nil
	}
	socket, err := transport.Hijack(w)
	if err != nil {
		return transport.Conn{}, err
	}
	// The body ends with the connection, so it needs no chunks.
	w.Header().Set("Connection", "close")
	response := bytes.NewBufferString("HTTP/1.1 200 OK\r\n")
	_ = w.Header().Write(response) // A buffer can't fail.
	response.WriteString("\r\n")
	response.Write(first.Bytes)
	first.Bytes = response.Bytes()
	return transport.Conn{Socket: socket}, nil
}

// Refuse answers a temporary failure with the status 200, and a stream that has only the cause, as a comment. Any
// other status would make an EventSource give up for good.
func (Protocol) Refuse(w http.ResponseWriter, cause error, temporary bool) error {
	setHeaders(w.Header())
	if !temporary {
		return cause
	}
	oneLine := strings.Join(strings.Fields(cause.Error()), " ")
	text := appendRetry(nil)
	text = append(text, ": "+oneLine+endOfMessage...)
	_, _ = w.Write(text) // If the client has left, there is nobody to tell.
	return nil
}

func setHeaders(header http.Header) {
	header.Set("Content-Type", "text/event-stream")
	header.Set("Cache-Control", "no-store")
	header.Set("X-Accel-Buffering", "no") // Or nginx would hold events back.
}
