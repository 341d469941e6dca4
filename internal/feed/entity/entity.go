// Package entity says which partition an entity belongs to, and has sets of entities and of partitions.
//
// An entity's partition is xxhash64(name) mod 720. Ingestion and routing both ask here, and stored data depends on the
// answer, so it can never change.
package entity

import (
	"cmp"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"
)

// Partitions is the number of partitions of the timelines topic. It has many
// divisors, so clusters of many sizes share it evenly.
const Partitions = 720

// A Ref is an entity's name with its partition worked out.
type Ref struct {
	Name      string
	Partition int32
	// Hash is the upper half of the name's hash. It is for tables in memory, and is never stored.
	Hash uint32
}

// Named returns the reference to an entity.
func Named(name string) Ref {
	hash := xxhash.Sum64String(name)
	return Ref{Name: name, Partition: int32(hash % Partitions), Hash: uint32(hash >> 32)}
}

// Compare orders references by partition, then by name.
func Compare(a, b Ref) int {
	if a.Partition != b.Partition {
		return cmp.Compare(a.Partition, b.Partition)
	}
	return strings.Compare(a.Name, b.Name)
}

// A Set holds each of its entities once, in the order of [Compare], so that
// the entities of one partition, or of one node, stand together. A set
// is never changed once it is made, so the result of a method may share memory with it.
type Set []Ref

// NewSet returns the set of the named entities.
func NewSet(names ...string) Set {
	// One backing string keeps the names side by side in memory, where a query
	// reads them one after another.
	all := strings.Join(names, "")
	set := make(Set, len(names))
	for i, name := range names {
		set[i] = Named(all[:len(name)])
		all = all[len(name):]
	}
	slices.SortFunc(set, Compare)
	return slices.Compact(set)
}

// Has reports whether the named entity is in the set.
func (s Set) Has(name string) bool {
	if len(s) == 0 {
		return false
	}
	_, found := slices.BinarySearchFunc(s, Named(name), Compare)
	return found
}

// With returns the entities that are in s or in other.
func (s Set) With(other Set) Set {
	if len(other) == 0 {
		return s
	}
	union := make(Set, 0, len(s)+len(other))
	for _, e := range other {
		i, found := slices.BinarySearchFunc(s, e, Compare)
		union = append(union, s[:i]...)
		s = s[i:]
		if !found {
			union = append(union, e)
		}
	}
	return append(union, s...)
}

// Without returns the entities of s that are not in other.
func (s Set) Without(other Set) Set {
	if len(other) == 0 {
		return s
	}
	return slices.DeleteFunc(slices.Clone(s), func(e Ref) bool {
		_, found := slices.BinarySearchFunc(other, e, Compare)
		return found
	})
}
