package auth

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/tideline-feed/tideline/internal/health/trouble"
)

// An issuer publishes a set of keys. It is its own transport, so that it runs on the clock of synctest.
type issuer struct {
	document atomic.Pointer[string] // Nil while it is down.
	delay    time.Duration
	fetches  atomic.Int32
	troubles *trouble.Board
}

func (is *issuer) RoundTrip(r *http.Request) (*http.Response, error) {
	is.fetches.Add(1)
	document := is.document.Load()
	select {
	case <-time.After(is.delay):
	case <-r.Context().Done():
		return nil, r.Context().Err()
	}
	if document == nil {
		return nil, errors.New("connection refused")
	}
	w := httptest.NewRecorder()
	fmt.Fprint(w, *document)
	return w.Result(), nil
}

func (is *issuer) publish(keys ...string) {
	is.document.Store(new(`{"keys":[` + strings.Join(keys, ",") + `]}`))
}

func (is *issuer) guard(t *testing.T) *Guard {
	is.troubles = trouble.NewBoard(slog.New(slog.DiscardHandler), time.Now, nil)
	return guard(t, Config{JWKS: "https://issuer.example/keys", Transport: is, Troubles: is.troubles})
}

func privateKey(id string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(id))
	return ed25519.NewKeyFromSeed(seed[:])
}

func jwk(id string) string {
	x := base64.RawURLEncoding.EncodeToString(privateKey(id).Public().(ed25519.PublicKey))
	return fmt.Sprintf(`{"kty":"OKP","crv":"Ed25519","kid":%q,"x":%q}`, id, x)
}

func signedBy(id string) string { return sign(jwt.SigningMethodEdDSA, privateKey(id), "kid", id) }

func signedWithNoKeyID(t *testing.T, id string) string {
	claims := jwt.MapClaims{"sub": "ann", "exp": now.Unix() + 60}
	token, err := jwt.NewWithClaims(jwt.SigningMethodEdDSA, claims).SignedString(privateKey(id))
	if err != nil {
		t.Fatal(err)
	}
	return token
}

func expectStatus(t *testing.T, g *Guard, token string, want int) {
	t.Helper()
	if w := call(g, presenceRoute, token, nothing); w.Code != want {
		t.Errorf("got %d, want %d: %s", w.Code, want, w.Body)
	}
}

func TestRequestsAtARotationShareAFetch(t *testing.T) {
	for name, token := range map[string]string{"kid": signedBy("new"), "no kid": signedWithNoKeyID(t, "new")} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				is := &issuer{delay: 300 * time.Millisecond}
				is.publish(jwk("old"))
				g := is.guard(t)
				expectStatus(t, g, signedBy("old"), http.StatusOK)
				time.Sleep(time.Minute)

				before := is.fetches.Load()
				is.publish(jwk("new"))
				var requests sync.WaitGroup
				for range 20 {
					requests.Go(func() { expectStatus(t, g, token, http.StatusOK) })
				}
				requests.Wait()
				// Those that come during the first fetch ask for a second.
				if n := is.fetches.Load() - before; n > 2 {
					t.Errorf("the keys were fetched %d times", n)
				}
				expectStatus(t, g, signedBy("old"), http.StatusUnauthorized)
			})
		})
	}
}

func TestAFetchThatBeganBeforeARotationRefusesNoToken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		is := &issuer{delay: 300 * time.Millisecond}
		is.publish(jwk("old"))
		g := is.guard(t)
		synctest.Wait()
		is.publish(jwk("new"))
		expectStatus(t, g, signedBy("new"), http.StatusOK)
	})
}

