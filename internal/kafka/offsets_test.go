package kafka

import "testing"

func TestSkipHoleStopsAtTheNextRecord(t *testing.T) {
	c := newTestCluster(t)
	c.must(c.create(t.Context(), Topic{Name: "t", Partitions: 1, Configs: Compacted()}))
	for _, key := range []string{"a", "b", "c", "c", "c", "a", "d"} {
		c.send("t", key)
	}
	c.broker.Compact() // It leaves the offsets 1, 4, 5 and 6.
	for from, want := range []int64{1, 1, 4, 4, 4, 5, 6, 7, 8} {
		if got := c.SkipHole(t.Context(), "t", 0, int64(from)); got != want {
			t.Errorf("from %d: got %d, want %d", from, got, want)
		}
	}
}
