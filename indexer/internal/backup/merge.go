package backup

import (
	"bytes"
	"iter"

	"github.com/tideline-feed/tideline/indexer/internal/index"
)

// differences returns what patch needs to make current from base. An empty value says that the key is gone, which is
// safe since a store has no empty values.
func differences(base, current index.Pairs) index.Pairs {
	return merge(base, current, func(was, is *index.Pair) (index.Pair, bool) {
		if is == nil {
			return index.Pair{Key: was.Key}, true
		}
		changed := was == nil || !bytes.Equal(was.Value, is.Value)
		return *is, changed
	})
}

// patch returns base with some differences applied.
func patch(base, diff index.Pairs) index.Pairs {
	return merge(base, diff, func(was, is *index.Pair) (index.Pair, bool) {
		if is == nil {
			return *was, true
		}
		return *is, len(is.Value) > 0
	})
}

// merge walks two lists together. For each key in either, it yields the pair that choose gives, if any. It passes nil
// for a key that a list lacks. It ends with the first error of either list.
func merge(left, right index.Pairs, choose func(left, right *index.Pair) (_ index.Pair, ok bool)) index.Pairs {
	return func(yield func(index.Pair, error) bool) {
		leftCursor := newCursor(left)
		defer leftCursor.stop()
		rightCursor := newCursor(right)
		defer rightCursor.stop()
		for {
			for _, err := range [...]error{leftCursor.err, rightCursor.err} {
				if err != nil {
					yield(index.Pair{}, err)
					return
				}
			}
			fromLeft, fromRight := withLowestKey(leftCursor, rightCursor)
			if fromLeft == nil && fromRight == nil {
				return
			}
			if pair, ok := choose(fromLeft, fromRight); ok {
				if !yield(pair, nil) {
					return
				}
			}
			// Only now may the lists move on, since that overwrites their pairs.
			if fromLeft != nil {
				leftCursor.advance()
			}
			if fromRight != nil {
				rightCursor.advance()
			}
		}
	}
}

// withLowestKey returns the current pair of each cursor that is at the lowest key, and nil for one that is not.
func withLowestKey(left, right *cursor) (fromLeft, fromRight *index.Pair) {
	fromLeft = left.current()
	fromRight = right.current()
	if fromLeft == nil || fromRight == nil {
		return fromLeft, fromRight
	}
	switch order := bytes.Compare(fromLeft.Key, fromRight.Key); {
	case order < 0:
		return fromLeft, nil
	case order > 0:
		return nil, fromRight
	default:
		return fromLeft, fromRight
	}
}

// A cursor is a place in a list of pairs.
type cursor struct {
	next func() (index.Pair, error, bool)
	stop func()

	pair  index.Pair
	err   error
	valid bool
}

// newCursor returns a cursor at the first pair. The caller must stop it.
func newCursor(pairs index.Pairs) *cursor {
	c := new(cursor)
	c.next, c.stop = iter.Pull2(pairs)
	c.advance()
	return c
}

func (c *cursor) advance() { c.pair, c.err, c.valid = c.next() }

// current returns nil at the end of the list.
func (c *cursor) current() *index.Pair {
	if !c.valid {
		return nil
	}
	return &c.pair
}
