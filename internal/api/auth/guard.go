package auth

import (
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
	// Tokens are signed with the Secret, or with one of the keys at the URL JWKS, which Transport fetches.
	Secret    string
	JWKS      string
	Transport http.RoundTripper
	// Issuer and Audience, if set, are what a token's iss and aud must say.
	Issuer   string
	Audience string
	// ViewerRate is how many requests one viewer may make in a second.
	ViewerRate int
	// Rules are those of the pipelines' routes.
	Rules    Rules
	Now      func() time.Time
	Log      *slog.Logger
	Troubles *trouble.Board
}

// On reports whether callers need a credential.
func (c *Config) On() bool {
	return len(c.Keys) > 0 || c.ClusterKey != "" || c.Secret != "" || c.JWKS != ""
}

// A Guard enforces the rule of each route. A node has one, which all requests share. Its rules and keys never change,
// and its other parts do their own locking.
type Guard struct {
	on      bool
	rules   Rules
	keys    keys
	tokens  *verifier
	viewers *viewerLimits
	now     func() time.Time
}

// NewGuard returns a guard, which refreshes the issuer's published keys until the context ends.
func NewGuard(ctx context.Context, config *Config) (*Guard, error) {
	g := &Guard{
		on:      config.On(),
		rules:   ownRules(),
		keys:    make(keys),
		viewers: newViewerLimits(config.ViewerRate, config.Now),
		now:     config.Now,
	}
	maps.Copy(g.rules, config.Rules)
	for i, entry := range config.Keys {
		if err := g.keys.add(entry, config.KeyRate); err != nil {
			return nil, fmt.Errorf("--api-keys: entry %d: %w", i+1, err)
		}
	}
	if config.ClusterKey != "" {
		g.keys.addClusterKey(config.ClusterKey)
	}
	tokens, err := newVerifier(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("--jwks: %w", err)
	}
	g.tokens = tokens
	return g, nil
}

// Protect returns a handler that only those whom the route's rule names can reach. It panics if the route has no rule,
// even with auth off, so that every test finds a rule that was forgotten.
func (g *Guard) Protect(route string, handler api.Handler) api.Handler {
	rule, ok := g.rules[route]
	if !ok {
		panic("no rule says who may call " + route)
	}
	if !g.on || rule.Scope == ScopePublic {
		return handler
	}
	protected := &protectedRoute{guard: g, rule: rule, isStream: route == streamRoute, handler: handler}
	return protected.serve
}

// A protectedRoute is a route that needs a credential.
type protectedRoute struct {
	guard    *Guard
	rule     Rule
	isStream bool
	handler  api.Handler
}

// serve takes any credential that is not an API key for a viewer's token.
func (p *protectedRoute) serve(w http.ResponseWriter, r *http.Request) error {
	credential := credentialOf(r, p.isStream)
	if key := p.guard.keys.find(credential); key != nil {
		return p.serveKey(w, r, key)
	}
	return p.serveToken(w, r, credential)
}

func (p *protectedRoute) serveKey(w http.ResponseWriter, r *http.Request, key *apiKey) error {
	if err := key.admit(p.rule.Scope, p.guard.now()); err != nil {
		return err
	}
	// A request that another node has forwarded for a viewer becomes that viewer's again, with no grants.
	member, _ := url.QueryUnescape(r.Header.Get(api.MemberHeader))
	if member != "" && key.has(ScopeNode) {
		return p.handler(w, withViewer(r, &Viewer{Member: member}))
	}
	// Nobody else may name a member, or forwarding the request would vouch for that name.
	r.Header.Del(api.MemberHeader)
	return p.handler(w, r)
}

func (p *protectedRoute) serveToken(w http.ResponseWriter, r *http.Request, token string) error {
	if token == "" {
		return unauthorized(w, "this route needs an API key or a token, as Authorization: Bearer …")
	}
	viewer, err := p.guard.tokens.verify(r.Context(), token)
	if errors.Is(err, errUndecided) {
		return p.postpone(w, err)
	}
	if err != nil {
		return unauthorized(w, "the credential is refused: "+err.Error())
	}
	if err := p.rule.admit(viewer, r); err != nil {
		return err
	}
	done, err := p.guard.viewers.enter(w, r, viewer.Member, p.isStream)
	if err != nil {
		return err
	}
	defer done()
	r.Header.Set(api.MemberHeader, url.QueryEscape(viewer.Member)) // In case the handler forwards the request.
	return p.handler(w, withViewer(r, viewer))
}

func unauthorized(w http.ResponseWriter, reason string) error {
	w.Header().Set("WWW-Authenticate", "Bearer")
	return api.NewProblem(http.StatusUnauthorized, "%s", reason)
}

// postpone gives an answer that makes the client try again. An EventSource gives up for good on any status but 200, so
// a stream is opened and ended at once.
func (p *protectedRoute) postpone(w http.ResponseWriter, reason error) error {
	if !p.isStream {
		return api.NewProblem(http.StatusServiceUnavailable, "%v", reason)
	}
	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("Cache-Control", "no-store")
	// Clients that are turned away together must not come back together.
	milliseconds := 1000 + rand.IntN(2000)
	_, _ = fmt.Fprintf(w, "retry: %d\n: %v\n\n", milliseconds, reason) // The client has left, if this fails.
	return nil
}

// admit refuses a viewer whom the rule does not let in.
func (r Rule) admit(viewer *Viewer, request *http.Request) error {
	if !r.Viewers {
		return Forbid("", "this route is not for viewers; it needs a key with the scope %s", r.Scope)
	}
	if r.Self == "" {
		return nil
	}
	return viewer.CheckSelf(r.Self, request.PathValue(r.Self))
}

func withViewer(r *http.Request, viewer *Viewer) *http.Request {
	return r.WithContext(context.WithValue(r.Context(), viewerKey{}, viewer))
}

// The places for a token on a stream, whose EventSource can't set a header.
// No other route takes a cookie, so no other site can make a browser write.
const (
	tokenParameter = "token"
	tokenCookie    = "tideline_token"
)

// credentialOf returns the key or the token that a request presents, or "" if it has none.
func credentialOf(r *http.Request, isStream bool) string {
	if _, password, ok := r.BasicAuth(); ok {
		return password
	}
	scheme, credential, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(credential)
	}
	if !isStream {
		return ""
	}
	if token := r.URL.Query().Get(tokenParameter); token != "" {
		return token
	}
	if cookie, err := r.Cookie(tokenCookie); err == nil {
		return cookie.Value
	}
	return ""
}
