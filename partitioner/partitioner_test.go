package partitioner

import (
	"strings"
	"testing"
)

// Stored data depends on these. They were computed with the reference xxHash library.
func TestPartitionNeverChanges(t *testing.T) {
	for name, want := range map[string]int32{
		"member:1":               644,
		"member:2":               294,
		"company:7":              39,
		"1":                      420,
		"290":                    221,
		"ü/日本":                   409,
		strings.Repeat("x", 100): 692,
	} {
		if got := Partition(name); got != want {
			t.Errorf("Partition(%q) = %d, want %d", name, got, want)
		}
	}
}
