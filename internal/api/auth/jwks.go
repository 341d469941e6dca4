package auth

import (
	"context"
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"sync/atomic"
	"time"

	"github.com/MicahParks/jwkset"
	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/time/rate"

	"github.com/tideline-feed/tideline/internal/health/trouble"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

const (
	// refreshEvery bounds how long a key that the issuer has withdrawn is still taken.
	refreshEvery = 10 * time.Minute
	// After a burst of fetchBurst, fetches are fetchGap apart, however many tokens ask for one.
	fetchGap   = 5 * time.Second
	fetchBurst = 3
	// fetchTimeout bounds one fetch, and maxFetchWait a request's wait for the next.
	fetchTimeout = 10 * time.Second
	maxFetchWait = fetchGap + 3*time.Second
	maxJWKSBytes = 4 << 20

	jwksTrouble = "jwks"
)

var (
	errUnknownKey = errors.New("the key that signed the token is not among those that its issuer publishes")
	// errUndecided is for a token that may well be good.
	errUndecided = errors.New("the token can't be checked just now")
)

// A jwks follows the set of keys that an issuer publishes.
//
// A token signed with a key that we lack is either bad or the first of a rotation. To refuse a good one is costly,
// since a 401 makes an EventSource stop for good and an application log its member out. But anybody can make such
// tokens up, so they can't each cause a fetch.
//
// So one goroutine does all fetching, at a bounded pace. A request that lacks its key asks for a fetch and waits for
// it, together with all others that do. Only a fetch that has succeeded can refuse a token; without one, the request
// gets an answer that is tried again. A fetch that was already under way can let a token in, but must not refuse it:
// the issuer may have answered that one before it published the key.
//
// There is no lock. Only that goroutine writes begun and latest, and a keySet never changes once it is stored.
type jwks struct {
	url      string
	client   *http.Client
	log      *slog.Logger
	troubles *trouble.Board

	// wanted holds a token while some request waits for a fetch to begin.
	wanted wakeup.Trigger
	// begun counts the fetches. ended announces each new value of latest.
	begun  atomic.Int64
	latest atomic.Pointer[keySet]
	ended  wakeup.Signal
}

// A keySet is what is known after a fetch. If that failed, the keys are those from before.
type keySet struct {
	keys []publishedKey
	// fetch is the number of the fetch, counted from 1.
	fetch  int64
	failed bool
}

type publishedKey struct {
	// The id and the algorithm may each be empty.
	id        string
	algorithm string
	// public is nil for a key that is malformed.
	public crypto.PublicKey
}

// followJWKS refreshes the keys until the context ends. It does not wait for the first fetch.
func followJWKS(ctx context.Context, config *Config) (*jwks, error) {
	if _, err := url.ParseRequestURI(config.JWKS); err != nil {
		return nil, err
	}
	j := &jwks{
		url:      config.JWKS,
		client:   &http.Client{Transport: config.Transport, Timeout: fetchTimeout},
		log:      config.Log,
		troubles: config.Troubles,
		wanted:   wakeup.NewTrigger(),
	}
	j.latest.Store(new(keySet))
	go j.run(ctx)
	return j, nil
}

// find returns the keys that may have signed a token. A token with no id may be of any.
func (j *jwks) find(id, algorithm string) (jwt.VerificationKeySet, error) {
	var found jwt.VerificationKeySet
	malformed := false
	for _, key := range j.latest.Load().keys {
		otherID := id != "" && key.id != id
		otherAlgorithm := key.algorithm != "" && key.algorithm != algorithm
		if otherID || otherAlgorithm {
			continue
		}
		if key.public == nil {
			malformed = true
			continue
		}
		found.Keys = append(found.Keys, key.public)
	}
	switch {
	case len(found.Keys) > 0:
		return found, nil
	case malformed:
		return found, malformedKeyError{}
	default:
		return found, errUnknownKey
	}
}

// A malformedKeyError is the issuer's fault and not the token's, and the next fetch may mend it.
type malformedKeyError struct{}

func (malformedKeyError) Error() string {
	return errUndecided.Error() + ": its issuer publishes a malformed key for it"
}

func (malformedKeyError) Unwrap() []error { return []error{errUndecided, errUnknownKey} }

// refresh asks for a fetch, and calls check after each that ends. It returns what check does, once that is not
// [errUnknownKey] or a fetch that began after the call has succeeded.
func (j *jwks) refresh(ctx context.Context, check func() error) error {
	ctx, cancel := context.WithTimeout(ctx, maxFetchWait)
	defer cancel()
	before := j.begun.Load()
	j.wanted.Fire()
	var (
		set     *keySet
		verdict error
	)
	err := j.ended.Await(ctx, func() bool {
		set = j.latest.Load()
		verdict = check()
		return set.fetch > before || !errors.Is(verdict, errUnknownKey)
	})
	if errors.Is(verdict, errUnknownKey) && (err != nil || set.failed) {
		return fmt.Errorf("%w: its issuer's keys could not be fetched", errUndecided)
	}
	return verdict
}

func (j *jwks) run(ctx context.Context) {
	pace := rate.NewLimiter(rate.Every(fetchGap), fetchBurst)
	for pace.Wait(ctx) == nil {
		// This fetch serves all who have asked so far. It is counted afterwards, so that no request is left unserved.
		select {
		case <-j.wanted:
		default:
		}
		number := j.begun.Add(1)
		keys, err := j.fetch(ctx)
		if ctx.Err() != nil {
			return
		}
		j.publish(number, keys, err)

		pause := refreshEvery
		if err != nil {
			pause = fetchGap
		}

		select {
		case <-ctx.Done():
		case <-j.wanted:
		case <-time.After(pause):
		}
	}
}

// publish makes the outcome of a fetch known to the requests and to the operator.
func (j *jwks) publish(number int64, keys []publishedKey, err error) {
	if err != nil {
		keys = j.latest.Load().keys
		j.troubles.Raise(jwksTrouble, fmt.Errorf(
			"could not fetch --jwks (%w); tokens whose key is not yet known get 503 until the issuer answers", err))
	} else {
		j.troubles.Clear(jwksTrouble)
	}
	j.latest.Store(&keySet{keys: keys, fetch: number, failed: err != nil})
	j.ended.Announce()
}

func (j *jwks) fetch(ctx context.Context) ([]publishedKey, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, j.url, nil)
	if err != nil {
		return nil, err
	}
	response, err := j.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("it answered %s", response.Status)
	}
	return j.parseSet(io.LimitReader(response.Body, maxJWKSBytes))
}

