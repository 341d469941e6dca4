package auth

import (
	"cmp"
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/health/trouble"
)

const secret = "a secret of more than thirty-two characters"

var now = time.Unix(1.8e9, 0)

// status returns what a guard answers a credential with, on a route that viewers may call.
func status(g *Guard, credential string, handler api.Handler) int {
	return call(g, presenceRoute, credential, handler).Code
}

func nothing(http.ResponseWriter, *http.Request) error { return nil }

func guard(t *testing.T, config Config) *Guard {
	if config.Now == nil {
		config.Now = func() time.Time { return now }
		config.ViewerRate = 1000
	}
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	config.Troubles = cmp.Or(config.Troubles, trouble.NewBoard(config.Log, config.Now, nil))
	config.Rules = Rules{
		"GET /v1/presence": {Scope: ScopeRead, Viewers: true},
		streamRoute:        {Scope: ScopeRead, Viewers: true},
	}
	g, err := NewGuard(t.Context(), &config)
	if err != nil {
		t.Fatal(err)
	}
	return g
}

// sign takes changes to a valid token's claims as pairs of a name and a value. The name kid goes into its header.
func sign(method jwt.SigningMethod, key any, changes ...any) string {
	claims := jwt.MapClaims{"sub": "ann", "exp": now.Unix() + 60, "iss": "us", "aud": "feeds"}
	for i := 0; i < len(changes); i += 2 {
		claims[changes[i].(string)] = changes[i+1]
	}
	token := jwt.NewWithClaims(method, claims)
	token.Header["kid"] = claims["kid"]
	if claims["exp"] == nil {
		delete(claims, "exp")
	}
	signed, err := token.SignedString(key)
	if err != nil {
		panic(err)
	}
	return signed
}

func TestOnlyATokenThatIsSignedCurrentAndForUsIsTaken(t *testing.T) {
	public, private, _ := ed25519.GenerateKey(nil)
	_, stranger, _ := ed25519.GenerateKey(nil)
	var kid atomic.Value
	kid.Store("old")
	issuer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		x := base64.RawURLEncoding.EncodeToString(public)
		fmt.Fprintf(w, `{"keys":[{"kty":"OKP","crv":"Ed25519","kid":%q,"x":%q}]}`, kid.Load(), x)
	}))
	defer issuer.Close()
	shared := guard(t, Config{Secret: secret, Issuer: "us", Audience: "feeds"})
	published := guard(t, Config{JWKS: issuer.URL})
	keysOnly := guard(t, Config{Keys: []string{"read:0123456789abcdef"}})
	kid.Store("new")
	hs := jwt.SigningMethodHS256
	ed := jwt.SigningMethodEdDSA
	key := []byte(secret)
	badData := map[string]string{"country": "Germany"}
	for name, c := range map[string]struct {
		guard *Guard
		token string
		taken bool
	}{
		"shared":                      {shared, sign(hs, key), true},
		"a key published since":       {published, sign(ed, private, "kid", "new"), true},
		"an API key":                  {keysOnly, "0123456789abcdef", true},
		"another secret":              {shared, sign(hs, []byte(secret+"!")), false},
		"another key":                 {published, sign(ed, stranger, "kid", "new"), false},
		"no signature":                {shared, sign(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType), false},
		"the public key as a secret":  {published, sign(hs, []byte(public), "kid", "new"), false},
		"a key where none is set up":  {shared, sign(ed, private, "kid", "new"), false},
		"a secret where there's none": {keysOnly, sign(hs, []byte{}), false},
		"expired":                     {shared, sign(hs, key, "exp", now.Unix()), false},
		"for ever":                    {shared, sign(hs, key, "exp", nil), false},
		"not yet":                     {shared, sign(hs, key, "nbf", now.Unix()+30), false},
		"another issuer":              {shared, sign(hs, key, "iss", "them"), false},
		"another audience":            {shared, sign(hs, key, "aud", "mail"), false},
		"nobody":                      {shared, sign(hs, key, "sub", ""), false},
		"bad viewer data":             {shared, sign(hs, key, "viewer", badData), false},
		"nothing":                     {shared, "", false},
	} {
		want := http.StatusUnauthorized
		if c.taken {
			want = http.StatusOK
		}
		if got := status(c.guard, c.token, nothing); got != want {
			t.Errorf("%s: got %d, want %d", name, got, want)
		}
	}
}

func TestEachViewerHasARateAndALimitOnOpenRequests(t *testing.T) {
	clock := now
	g := guard(t, Config{Secret: secret, ViewerRate: 10, Now: func() time.Time { return clock }})
	ann := sign(jwt.SigningMethodHS256, []byte(secret))
	bob := sign(jwt.SigningMethodHS256, []byte(secret), "sub", "bob")
	allowed := func() (n int) {
		for n < 1000 && status(g, ann, nothing) == http.StatusOK {
			n++
		}
		return n
	}
	burst := allowed()
	clock = clock.Add(time.Second)
	refill := allowed()
	if burst != 50 || refill != 10 {
		t.Errorf("%d requests were allowed at once and %d a second later, want 50 and 10", burst, refill)
	}
	open := 0
	var nest api.Handler
	nest = func(http.ResponseWriter, *http.Request) error {
		open++
		status(g, bob, nest)
		return nil
	}
	status(g, bob, nest)
	if open != maxOpenRequests || status(g, bob, nothing) != http.StatusOK {
		t.Errorf("%d were open", open)
	}
}