func TestUnknownKeysNeitherFloodTheIssuerNorHideARotation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		is := &issuer{delay: 300 * time.Millisecond}
		is.publish(jwk("old"))
		g := is.guard(t)
		var requests sync.WaitGroup
		for i := range 120 {
			requests.Go(func() { expectStatus(t, g, signedBy(fmt.Sprint("unknown-", i)), http.StatusUnauthorized) })
			if i == 60 {
				is.publish(jwk("new"))
				requests.Go(func() { expectStatus(t, g, signedBy("new"), http.StatusOK) })
			}
			time.Sleep(500 * time.Millisecond)
		}
		requests.Wait()
		if n := is.fetches.Load(); n > 16 {
			t.Errorf("the keys were fetched %d times in a minute", n)
		}
	})
}

func TestWhileTheKeysCantBeHadATokenGetsAnAnswerThatIsTriedAgain(t *testing.T) {
	for name, is := range map[string]*issuer{"down": {}, "silent": {delay: time.Hour}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				g := is.guard(t)
				w := call(g, presenceRoute, signedBy("a"), nothing)
				if w.Code != http.StatusServiceUnavailable || w.Header().Get("Retry-After") == "" {
					t.Errorf("got %d %v", w.Code, w.Header())
				}

				w = call(g, streamRoute, signedBy("a"), func(http.ResponseWriter, *http.Request) error {
					t.Error("the stream was opened")
					return nil
				})
				isStream := w.Header().Get("Content-Type") == "text/event-stream"
				if w.Code != http.StatusOK || !isStream || !strings.HasPrefix(w.Body.String(), "retry: ") {
					t.Errorf("a stream got %d %v %s", w.Code, w.Header(), w.Body)
				}
				if is.troubles.Raised()["jwks"] == "" {
					t.Error("no trouble is raised")
				}
			})
		})
	}
}

func TestAnIssuerThatComesBackIsFoundWithoutARequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		is := new(issuer)
		g := is.guard(t)
		time.Sleep(time.Minute)
		is.publish(jwk("a"))
		time.Sleep(6 * time.Second)
		if raised := is.troubles.Raised(); len(raised) > 0 {
			t.Errorf("still raised: %v", raised)
		}
		is.document.Store(nil)
		expectStatus(t, g, signedBy("a"), http.StatusOK)
	})
}

func TestKnownKeysSurviveABadAnswerButNotTheirWithdrawal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		is := new(issuer)
		is.publish(jwk("a"))
		g := is.guard(t)
		expectStatus(t, g, signedBy("a"), http.StatusOK)
		for _, document := range []*string{nil, new("<html>"), new(`{"error":"busy"}`)} {
			is.document.Store(document)
			time.Sleep(11 * time.Minute)
			expectStatus(t, g, signedBy("a"), http.StatusOK)
			expectStatus(t, g, sign(jwt.SigningMethodEdDSA, privateKey("b"), "kid", "a"), http.StatusUnauthorized)
			expectStatus(t, g, signedBy("b"), http.StatusServiceUnavailable)
		}
		is.publish(jwk("a"))
		time.Sleep(time.Minute)
		is.publish()
		time.Sleep(11 * time.Minute)
		expectStatus(t, g, signedBy("a"), http.StatusUnauthorized)
	})
}

func TestAMalformedKeyCostsOnlyItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		is := new(issuer)
		is.publish(`{"kty":"RSA","kid":"broken","n":"!","e":"AQAB"}`, `{"kid":7}`, `null`, jwk("a"))
		g := is.guard(t)
		expectStatus(t, g, signedBy("a"), http.StatusOK)
		w := call(g, presenceRoute, signedBy("broken"), nothing)
		if w.Code != http.StatusServiceUnavailable || !strings.Contains(w.Body.String(), "malformed") {
			t.Errorf("a token of the malformed key got %d %s", w.Code, w.Body)
		}
	})
}

func TestAKeyIsOnlyForTheAlgorithmThatItNames(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		is := new(issuer)
		is.publish(strings.Replace(jwk("a"), "{", `{"alg":"ES256",`, 1))
		expectStatus(t, is.guard(t), signedBy("a"), http.StatusUnauthorized)
	})
}
