package readiness

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
)

// A node is a broker and a frontend, with a clock and a Kafka that the test moves.
type node struct {
	*Checks
	t   *testing.T
	mux *api.Mux

	now                      time.Time
	beats                    int64
	kafkaAway, stuck, cutOff bool
}

func newNode(t *testing.T) *node {
	n := &node{t: t, now: time.Unix(1.8e9, 0)}
	log := slog.New(slog.DiscardHandler)
	n.Checks = New(Config{
		Roles:       []string{"broker", "frontend", "partitioner"},
		AllRoles:    []string{"broker", "frontend", "partitioner", "indexer"},
		ServesFeeds: true,
		Beats:       func() int64 { return n.beats },
		CutOff:      func(context.Context) bool { return n.cutOff },
		Now:         func() time.Time { return n.now },
		Log:         log,
	})
	n.Add("broker", func() error { return nil })
	n.Add("frontend", func() error {
		if n.stuck {
			return errors.New("delivery is stuck")
		}
		return nil
	})
	unprotected := func(_ string, h api.Handler) api.Handler { return h }
	n.mux = api.NewMux(api.Sites{}, unprotected, log, prometheus.NewRegistry())
	n.Register(n.mux)
	n.pass(10)
	return n
}

func (n *node) pass(seconds int) {
	for range seconds {
		n.now = n.now.Add(time.Second)
		if !n.kafkaAway {
			n.beats++
		}
		n.observe(n.t.Context())
	}
}

func (n *node) expect(query string, status int, phrase string) {
	n.t.Helper()
	w := httptest.NewRecorder()
	n.mux.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/readyz"+query, nil))
	if w.Code != status || !strings.Contains(w.Body.String(), phrase) {
		n.t.Errorf("/readyz%s: got %d %s, want %d and %q", query, w.Code, w.Body, status, phrase)
	}
}

// loseKafka takes Kafka away for a minute, which stops delivery.
func (n *node) loseKafka() {
	n.kafkaAway = true
	n.stuck = true
	n.pass(60)
}

func TestARoleCanBeAskedForAlone(t *testing.T) {
	n := newNode(t)
	n.expect("", http.StatusOK, `{"status":"ok"}`)
	n.stuck = true
	n.expect("", http.StatusServiceUnavailable, "frontend: delivery is stuck")
	n.expect("?role=broker", http.StatusOK, `{"status":"ok"}`)
	n.expect("?role=broker,partitioner", http.StatusOK, "ok")
	n.expect("?role=broker&role=frontend", http.StatusServiceUnavailable, "stuck")
	n.expect("?role=indexer", http.StatusServiceUnavailable, "does not run")
	n.expect("?role=brokers", http.StatusBadRequest, "the roles are")
	n.Stop()
	n.expect("?role=broker", http.StatusServiceUnavailable, "stopping")
}

func TestANodeStaysReadyThroughAnOutageThatAllShare(t *testing.T) {
	n := newNode(t)
	n.loseKafka()
	n.expect("", http.StatusOK, `"awaiting_kafka":{"frontend":"delivery is stuck"}`)
	n.expect("?role=frontend", http.StatusServiceUnavailable, "stuck")

	t.Log("Kafka comes back for too short a time to mend delivery, and then for good.")
	n.kafkaAway = false
	n.pass(10)
	n.loseKafka()
	n.expect("", http.StatusOK, "awaiting_kafka")
	n.cutOff = true // Another node has found Kafka again a little sooner.
	n.pass(10)
	n.cutOff = false
	n.kafkaAway = false
	n.pass(30)
	n.expect("", http.StatusOK, "awaiting_kafka")

	t.Log("If delivery is still stuck after that, the fault is this node's, even in the next outage.")
	n.pass(20)
	n.expect("", http.StatusServiceUnavailable, "stuck")
	n.loseKafka()
	n.expect("", http.StatusServiceUnavailable, "stuck")
}

func TestAnOutageExcusesNoNodeThatIsCutOffOrStopping(t *testing.T) {
	n := newNode(t)
	n.cutOff = true
	n.loseKafka()
	n.expect("", http.StatusServiceUnavailable, "stuck")
	n.expect("?role=broker", http.StatusOK, "ok")

	t.Log("The next outage is judged afresh.")
	n.cutOff = false
	n.kafkaAway = false
	n.stuck = false
	n.pass(60)
	n.loseKafka()
	n.expect("", http.StatusOK, "awaiting_kafka")
	n.Stop()
	n.expect("", http.StatusServiceUnavailable, "stuck")
}

func TestOnlyANodeThatMissesUsShowsThatWeAreCutOff(t *testing.T) {
	other := func(status int, view ...membership.Node) membership.Node {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			api.WriteJSON(w, status, map[string]any{"nodes": view})
		}))
		t.Cleanup(server.Close)
		return membership.Node{Name: server.URL, URL: server.URL}
	}
	hears := other(http.StatusOK, membership.Node{Name: "self"})
	missing := other(http.StatusOK, membership.Node{Name: "self", Silent: true})
	for name, c := range map[string]struct {
		others []membership.Node
		want   bool
	}{
		"no other node":          {nil, false},
		"one that has no Kafka":  {[]membership.Node{hears}, false},
		"one that refuses":       {[]membership.Node{other(http.StatusUnauthorized)}, false},
		"one that misses us":     {[]membership.Node{hears, missing}, true},
		"one that has forgotten": {[]membership.Node{other(http.StatusOK)}, true},
	} {
		nodes := append([]membership.Node{{Name: "self", URL: missing.URL}}, c.others...)
		if got := CutOff(t.Context(), http.DefaultClient, "self", nodes); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
