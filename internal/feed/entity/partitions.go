package entity

import (
	"fmt"
	"iter"
	"math/bits"
	"strconv"
	"strings"
)

// A PartitionSet is some of the partitions. Its zero value is empty, and sets can be compared with ==.
type PartitionSet [(Partitions + 63) / 64]uint64

// Range returns the partitions from first up to, but not including, end.
func Range(first, end int32) (s PartitionSet) {
	for p := first; p < end; p++ {
		s.Add(p)
	}
	return s
}

// Everywhere is all the partitions.
var Everywhere = Range(0, Partitions)

// Add puts a partition in the set.
func (s *PartitionSet) Add(p int32) { s[p/64] |= 1 << (p % 64) }

// Has reports whether a partition is in the set.
func (s *PartitionSet) Has(p int32) bool { return s[p/64]&(1<<(p%64)) != 0 }

// Empty reports whether the set has no partitions.
func (s PartitionSet) Empty() bool { return s == PartitionSet{} }

// Len returns the number of partitions.
func (s PartitionSet) Len() (n int) {
	for _, word := range s {
		n += bits.OnesCount64(word)
	}
	return n
}

// With returns the partitions that are in s or in other.
func (s PartitionSet) With(other PartitionSet) PartitionSet {
	for i := range s {
		s[i] |= other[i]
	}
	return s
}

// Without returns the partitions of s that are not in other.
func (s PartitionSet) Without(other PartitionSet) PartitionSet {
	for i := range s {
		s[i] &^= other[i]
	}
	return s
}

// Within returns the partitions that are in both s and other.
func (s PartitionSet) Within(other PartitionSet) PartitionSet { return s.Without(s.Without(other)) }

// All yields the partitions in order.
func (s PartitionSet) All() iter.Seq[int32] {
	return func(yield func(int32) bool) {
		for i, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(int32(i*64 + bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}

// String returns the set as ranges, such as "0-359,400".
func (s PartitionSet) String() string {
	var b []byte
	for p := range s.All() {
		startsRange := p == 0 || !s.Has(p-1)
		endsRange := p == Partitions-1 || !s.Has(p+1)
		switch {
		case startsRange:
			b = append(b, ',')
		case endsRange:
			b = append(b, '-')
		default:
			continue
		}
		b = strconv.AppendInt(b, int64(p), 10)
	}
	return strings.TrimPrefix(string(b), ",")
}

// MarshalText implements [encoding.TextMarshaler].
func (s PartitionSet) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads what [PartitionSet.String] wrote.
func (s *PartitionSet) UnmarshalText(text []byte) error {
	*s = PartitionSet{}
	isSeparator := func(r rune) bool { return r == ',' || r == ' ' }
	for part := range strings.FieldsFuncSeq(string(text), isSeparator) {
		from, to, isRange := strings.Cut(part, "-")
		if !isRange {
			to = from
		}
		first, errFirst := strconv.Atoi(from)
		last, errLast := strconv.Atoi(to)
		if errFirst != nil || errLast != nil || first > last || last >= Partitions {
			return fmt.Errorf("%.20q is not a range of partitions within 0-%d", part, Partitions-1)
		}
		*s = s.With(Range(int32(first), int32(last+1)))
	}
	return nil
}

// Partitions returns those that hold the set's entities.
func (s Set) Partitions() (partitions PartitionSet) {
	for _, e := range s {
		partitions.Add(e.Partition)
	}
	return partitions
}

// In returns the entities that are in the given partitions.
func (s Set) In(partitions PartitionSet) Set {
	if partitions == Everywhere {
		return s
	}
	kept := make(Set, 0, len(s))
	for _, e := range s {
		if partitions.Has(e.Partition) {
			kept = append(kept, e)
		}
	}
	return kept
}