// parseSet reads a set of keys. A malformed key is logged, and costs the others nothing.
func (j *jwks) parseSet(body io.Reader) ([]publishedKey, error) {
	var document struct {
		Keys []json.RawMessage `json:"keys"`
	}
	if err := json.NewDecoder(body).Decode(&document); err != nil {
		return nil, fmt.Errorf("its answer is not a set of keys: %w", err)
	}
	if document.Keys == nil {
		return nil, errors.New(`its answer has no "keys"; the URL to give is the issuer's jwks_uri`)
	}
	keys := make([]publishedKey, len(document.Keys))
	for i, text := range document.Keys {
		key, err := parseKey(text)
		if err != nil && !j.knowsMalformed(key) {
			j.log.Warn("a key of --jwks can't be used", "position", i+1, "kid", key.id, "err", err)
		}
		keys[i] = key
	}
	return keys, nil
}

// knowsMalformed reports whether the last fetch had this malformed key too, and so has warned of it.
func (j *jwks) knowsMalformed(key publishedKey) bool {
	return slices.ContainsFunc(j.latest.Load().keys, func(known publishedKey) bool {
		return known.public == nil && known.id == key.id
	})
}

// parseKey returns as much as it can tell of a malformed key too.
func parseKey(text []byte) (publishedKey, error) {
	var members jwkset.JWKMarshal
	err := json.Unmarshal(text, &members)
	key := publishedKey{id: members.KID, algorithm: members.ALG.String()}
	if err != nil {
		return key, err
	}
	options := jwkset.JWKMarshalOptions{Private: true}
	parsed, err := jwkset.NewJWKFromMarshal(members, options, jwkset.JWKValidateOptions{})
	if err != nil {
		return key, err
	}
	key.public = parsed.Key()
	if private, ok := key.public.(crypto.Signer); ok {
		key.public = private.Public()
	}
	return key, nil
}
