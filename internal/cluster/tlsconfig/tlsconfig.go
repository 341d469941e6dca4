// Package tlsconfig makes the TLS of listeners and clients from PEM files.
package tlsconfig

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"sync"
	"time"
)

// Files are one side's. Any may be empty, but a certificate needs its key.
type Files struct {
	// CA is trusted besides the system's authorities.
	CA   string
	Cert string
	Key  string
}

// TLS is what [Files] hold. Any goroutine may use it.
type TLS struct {
	files Files
	roots *x509.CertPool // Nil for the system's.

	// mu guards the certificate, and the time at which its file had been modified when it was read.
	mu          sync.Mutex
	certificate *tls.Certificate
	modified    time.Time
}

// Load reads the files.
func (f Files) Load() (*TLS, error) {
	t := &TLS{files: f}
	if (f.Cert == "") != (f.Key == "") {
		return nil, errors.New("a certificate and its key go together")
	}
	if f.Cert != "" {
		if _, err := t.own(); err != nil {
			return nil, err
		}
	}
	if f.CA == "" {
		return t, nil
	}
	roots, err := loadRoots(f.CA)
	if err != nil {
		return nil, err
	}
	t.roots = roots
	return t, nil
}

// loadRoots returns the system's authorities, if it has any, and those in a file.
func loadRoots(file string) (*x509.CertPool, error) {
	pem, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	found := roots.AppendCertsFromPEM(pem)
	if !found {
		return nil, fmt.Errorf("%s has no certificate in PEM", file)
	}
	return roots, nil
}

// own returns the certificate, which it reads again when its file changes, so that a renewal needs no restart. While
// the two files don't match, as in the middle of a renewal, the last good pair stays. So only the first call can fail.
func (t *TLS) own() (*tls.Certificate, error) {
	if t.files.Cert == "" {
		return new(tls.Certificate), nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	err := t.reloadIfModified()
	if t.certificate == nil {
		return nil, err
	}
	return t.certificate, nil
}

// reloadIfModified leaves the certificate as it is if it fails. The caller holds the lock.
func (t *TLS) reloadIfModified() error {
	info, err := os.Stat(t.files.Cert)
	if err != nil {
		return err
	}
	if info.ModTime().Equal(t.modified) {
		return nil
	}
	loaded, err := tls.LoadX509KeyPair(t.files.Cert, t.files.Key)
	if err != nil {
		return err
	}
	t.certificate = &loaded
	t.modified = info.ModTime()
	return nil
}

// Server returns the config of a listener, or nil if there is no certificate.
func (t *TLS) Server() *tls.Config {
	if t.files.Cert == "" {
		return nil
	}
	return &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return t.own() }}
}

// Client returns the config of a client, which shows its certificate if it has one and is asked.
func (t *TLS) Client() *tls.Config {
	return &tls.Config{
		RootCAs:              t.roots,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return t.own() },
	}
}

// Transport returns an HTTP transport that uses [TLS.Client].
func (t *TLS) Transport() *http.Transport {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.TLSClientConfig = t.Client()
	return transport
}

const dialTimeout = 10 * time.Second

// A Dial opens a connection.
type Dial = func(ctx context.Context, network, address string) (net.Conn, error)

// Dialer dials with [TLS.Client], and also trusts whoever has our own certificate, at any
// address. So a node reaches itself, and nodes that share a certificate reach each other.
func (t *TLS) Dialer(protocols ...string) Dial {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		host, _, err := net.SplitHostPort(address)
		if err != nil {
			return nil, err
		}
		config := t.Client()
		config.NextProtos = protocols
		config.InsecureSkipVerify = true // VerifyConnection takes the place of the usual check.
		config.VerifyConnection = func(state tls.ConnectionState) error {
			return t.verify(state.PeerCertificates, host)
		}
		dialer := tls.Dialer{NetDialer: &net.Dialer{Timeout: dialTimeout}, Config: config}
		return dialer.DialContext(ctx, network, address)
	}
}

func (t *TLS) verify(chain []*x509.Certificate, host string) error {
	if own, _ := t.own(); own.Leaf != nil && bytes.Equal(own.Leaf.Raw, chain[0].Raw) {
		return nil
	}
	options := x509.VerifyOptions{DNSName: host, Roots: t.roots, Intermediates: x509.NewCertPool()}
	for _, intermediate := range chain[1:] {
		options.Intermediates.AddCert(intermediate)
	}
	_, err := chain[0].Verify(options)
	return err
}
