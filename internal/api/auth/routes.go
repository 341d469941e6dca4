package auth

import "github.com/tideline-feed/tideline/internal/records/kinds"

// A Rule says who may call a route.
type Rule struct {
	// Scope is what an API key needs.
	Scope Scope
	// Viewers says that a viewer's token may call it too.
	Viewers bool
	// Self names the path parameter that must be the viewer's own member. If it is empty, it is up to the handler to
	// limit what a viewer does.
	Self string
}

// Rules has a rule for each route, by the pattern under which the route is added to the mux.
type Rules map[string]Rule

func (rules Rules) set(rule Rule, routes ...string) {
	for _, route := range routes {
		rules[route] = rule
	}
}

const streamRoute = "GET /v1/stream"

// ownRules returns the rules of all routes but those of the pipelines, which bring theirs in [Config].
func ownRules() Rules {
	rules := make(Rules)
	rules.addFeeds()
	rules.addWrites()
	rules.addSchemaRegistry()
	rules.addOperations()
	return rules
}

func (rules Rules) addFeeds() {
	rules.set(Rule{Scope: ScopeRead, Viewers: true, Self: "viewer"}, "GET /v1/feeds/{viewer}")
	rules.set(Rule{Scope: ScopeRead, Viewers: true}, "POST /v1/feeds/query", "GET /v1/timelines/{entity}")

	rules.set(Rule{Scope: ScopeNode},
		"POST /internal/v1/relations",
		"POST /internal/v1/search",
		"POST /internal/v1/await")
}

func (rules Rules) addWrites() {
	for _, kind := range kinds.All() {
		rules.set(Rule{Scope: ScopeWrite, Viewers: kind.Describe().ViewersMayWrite}, kind.Route())
	}
	rules.set(Rule{Scope: ScopeWrite, Viewers: true, Self: "actor"}, "DELETE /v1/activities/{actor}/{id}")
	for _, relation := range []string{"follows", "mutes", "blocks"} {
		path := "/v1/" + relation + "/{follower}/{entity}"
		rules.set(Rule{Scope: ScopeWrite, Viewers: true, Self: "follower"}, "PUT "+path, "DELETE "+path)
	}
	rules.set(Rule{Scope: ScopeWrite}, "POST /v1/sync")
}

func (rules Rules) addSchemaRegistry() {
	rules.set(Rule{Scope: ScopeSchemas},
		"GET /schemas/ids/{id}",
		"GET /subjects",
		"POST /subjects/{subject}",
		"GET /subjects/{subject}/versions",
		"POST /subjects/{subject}/versions",
		"GET /subjects/{subject}/versions/{version}",
		"POST /compatibility/subjects/{subject}/versions/{version}",
		"GET /config",
		"GET /config/{subject}")
	rules.set(Rule{Scope: ScopeAdmin}, "PUT /config", "PUT /config/{subject}")
}

func (rules Rules) addOperations() {
	rules.set(Rule{Scope: ScopePublic},
		"GET /healthz",
		"GET /readyz",
		"GET /openapi.yaml",
		"GET /{$}",
		"GET /ui/{file}",
		"GET /demo")
	rules.set(Rule{Scope: ScopeMonitor},
		"GET /metrics",
		"GET /v1/status",
		"GET /internal/v1/lanes",
		"GET /internal/v1/pipeline",
		"POST /internal/v1/chart")
	rules.set(Rule{Scope: ScopeAdmin},
		"POST /v1/admin/nodes/{node}/{operation}",
		"GET /v1/admin/deadletters",
		"POST /v1/admin/deadletters/replay",
		"POST /v1/admin/feeds/query",
		"GET /debug/pprof/{profile}")

	scopeToRead := map[string]Scope{
		"/v1/models":      ScopeMonitor,
		"/v1/experiments": ScopeMonitor,
		"/v1/traces":      ScopeAdmin,
	}
	for path, scope := range scopeToRead {
		rules.set(Rule{Scope: scope}, "GET "+path, "GET "+path+"/{name}")
		rules.set(Rule{Scope: ScopeAdmin}, "PUT "+path+"/{name}", "DELETE "+path+"/{name}")
	}
}
