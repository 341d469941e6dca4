package auth

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
)

// A scope is a set of routes.
type scope string

const (
	public  scope = ""
	read    scope = "read"
	write   scope = "write"
	publish scope = "publish"
	schemas scope = "schemas"
	monitor scope = "monitor"
	admin   scope = "admin"
	peer    scope = "peer"
	// node is the cluster key's alone.
	node scope = "node"
)

// grantable are the scopes that an API key can have. admin includes them all.
var grantable = []scope{read, write, publish, schemas, monitor, peer, admin}

// MinKeyLength leaves a random key out of the reach of guessing.
const MinKeyLength = 16

// keys holds each key's scopes by its hash, so that the time of a lookup says nothing of any key.
type keys map[[sha256.Size]byte][]scope

// add takes an entry of the form read+write:KEY. Its errors never repeat the entry.
func (ks keys) add(entry string) error {
	list, key, _ := strings.Cut(entry, ":")
	if len(key) < MinKeyLength {
		return fmt.Errorf("want SCOPE+SCOPE:KEY, with a key of at least %d characters", MinKeyLength)
	}
	for name := range strings.SplitSeq(list, "+") {
		switch s := scope(name); {
		case s == admin:
			ks.grant(key, grantable...)
		case slices.Contains(grantable, s):
			ks.grant(key, s)
		default:
			return fmt.Errorf("the scopes are %q", grantable)
		}
	}
	return nil
}

func (ks keys) grant(key string, scopes ...scope) {
	hash := sha256.Sum256([]byte(key))
	ks[hash] = append(ks[hash], scopes...)
}

func (ks keys) scopes(key string) []scope { return ks[sha256.Sum256([]byte(key))] }
