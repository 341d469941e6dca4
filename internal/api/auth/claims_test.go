package auth

import (
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/tideline-feed/tideline/internal/api"
)

// call returns what a guard answers a credential with on a route.
func call(g *Guard, route, credential string, handler api.Handler) *httptest.ResponseRecorder {
	r := httptest.NewRequest(http.MethodGet, "/", nil)
	r.Header.Set("Authorization", "Bearer "+credential)
	w := httptest.NewRecorder()
	if p, ok := errors.AsType[*api.Problem](g.Protect(route, handler)(w, r)); ok {
		api.WriteProblem(w, p.Status, p)
	}
	return w
}

const presenceRoute = "GET /v1/presence"

func TestAClaimOfTheWrongTypeIsNamed(t *testing.T) {
	g := guard(t, Config{Secret: secret})
	for name, value := range map[string]any{
		"sub":     42,
		"exp":     "tomorrow",
		"nbf":     true,
		"iss":     1,
		"aud":     1,
		"topics":  "video:*",
		"publish": []int{1},
		"about":   map[string]int{},
		"follow":  false,
		"viewer":  "DE",
	} {
		w := call(g, presenceRoute, sign(jwt.SigningMethodHS256, []byte(secret), name, value), nothing)
		if w.Code != http.StatusUnauthorized || !strings.Contains(w.Body.String(), "the claim "+name) {
			t.Errorf("%s: got %d %s", name, w.Code, w.Body)
		}
	}

	forged := call(g, presenceRoute, sign(jwt.SigningMethodHS256, []byte(secret+"!"), "sub", 42), nothing)
	if !strings.Contains(forged.Body.String(), "signature is invalid") {
		t.Errorf("a token with a wrong signature got %s", forged.Body)
	}
}

func TestClaimsOfOtherNamesMeanNothing(t *testing.T) {
	var log strings.Builder
	g := guard(t, Config{Secret: secret, Log: slog.New(slog.NewTextHandler(&log, nil))})
	// In a token the names are sorted, so "ſub", which Unicode folds to "sub", comes after it.
	token := sign(jwt.SigningMethodHS256, []byte(secret),
		"About", "a biography", "Topics", []string{"*"}, "ſub", "bob", "jti", 7, "iat", "today")
	for range 2 {
		w := call(g, presenceRoute, token, func(_ http.ResponseWriter, r *http.Request) error {
			v := ViewerOf(r.Context())
			if v.Member != "ann" || v.CheckHears("topic", "video:1") == nil {
				t.Errorf("the viewer is %+v", v)
			}
			return nil
		})
		if w.Code != http.StatusOK {
			t.Fatalf("got %d %s", w.Code, w.Body)
		}
	}
	if n := strings.Count(log.String(), "claim=Topics"); n != 1 {
		t.Errorf("the log names the claim Topics %d times:\n%s", n, &log)
	}
}

func TestAnIssuersClockMayBeALittleAhead(t *testing.T) {
	g := guard(t, Config{Secret: secret})
	for _, c := range []struct {
		claim   string
		seconds int64
		want    int
	}{
		{"nbf", 2, http.StatusOK},
		{"nbf", 15, http.StatusOK},
		{"nbf", 16, http.StatusUnauthorized},
		{"exp", 1, http.StatusOK},
		{"exp", -1, http.StatusUnauthorized},
	} {
		token := sign(jwt.SigningMethodHS256, []byte(secret), c.claim, now.Unix()+c.seconds)
		if got := status(g, token, nothing); got != c.want {
			t.Errorf("%s in %d s: got %d, want %d", c.claim, c.seconds, got, c.want)
		}
	}
}

func TestViewerDataKeepsEveryDigit(t *testing.T) {
	const data = `{"team":1234567890123456789}`
	token := sign(jwt.SigningMethodHS256, []byte(secret), "viewer", json.RawMessage(data))
	got := ""
	status(guard(t, Config{Secret: secret}), token, func(_ http.ResponseWriter, r *http.Request) error {
		got = ViewerOf(r.Context()).Data
		return nil
	})
	if got != data {
		t.Errorf("got %q", got)
	}
}
