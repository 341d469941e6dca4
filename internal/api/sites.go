package api

import (
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// Sites says which pages may call a node from a browser, and under which names.
type Sites struct {
	// Origins are those that may call the node, besides its own. With "*" any may, but without cookies.
	Origins []string
	// Host, if not nil, must accept the name that a request was sent to. A node that takes no credentials needs this
	// against DNS rebinding: a site can point its own name at the node, and is then of the node's own origin.
	Host func(name string) bool
}

// IsLoopback reports whether a host, without its port, is this machine and no other.
func IsLoopback(host string) bool {
	return host == "localhost" || strings.HasSuffix(host, ".localhost") || net.ParseIP(host).IsLoopback()
}

// admit refuses a request from another site's page, and sets the CORS headers for one that is allowed.
func (s *Sites) admit(w http.ResponseWriter, r *http.Request) error {
	if err := s.checkHost(r); err != nil {
		return err
	}
	if len(s.Origins) > 0 {
		w.Header().Set("Vary", "Origin")
	}
	origin := r.Header.Get("Origin")
	switch {
	case !isFromAnotherSite(r, origin):
	case slices.Contains(s.Origins, origin):
		w.Header().Set("Access-Control-Allow-Origin", origin)
		w.Header().Set("Access-Control-Allow-Credentials", "true")
	case slices.Contains(s.Origins, "*"):
		w.Header().Set("Access-Control-Allow-Origin", "*")
	default:
		return NewProblem(http.StatusForbidden,
			"pages of %.100q may not call this node; add the origin to --allow-origins", origin)
	}
	return nil
}

func (s *Sites) checkHost(r *http.Request) error {
	if s.Host == nil {
		return nil
	}
	target := url.URL{Host: r.Host}
	name := strings.ToLower(target.Hostname())
	if !s.Host(name) {
		return NewProblem(http.StatusForbidden,
			"without auth, this node does not answer to the name %.100q; configure auth, or pass --allow-hosts", name)
	}
	return nil
}

// isFromAnotherSite reports whether a browser has sent the request for a page that this node did not serve.
func isFromAnotherSite(r *http.Request, origin string) bool {
	site := r.Header.Get("Sec-Fetch-Site")
	if site == "same-origin" {
		return false
	}
	if origin != "" {
		// A browser leaves Sec-Fetch-Site out on plain HTTP to another machine. Then only the origin can tell.
		_, originHost, _ := strings.Cut(origin, "://")
		return site != "" || originHost != r.Host
	}
	if site == "" || site == "none" {
		return false // It is no browser, or the user has typed the address.
	}
	followsLink := r.Header.Get("Sec-Fetch-Dest") == "document"
	return !followsLink
}

// preflight answers a browser that asks what a page may send, once its origin has been admitted.
func preflight(w http.ResponseWriter, methods string) {
	w.Header().Set("Access-Control-Allow-Methods", methods)
	w.Header().Set("Access-Control-Allow-Headers", "Authorization, Content-Type, Last-Event-ID")
	w.Header().Set("Access-Control-Max-Age", "7200")
	w.WriteHeader(http.StatusNoContent)
}
