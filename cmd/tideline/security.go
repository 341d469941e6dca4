package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"math"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/cluster/tlsconfig"
)

// securitySettings are the flags that say who may reach a node.
type securitySettings struct {
	auth           auth.Config
	peerKey        string
	tlsFiles       tlsconfig.Files
	origins, hosts []string
	insecure       bool
	bodyTimeout    time.Duration
}

func addTokenFlags(flags *pflag.FlagSet, config *auth.Config) {
	flags.StringVar(&config.Secret, "jwt-secret", "", "`secret` that viewers' tokens are signed with")
	flags.StringVar(&config.Issuer, "jwt-issuer", "", "the `iss` of viewers' tokens")
	flags.StringVar(&config.Audience, "jwt-audience", "", "the `aud` of viewers' tokens")
}

func (s *securitySettings) addSecurityFlags(flags *pflag.FlagSet) {
	flags.StringSliceVar(&s.auth.Keys, "api-keys", nil, "`SCOPE+SCOPE:KEY,…` for back ends and operators")
	flags.IntVar(&s.auth.KeyRate, "api-key-rate", 0,
		"requests that one API key may make in a second, unless it has a rate as in read@200:KEY (default: any number)")
	flags.StringVar(&s.auth.ClusterKey, "cluster-key", "", "`key` that this cluster's nodes call each other with")
	flags.StringVar(&s.peerKey, "peer-key", "", "API `key`, with the scope peer, that --peers take")
	addTokenFlags(flags, &s.auth)
	flags.StringVar(&s.auth.JWKS, "jwks", "", "`URL` of the public keys that viewers' tokens are signed with")
	flags.IntVar(&s.auth.ViewerRate, "viewer-rate", 100, "requests that one viewer may make in a second")
	flags.StringVar(&s.tlsFiles.Cert, "tls-cert", "", "PEM `file` of the certificate for every listener")
	flags.StringVar(&s.tlsFiles.Key, "tls-key", "", "PEM `file` of its key")
	flags.StringVar(&s.tlsFiles.CA, "tls-ca", "", "PEM `file` of an authority to trust for other nodes, peers and --jwks")
	flags.StringSliceVar(&s.origins, "allow-origins", nil, "`ORIGIN,…` whose pages may call this node, such as https://app.example.com")
	flags.StringSliceVar(&s.hosts, "allow-hosts", nil, "further `NAME,…` that a node without auth answers to")
	flags.BoolVar(&s.insecure, "insecure", false, "listen beyond loopback without auth")
	flags.DurationVar(&s.bodyTimeout, "request-timeout", time.Minute, "how long a request may take to arrive, and its answer to be read")
}

func beyondLoopback(address string) bool {
	host, _, err := net.SplitHostPort(address)
	return err == nil && !api.IsLoopback(host) // To listen on what is no address gives a better error.
}

func isOrigin(s string) bool {
	u, err := url.Parse(s)
	return s == "*" || err == nil && u.Host != "" && s == strings.ToLower(u.Scheme+"://"+u.Host)
}

func (s *settings) checkSecurity() error {
	a := &s.auth
	if a.On() && a.ClusterKey == "" && s.has(roleKafka) {
		a.ClusterKey = rand.Text() // It has only itself to call.
	}
	switch {
	case beyondLoopback(s.listen) && !a.On() && !s.insecure:
		return usageError("--listen %s is open to the network; configure auth with --api-keys, or pass --insecure", s.listen)
	case beyondLoopback(s.kafkaListen) && s.has(roleKafka) && s.kafka.Login.User == "" && !s.insecure:
		return usageError("--kafka-listen %s is open to the network; set --kafka-user and --kafka-password, or pass --insecure", s.kafkaListen)
	case a.On() && len(a.ClusterKey) < auth.MinKeyLength:
		return usageError("with auth, give every node the same --cluster-key, of at least %d characters", auth.MinKeyLength)
	case a.Secret != "" && len(a.Secret) < auth.MinSecretLength:
		return usageError("--jwt-secret must have at least %d characters", auth.MinSecretLength)
	case a.JWKS != "" && !isURL(a.JWKS):
		return usageError("--jwks must be a URL")
	case a.KeyRate < 0 || a.KeyRate > math.MaxInt32:
		return usageError("--api-key-rate must be a number of requests a second, or 0 for no limit")
	case a.KeyRate > 0 && !a.On():
		return usageError("--api-key-rate limits nothing on a node without auth; pass --api-keys too")
	case a.ViewerRate < 1 || s.bodyTimeout <= 0:
		return usageError("--viewer-rate and --request-timeout must be above 0")
	case slices.ContainsFunc(s.origins, func(origin string) bool { return !isOrigin(origin) }):
		return usageError("--allow-origins takes origins in lower case and with no path, such as https://app.example.com, or *")
	}
	return nil
}

// knowsHost accepts the names that no other site can point at this node.
func (s *settings) knowsHost(name string) bool {
	advertised, _ := url.Parse(s.advertise)
	return api.IsLoopback(name) || slices.Contains(s.hosts, name) || slices.Contains(s.hosts, "*") ||
		advertised != nil && name == advertised.Hostname() || s.insecure && (net.ParseIP(name) != nil || !strings.Contains(name, "."))
}

// startSecurity makes the mux, and the client for other nodes.
func (p *process) startSecurity(ctx context.Context) (err error) {
	p.tls, err = p.tlsFiles.Load()
	if err != nil {
		return usageError("--tls-cert, --tls-key or --tls-ca: %w", err)
	}
	refreshing, stop := context.WithCancel(context.WithoutCancel(ctx))
	p.onStop(stop)
	p.auth.Transport = transportWith(p.tls)
	p.auth.Now = time.Now
	p.auth.Log = p.log
	p.auth.Troubles = p.troubles
	guard, err := auth.NewGuard(refreshing, &p.auth)
	if err != nil {
		return usageError("%w", err)
	}
	sites := api.Sites{Origins: p.origins}
	if !p.auth.On() {
		sites.Host = p.knowsHost
	} else if p.tls.Server() == nil && beyondLoopback(p.listen) {
		p.log.Warn("credentials cross the network in the clear; pass --tls-cert, unless a proxy or a mesh in front does TLS")
	}
	p.mux, p.peers = api.NewMux(sites, guard.Protect, p.log, p.metrics), p.peerClient(p.auth.ClusterKey)
	return nil
}

func (p *process) peerClient(key string) *http.Client {
	c := api.NewPeerClient(p.tls.Dialer("h2"), key)
	p.onStop(c.CloseIdleConnections)
	return c
}

func transportWith(t *tlsconfig.TLS) *http.Transport {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.TLSClientConfig = t.Client()
	return transport
}

// urlOf returns the URL of this node at an address.
func (p *process) urlOf(address string) string {
	if p.tls.Server() != nil {
		return fmt.Sprint("https://", address)
	}
	return fmt.Sprint("http://", address)
}
