package cache

import (
	"slices"
	"testing"
)

type value struct {
	Mark
	name string
}

func TestEvictionGoesByWeightAndSparesWhatIsUsed(t *testing.T) {
	const unit = 1000
	units := int64(4)
	var dropped []string
	budget := func() int64 { return shardCount * units * unit }
	c := New[string](budget, func(v *value) { dropped = append(dropped, v.name) })
	put := func(hint int32, name string, units int) {
		c.Put(hint, name, &value{name: name}, units*unit-entryWeight)
	}
	expect := func(units int64, names ...string) {
		t.Helper()
		if c.Weight() != units*unit || !slices.Equal(dropped, names) {
			t.Errorf("the entries weigh %d after dropping %q; want %d and %q", c.Weight(), dropped, units*unit, names)
		}
		dropped = nil
	}
	for _, name := range []string{"a", "b", "c", "d"} {
		put(0, name, 1)
	}
	put(1, "in another shard", 4)
	expect(8)

	c.Get(0, "a")
	put(0, "heavy", 2)
	expect(8, "b", "c")

	put(0, "heavy", 1)
	expect(7, "heavy")

	put(0, "too heavy to hold", 5)
	expect(7, "too heavy to hold")

	c.PutIf(0, "stale", &value{}, 1, func() bool { return false })
	c.Remove(0, "d")
	expect(6, "d")

	units = 0
	c.Trim()
	expect(0, "a", "heavy", "in another shard")
}
