package auth

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"github.com/tideline-feed/tideline/internal/api"
)

// A Scope is a set of routes.
type Scope string

// The scopes. A public route needs none.
const (
	ScopePublic  Scope = ""
	ScopeRead    Scope = "read"
	ScopeWrite   Scope = "write"
	ScopePublish Scope = "publish"
	ScopeSchemas Scope = "schemas"
	ScopeMonitor Scope = "monitor"
	ScopeAdmin   Scope = "admin"
	ScopePeer    Scope = "peer"
	// ScopeNode is the cluster key's alone.
	ScopeNode Scope = "node"
)

// grantable are the scopes that an API key can have. admin includes them all.
var grantable = []Scope{ScopeRead, ScopeWrite, ScopePublish, ScopeSchemas, ScopeMonitor, ScopePeer, ScopeAdmin}

// MinKeyLength leaves a random key out of the reach of guessing.
const MinKeyLength = 16

// keys holds each key by its hash, so that the time of a lookup says nothing of any key.
type keys map[[sha256.Size]byte]*apiKey

// An apiKey is what one key may do.
type apiKey struct {
	scopes []Scope
	// limiter is nil for a key with no rate limit.
	limiter *rate.Limiter
}

// add takes an entry of the form read+write:KEY, or read+write@200:KEY for a key with a rate of its own.
// Other keys get defaultRate. A rate of 0 is no limit. Its errors never repeat the entry.
func (ks keys) add(entry string, defaultRate int) error {
	terms, secret, _ := strings.Cut(entry, ":")
	if len(secret) < MinKeyLength {
		return fmt.Errorf("want SCOPE+SCOPE:KEY, with a key of at least %d characters", MinKeyLength)
	}
	list, rateText, hasRate := strings.Cut(terms, "@")
	perSecond := defaultRate
	if hasRate {
		own, err := strconv.ParseUint(rateText, 10, 31)
		if err != nil {
			return errors.New("want a whole number of requests a second after the @, as in read@200:KEY")
		}
		perSecond = int(own)
	}

	key := ks.ensure(secret)
	if len(key.scopes) > 0 && key.perSecond() != perSecond {
		return errors.New("an earlier entry gives the same key another rate")
	}
	if perSecond > 0 {
		key.limiter = newLimiter(perSecond)
	}
	for name := range strings.SplitSeq(list, "+") {
		switch scope := Scope(name); {
		case scope == ScopeAdmin:
			key.scopes = append(key.scopes, grantable...)
		case slices.Contains(grantable, scope):
			key.scopes = append(key.scopes, scope)
		default:
			return fmt.Errorf("the scopes are %q", grantable)
		}
	}
	return nil
}

// addClusterKey allows everything at any rate, since one request to a node can be many calls between nodes.
func (ks keys) addClusterKey(secret string) {
	*ks.ensure(secret) = apiKey{scopes: slices.Concat(grantable, []Scope{ScopeNode})}
}

func (ks keys) ensure(secret string) *apiKey {
	hash := sha256.Sum256([]byte(secret))
	if ks[hash] == nil {
		ks[hash] = new(apiKey)
	}
	return ks[hash]
}

// find returns nil for a credential that is not a key.
func (ks keys) find(credential string) *apiKey { return ks[sha256.Sum256([]byte(credential))] }

func (k *apiKey) has(s Scope) bool { return slices.Contains(k.scopes, s) }

func (k *apiKey) perSecond() int {
	if k.limiter == nil {
		return 0
	}
	return int(k.limiter.Limit())
}

// admit counts a request against the key's rate, unless the key lacks the route's scope.
func (k *apiKey) admit(needed Scope, now time.Time) error {
	if !k.has(needed) {
		return Forbid("", "this route needs a key with the scope %s", needed)
	}
	if k.limiter != nil && !k.limiter.AllowN(now, 1) {
		return api.NewProblem(http.StatusTooManyRequests,
			"this API key may make %d requests a second to one node; slow down, or send records in batches",
			k.perSecond())
	}
	return nil
}
