package auth

// A rule says who may call a route.
type rule struct {
	scope scope
	// viewers may call it too. If self is set, that path parameter must be their member; else the handler bounds them.
	viewers bool
	self    string
}

const streamRoute = "GET /v1/stream"

var rules = func() map[string]rule {
	all := make(map[string]rule)
	set := func(r rule, routes ...string) {
		for _, route := range routes {
			all[route] = r
		}
	}
	set(rule{scope: public}, "GET /healthz", "GET /readyz", "GET /openapi.yaml", "GET /{$}", "GET /ui/{file}", "GET /demo")

	set(rule{read, true, "viewer"}, "GET /v1/feeds/{viewer}")
	set(rule{read, true, ""}, "POST /v1/feeds/query", "GET /v1/timelines/{entity}", "GET /v1/presence",
		streamRoute, "PUT /v1/connections/{id}/topics/{topic}", "DELETE /v1/connections/{id}/topics/{topic}")

	set(rule{write, true, ""}, "POST /v1/activities", "POST /v1/follows", "POST /v1/heartbeats")
	set(rule{write, true, "actor"}, "DELETE /v1/activities/{actor}/{id}")
	set(rule{write, true, "member"}, "PUT /v1/presence/{member}/hidden", "DELETE /v1/presence/{member}/hidden")
	for _, relation := range []string{"follows", "mutes", "blocks"} {
		set(rule{write, true, "follower"}, "PUT /v1/"+relation+"/{follower}/{entity}", "DELETE /v1/"+relation+"/{follower}/{entity}")
	}
	set(rule{scope: write}, "POST /v1/features", "POST /v1/tracking", "POST /v1/sync")
	set(rule{publish, true, ""}, "POST /v1/topics/{topic}/events")

	set(rule{scope: schemas}, "GET /schemas/ids/{id}", "GET /subjects", "POST /subjects/{subject}",
		"GET /subjects/{subject}/versions", "POST /subjects/{subject}/versions", "GET /subjects/{subject}/versions/{version}",
		"POST /compatibility/subjects/{subject}/versions/{version}", "GET /config", "GET /config/{subject}")

	set(rule{scope: monitor}, "GET /metrics", "GET /v1/status", "GET /v1/latency", "GET /v1/latency/{flow}",
		"GET /internal/v1/pipeline", "POST /internal/v1/chart")
	for kind, reading := range map[string]scope{"models": monitor, "experiments": monitor, "flows": monitor, "traces": admin} {
		set(rule{scope: reading}, "GET /v1/"+kind, "GET /v1/"+kind+"/{name}")
		set(rule{scope: admin}, "PUT /v1/"+kind+"/{name}", "DELETE /v1/"+kind+"/{name}")
	}
	set(rule{scope: admin}, "POST /v1/admin/nodes/{node}/{operation}", "GET /v1/admin/deadletters", "POST /v1/admin/deadletters/replay",
		"PUT /config", "PUT /config/{subject}", "GET /debug/pprof/{profile}")
	set(rule{scope: admin}, "POST /v1/admin/feeds/query", "GET /v1/admin/hidden")

	set(rule{scope: peer}, "POST /internal/v1/peer-events")
	for _, call := range []string{"relations", "search", "await", "stream", "history", "presence"} {
		set(rule{scope: node}, "POST /internal/v1/"+call)
	}
	return all
}()
