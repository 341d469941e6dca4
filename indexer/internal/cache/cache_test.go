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
	var dropped []string
	c := New[string](subs*4*unit, func(v *value) { dropped = append(dropped, v.name) })
	put := func(sub int32, name string, units int) { c.Put(sub, name, &value{name: name}, units*unit-entryWeight) }
	expect := func(entries int, units int64, names ...string) {
		t.Helper()
		if n, weight := c.Size(); n != entries || weight != units*unit || !slices.Equal(dropped, names) {
			t.Errorf("%d entries weigh %d after dropping %q; want %d, %d and %q", n, weight, dropped, entries, units*unit, names)
		}
		dropped = nil
	}
	for _, name := range []string{"a", "b", "c", "d"} {
		put(0, name, 1)
	}
	put(1, "in another sub-cache", 4)
	expect(5, 8)

	c.Get(0, "a")
	put(0, "heavy", 2)
	expect(4, 8, "b", "c")

	put(0, "heavy", 1)
	expect(4, 7, "heavy")

	put(0, "too heavy to hold", 5)
	expect(4, 7, "too heavy to hold")

	c.PutIf(0, "stale", &value{}, 1, func() bool { return false })
	c.Remove(0, "d")
	expect(3, 6, "d")
}
