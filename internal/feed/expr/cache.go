package expr

import (
	"strings"

	lru "github.com/hashicorp/golang-lru/v2"
)

// An application has a few filters and sends them with every request.
var filters, _ = lru.New[string, *Program](256) // The only error is for a size that isn't positive.

// CachedFilter is [Filter] for one that may have been compiled before.
func CachedFilter(source string) (*Program, error) {
	if p, ok := filters.Get(source); ok {
		return p, nil
	}
	source = strings.Clone(source) // It may be a slice of a large request.
	p, err := Filter(source)
	if err != nil {
		return nil, err
	}
	filters.Add(source, p)
	return p, nil
}
