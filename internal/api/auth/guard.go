package auth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/health/trouble"
)

// Config says which credentials a node takes.
type Config struct {
	// Keys each have the form read+write:KEY, or with a rate of its own read+write@200:KEY.
	Keys []string
	// KeyRate is how many requests each of the other keys may make in a second, or 0 for any number.
	KeyRate int
	// ClusterKey is what the nodes of one cluster call each other with.
	ClusterKey string
	// Tokens are signed with the Secret, or with a key from the URL JWKS, which Transport fetches.
	Secret, JWKS     string
	Transport        http.RoundTripper
	Issuer, Audience string
	// ViewerRate is how many requests one viewer may make in a second.
	ViewerRate int
	// Rules are those of the pipelines' routes.
	Rules    Rules
	Now      func() time.Time
	Log      *slog.Logger
	Troubles *trouble.Board
}

// On reports whether callers need a credential.
func (c *Config) On() bool { return len(c.Keys) > 0 || cmp.Or(c.ClusterKey, c.Secret, c.JWKS) != "" }

// A Guard holds each route to its rule.
type Guard struct {
	on     bool
	rules  Rules
	keys   keys
	tokens *verifier
	limits *limits
}

// NewGuard returns a guard, which keeps the published keys fresh until the context ends.
func NewGuard(ctx context.Context, config *Config) (_ *Guard, err error) {
	g := &Guard{on: config.On(), rules: ownRules(), keys: make(keys), limits: newLimits(config.ViewerRate, config.Now)}
	maps.Copy(g.rules, config.Rules)
	for i, entry := range config.Keys {
		if err := g.keys.add(entry, config.KeyRate); err != nil {
			return nil, fmt.Errorf("--api-keys: entry %d: %w", i+1, err)
		}
	}
	if config.ClusterKey != "" {
		g.keys.addClusterKey(config.ClusterKey)
	}
	g.tokens, err = newVerifier(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("--jwks: %w", err)
	}
	return g, nil
}

// Protect returns a handler that only those whom the route's rule names can reach.
func (g *Guard) Protect(route string, handler api.Handler) api.Handler {
	rule, ok := g.rules[route]
	if !ok {
		panic("no rule says who may call " + route)
	}
	if !g.on || rule.Scope == ScopePublic {
		return handler
	}
	return func(w http.ResponseWriter, r *http.Request) error {
		credential := credentialOf(r, route == streamRoute)
		if key := g.keys.find(credential); key != nil {
			if err := key.admit(rule.Scope, g.limits.now()); err != nil {
				return err
			}
			return handler(w, onBehalf(r, key.has(ScopeNode)))
		}
		v, err := g.identify(w, r, credential)
		if errors.Is(err, errUndecided) {
			return postpone(w, route, err)
		}
		if err == nil {
			err = rule.admit(v, r)
		}
		if err != nil {
			return err
		}
		done, err := g.limits.enter(w, r, v.Member, route == streamRoute)
		if err != nil {
			return err
		}
		defer done()
		r.Header.Set(api.MemberHeader, url.QueryEscape(v.Member))
		return handler(w, as(v, r))
	}
}

func (g *Guard) identify(w http.ResponseWriter, r *http.Request, credential string) (*Viewer, error) {
	reason := "this route needs an API key or a token, as Authorization: Bearer …"
	if credential != "" {
		v, err := g.tokens.verify(r.Context(), credential)
		if err == nil || errors.Is(err, errUndecided) {
			return v, err
		}
		reason = "the credential is refused: " + err.Error()
	}
	w.Header().Set("WWW-Authenticate", "Bearer")
	return nil, api.NewProblem(http.StatusUnauthorized, "%s", reason)
}

// postpone gives an answer that the client tries again. An EventSource gives up for good on any status but 200, so
// a stream is opened and ended at once.
func postpone(w http.ResponseWriter, route string, reason error) error {
	if route != streamRoute {
		return api.NewProblem(http.StatusServiceUnavailable, "%v", reason)
	}
	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("Cache-Control", "no-store")
	milliseconds := 1000 + rand.IntN(2000)                             // Clients that are turned away together come back apart.
	_, _ = fmt.Fprintf(w, "retry: %d\n: %v\n\n", milliseconds, reason) // The client has left, if this fails.
	return nil
}

func (r Rule) admit(v *Viewer, request *http.Request) error {
	switch {
	case !r.Viewers:
		return Forbid("", "this route is not for viewers; it needs a key with the scope %s", r.Scope)
	case r.Self != "":
		return v.CheckSelf(r.Self, request.PathValue(r.Self))
	}
	return nil
}

func as(v *Viewer, r *http.Request) *http.Request {
	return r.WithContext(context.WithValue(r.Context(), viewerKey{}, v))
}

// onBehalf makes a request that another node has passed on for a viewer theirs again, with no grants.
func onBehalf(r *http.Request, fromNode bool) *http.Request {
	if member, _ := url.QueryUnescape(r.Header.Get(api.MemberHeader)); fromNode && member != "" {
		return as(&Viewer{Member: member}, r)
	}
	r.Header.Del(api.MemberHeader)
	return r
}

// The places for a token on a stream, whose EventSource can't set a header.
// No other route takes a cookie, so no other site can make a browser write.
const (
	tokenParameter = "token"
	tokenCookie    = "tideline_token"
)

func credentialOf(r *http.Request, stream bool) string {
	if _, password, ok := r.BasicAuth(); ok {
		return password
	}
	if scheme, credential, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(credential)
	}
	if !stream {
		return ""
	}
	token := r.URL.Query().Get(tokenParameter)
	if cookie, err := r.Cookie(tokenCookie); err == nil && token == "" {
		token = cookie.Value
	}
	return token
}
