package auth

import (
	"net/http"
	"strings"
	"testing"
	"time"
)

func TestEachAPIKeyHasARateOfItsOwn(t *testing.T) {
	const (
		first   = "the-first-api-key"
		second  = "the-second-api-key"
		slow    = "a-key:with@an-own-rate"
		free    = "a-key-with-no-limit"
		cluster = "the-key-of-the-cluster"
		plenty  = 1000
	)
	clock := now
	config := Config{
		Keys: []string{
			"read:" + first, "read:" + second, "read+write@2:" + slow, "admin@0:" + free, "read:" + cluster,
		},
		KeyRate:    10,
		ClusterKey: cluster,
		Now:        func() time.Time { return clock },
	}
	g := guard(t, config)
	expectAllowed := func(key string, want int) {
		t.Helper()
		served := 0
		for range plenty {
			w := call(g, presenceRoute, key, func(http.ResponseWriter, *http.Request) error {
				served++
				return nil
			})
			limited := w.Code == http.StatusTooManyRequests && w.Header().Get("Retry-After") != ""
			if w.Code != http.StatusOK && !limited {
				t.Fatalf("%s: got %d %v", key, w.Code, w.Header())
			}
		}
		if served != want {
			t.Errorf("%s: %d were served, want %d", key, served, want)
		}
	}
	expectAllowed(first, 50)
	expectAllowed(second, 50)
	expectAllowed(slow, 10)
	expectAllowed(free, plenty)
	expectAllowed(cluster, plenty)

	clock = clock.Add(time.Second)
	expectAllowed(first, 10)
	expectAllowed(slow, 2)

	config.KeyRate = 0
	g = guard(t, config)
	expectAllowed(first, plenty)
	expectAllowed(slow, 10)
}

func TestABadRateIsRefusedWithoutShowingTheKey(t *testing.T) {
	const key = "0123456789abcdef"
	bad := []string{"read@:", "read@-1:", "read@1.5:", "read@5/s:", "read@5+write:", "read@5:" + key + " write:"}
	for _, entries := range bad {
		_, err := NewGuard(t.Context(), &Config{Keys: strings.Fields(entries + key)})
		if err == nil || strings.Contains(err.Error(), key) {
			t.Errorf("%s: got %v", entries, err)
		}
	}
}
