package backup

import (
	"errors"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/testbed"
)

// pairsOf yields a map in order. Like a store and a file, it uses the same memory for each pair.
func pairsOf(m map[string]string) index.Pairs {
	return func(yield func(index.Pair, error) bool) {
		var pair index.Pair
		for _, key := range slices.Sorted(maps.Keys(m)) {
			pair.Key = append(pair.Key[:0], key...)
			pair.Value = append(pair.Value[:0], m[key]...)
			if !yield(pair, nil) {
				return
			}
		}
	}
}

func collect(pairs index.Pairs) (map[string]string, error) {
	m := make(map[string]string)
	for pair, err := range pairs {
		if err != nil {
			return nil, err
		}
		m[string(pair.Key)] = string(pair.Value)
	}
	return m, nil
}

func TestPatchingWithTheDifferencesGivesTheCurrentPairs(t *testing.T) {
	partitions := rapid.MapOf(rapid.StringMatching("[a-c]{1,2}"), rapid.StringMatching("[xy]"))
	testbed.Check(t, func(t *rapid.T) {
		base := partitions.Draw(t, "base")
		current := partitions.Draw(t, "current")
		diff := must(collect(differences(pairsOf(base), pairsOf(current))))
		for key, value := range diff {
			if base[key] == value {
				t.Fatalf("the differences have %q, which has not changed", key)
			}
		}
		if got := must(collect(patch(pairsOf(base), pairsOf(diff)))); !maps.Equal(got, current) {
			t.Fatalf("got %v, want %v", got, current)
		}
	})
}

// A file's checksum is known only after its last pair.
func TestAnErrorAtTheEndOfEitherListEndsAMerge(t *testing.T) {
	whole := pairsOf(map[string]string{"a": "x", "z": "x"})
	damaged := func(yield func(index.Pair, error) bool) {
		if yield(index.Pair{Key: []byte("b"), Value: []byte("x")}, nil) {
			yield(index.Pair{}, ErrDamaged)
		}
	}
	for _, merged := range []index.Pairs{patch(whole, damaged), patch(damaged, whole)} {
		if _, err := collect(merged); !errors.Is(err, ErrDamaged) {
			t.Errorf("got %v", err)
		}
	}
}
