package server

import (
	"context"
	"crypto/rand"
	"maps"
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
	origins        []string
	hosts          []string
	insecure       bool
	requestTimeout time.Duration
}

// AddTokenFlags adds the flags on which a node and whoever signs its viewers' tokens must agree.
func AddTokenFlags(flags *pflag.FlagSet, config *auth.Config) {
	flags.StringVar(&config.Secret, "jwt-secret", "", "`secret` that viewers' tokens are signed with")
	flags.StringVar(&config.Issuer, "jwt-issuer", "", "the `iss` of viewers' tokens")
	flags.StringVar(&config.Audience, "jwt-audience", "", "the `aud` of viewers' tokens")
}

func (s *securitySettings) addFlags(flags *pflag.FlagSet) {
	flags.StringSliceVar(&s.auth.Keys, "api-keys", nil, "`SCOPE+SCOPE:KEY,…` for back ends and operators")
	flags.IntVar(&s.auth.KeyRate, "api-key-rate", 0,
		"requests that one API key may make in a second, unless it has a rate as in read@200:KEY (default: any number)")
	flags.StringVar(&s.auth.ClusterKey, "cluster-key", "", "`key` that this cluster's nodes call each other with")
	flags.StringVar(&s.peerKey, "peer-key", "", "API `key`, with the scope peer, that --peers take")
	AddTokenFlags(flags, &s.auth)
	flags.StringVar(&s.auth.JWKS, "jwks", "", "`URL` of the public keys that viewers' tokens are signed with")
	flags.IntVar(&s.auth.ViewerRate, "viewer-rate", 100, "requests that one viewer may make in a second")
	flags.StringVar(&s.tlsFiles.Cert, "tls-cert", "", "PEM `file` of the certificate for every listener")
	flags.StringVar(&s.tlsFiles.Key, "tls-key", "", "PEM `file` of its key")
	flags.StringVar(&s.tlsFiles.CA, "tls-ca", "",
		"PEM `file` of an authority to trust for other nodes, peers and --jwks")
	flags.StringSliceVar(&s.origins, "allow-origins", nil,
		"`ORIGIN,…` whose pages may call this node, such as https://app.example.com")
	flags.StringSliceVar(&s.hosts, "allow-hosts", nil, "further `NAME,…` that a node without auth answers to")
	flags.BoolVar(&s.insecure, "insecure", false, "listen beyond loopback without auth")
	flags.DurationVar(&s.requestTimeout, "request-timeout", time.Minute,
		"how long a request may take to arrive, and its answer to be read")
}

func beyondLoopback(address string) bool {
	host, _, err := net.SplitHostPort(address)
	return err == nil && !api.IsLoopback(host) // To listen on what is no address gives a better error.
}

func isOrigin(text string) bool {
	if text == "*" {
		return true
	}
	parsed, err := url.Parse(text)
	return err == nil && parsed.Host != "" && text == strings.ToLower(parsed.Scheme+"://"+parsed.Host)
}

func (s *Settings) checkSecurity() error {
	credentials := &s.security.auth
	if credentials.On() && credentials.ClusterKey == "" && s.has(roleKafka) {
		credentials.ClusterKey = rand.Text() // It has only itself to call.
	}
	if !s.security.insecure {
		if err := s.checkExposure(); err != nil {
			return err
		}
	}
	switch {
	case credentials.On() && len(credentials.ClusterKey) < auth.MinKeyLength:
		return settingsError("with auth, give every node the same --cluster-key, of at least %d characters",
			auth.MinKeyLength)
	case credentials.Secret != "" && len(credentials.Secret) < auth.MinSecretLength:
		return settingsError("--jwt-secret must have at least %d characters", auth.MinSecretLength)
	case credentials.JWKS != "" && !areURLs(credentials.JWKS):
		return settingsError("--jwks must be a URL")
	case credentials.KeyRate < 0 || credentials.KeyRate > math.MaxInt32:
		return settingsError("--api-key-rate must be a number of requests a second, or 0 for no limit")
	case credentials.KeyRate > 0 && !credentials.On():
		return settingsError("--api-key-rate limits nothing on a node without auth; pass --api-keys too")
	case credentials.ViewerRate < 1 || s.security.requestTimeout <= 0:
		return settingsError("--viewer-rate and --request-timeout must be above 0")
	case slices.ContainsFunc(s.security.origins, func(origin string) bool { return !isOrigin(origin) }):
		return settingsError(
			"--allow-origins takes origins in lower case and with no path, such as https://app.example.com, or *")
	}
	return nil
}

// checkExposure refuses a listener that the network can reach with no credential.
func (s *Settings) checkExposure() error {
	if beyondLoopback(s.listen) && !s.HasAuth() {
		return settingsError("--listen %s is open to the network; configure auth with --api-keys, or pass --insecure",
			s.listen)
	}
	if beyondLoopback(s.kafkaListen) && s.has(roleKafka) && s.kafka.Cluster.Login.User == "" {
		return settingsError(
			"--kafka-listen %s is open to the network; set --kafka-user and --kafka-password, or pass --insecure",
			s.kafkaListen)
	}
	return nil
}

// knowsHost accepts the names that no other site can point at this node.
func (s *Settings) knowsHost(name string) bool {
	if api.IsLoopback(name) || slices.Contains(s.security.hosts, name) || slices.Contains(s.security.hosts, "*") {
		return true
	}
	if advertised, err := url.Parse(s.advertise); err == nil && name == advertised.Hostname() {
		return true
	}
	isPublicName := net.ParseIP(name) == nil && strings.Contains(name, ".")
	return s.security.insecure && !isPublicName
}

// startSecurity makes the mux, and the client for other nodes.
func (n *node) startSecurity(ctx context.Context) (err error) {
	s := n.settings
	n.tls, err = s.security.tlsFiles.Load()
	if err != nil {
		return settingsError("--tls-cert, --tls-key or --tls-ca: %w", err)
	}
	guard, err := n.newGuard(ctx)
	if err != nil {
		return SettingsError{err}
	}
	sites := api.Sites{Origins: s.security.origins}
	if !s.HasAuth() {
		sites.Host = s.knowsHost
	} else if n.tls.Server() == nil && beyondLoopback(s.listen) {
		n.log.Warn(
			"credentials cross the network in the clear; pass --tls-cert, unless a proxy or a mesh in front does TLS")
	}
	n.mux = api.NewMux(sites, guard.Protect, n.log, n.metrics)
	n.peers = n.newPeerClient(s.security.auth.ClusterKey)
	return nil
}

func (n *node) newGuard(ctx context.Context) (*auth.Guard, error) {
	config := n.settings.security.auth
	config.Transport = n.tls.Transport()
	config.Now = time.Now
	config.Log = n.log
	config.Troubles = n.troubles
	config.Rules = make(auth.Rules)
	for _, p := range n.settings.pipelines {
		maps.Copy(config.Rules, p.routes)
	}
	refreshing, stop := context.WithCancel(context.WithoutCancel(ctx))
	n.onStop(stop)
	return auth.NewGuard(refreshing, &config)
}

func (n *node) newPeerClient(key string) *http.Client {
	client := api.NewPeerClient(n.host.Dial, n.tls.Dialer("h2"), key)
	n.onStop(client.CloseIdleConnections)
	return client
}
