package web

import (
	"net"
	"net/http"
	"time"
)

// NewPeerTransport returns what one node calls others with.
//
// It speaks HTTP/2, where abandoning a call doesn't cost the connection, and a
// node that has frozen doesn't collect a new one for every call.
func NewPeerTransport() *http.Transport {
	t := &http.Transport{
		DialContext:        (&net.Dialer{Timeout: 3 * time.Second}).DialContext,
		Protocols:          new(http.Protocols),
		HTTP2:              &http.HTTP2Config{SendPingTimeout: 5 * time.Second, PingTimeout: 5 * time.Second, WriteByteTimeout: 10 * time.Second},
		IdleConnTimeout:    time.Minute,
		DisableCompression: true,
	}
	t.Protocols.SetHTTP2(true)
	t.Protocols.SetUnencryptedHTTP2(true)
	return t
}
