package api

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"time"

	"github.com/tideline-feed/tideline/internal/cluster/tlsconfig"
)

// NewPeerClient returns what one node calls others with. It presents the key, unless that is empty.
// A nil dial uses the operating system's network.
//
// It speaks HTTP/2, where abandoning a call doesn't cost the connection, and a
// node that has frozen doesn't collect a new one for every call.
func NewPeerClient(dial, dialTLS tlsconfig.Dial, key string) *http.Client {
	if dial == nil {
		dial = (&net.Dialer{Timeout: 3 * time.Second}).DialContext
	}
	transport := &http.Transport{
		DialContext:    dial,
		DialTLSContext: dialTLS,
		Protocols:      new(http.Protocols),
		HTTP2: &http.HTTP2Config{
			SendPingTimeout:  5 * time.Second,
			PingTimeout:      5 * time.Second,
			WriteByteTimeout: 10 * time.Second,
		},
		IdleConnTimeout:    time.Minute,
		DisableCompression: true,
	}
	transport.Protocols.SetHTTP2(true)
	transport.Protocols.SetUnencryptedHTTP2(true)
	return &http.Client{
		Transport: bearerTransport{next: transport, key: key},
		// A redirect would take the key wherever it points.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// A bearerTransport presents a key with every request.
type bearerTransport struct {
	next *http.Transport
	key  string
}

func (t bearerTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	if t.key != "" {
		r = r.Clone(r.Context())
		r.Header.Set("Authorization", "Bearer "+t.key)
	}
	return t.next.RoundTrip(r)
}

// CloseIdleConnections is what [http.Client.CloseIdleConnections] looks for.
func (t bearerTransport) CloseIdleConnections() { t.next.CloseIdleConnections() }

// maxProblemBytes is how much of another node's problem document is read.
const maxProblemBytes = 64 << 10

// Call posts to another node. If that answers 200, read gets the body, unless read is nil. Any other status is
// returned as a [*Problem].
func Call(ctx context.Context, client *http.Client, url string, body io.Reader, read func(io.Reader) error) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, body)
	if err != nil {
		return err
	}
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		problem := NewProblem(response.StatusCode, "%s answered %s", request.URL.Host, response.Status)
		// Without a document, the status will do.
		_ = json.NewDecoder(io.LimitReader(response.Body, maxProblemBytes)).Decode(problem)
		return problem
	}
	if read == nil {
		return nil
	}
	return read(response.Body)
}

// CallJSON is [Call] with a request that [ReadJSON] reads.
func CallJSON(ctx context.Context, client *http.Client, url string, request any, read func(io.Reader) error) error {
	body, err := json.Marshal(request)
	if err != nil {
		return err
	}
	return Call(ctx, client, url, bytes.NewReader(body), read)
}

// ReadJSON decodes the body of another node's request.
func ReadJSON(w http.ResponseWriter, r *http.Request, into any) error {
	body, err := ReadBody(w, r)
	if err != nil {
		return err
	}
	if err := json.Unmarshal(body, into); err != nil {
		return NewProblem(http.StatusBadRequest, "the body is not what this route takes")
	}
	return nil
}

// forwardedHeader marks a request that has been forwarded once, so that it is not forwarded again. It could otherwise
// go round for ever, when a node has taken the address of one that died.
const forwardedHeader = "Tideline-Forwarded"

// MemberHeader names the viewer for whom a request is forwarded.
const MemberHeader = "Tideline-Member"

// Forward has the node at a URL answer a request. Of the caller's headers it passes on only [MemberHeader], so the
// other node sees the cluster key and not the caller's credential.
func Forward(w http.ResponseWriter, r *http.Request, client *http.Client, node string) error {
	target, err := url.Parse(node)
	if err != nil || r.Header.Get(forwardedHeader) != "" {
		return NewProblem(http.StatusNotFound, "the node that this request is for is gone")
	}
	proxy := httputil.ReverseProxy{
		Transport: client.Transport,
		Rewrite: func(p *httputil.ProxyRequest) {
			p.SetURL(target)
			p.Out.Header = http.Header{forwardedHeader: {"1"}, MemberHeader: r.Header[MemberHeader]}
		},
		ErrorHandler: func(_ http.ResponseWriter, _ *http.Request, cause error) {
			err = NewProblem(http.StatusBadGateway, "the node at %s does not answer: %v", node, cause)
		},
	}
	proxy.ServeHTTP(w, r)
	return err
}
