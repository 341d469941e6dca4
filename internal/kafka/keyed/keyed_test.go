package keyed

import (
	"errors"
	"slices"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
	"pgregory.net/rapid"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/testbed"
)

// itemsWithoutStamps reads a record as a release does that knows no stamps: up to the first item that is malformed.
func itemsWithoutStamps(r *kgo.Record) (items []Item) {
	in := avrobin.NewReader(string(r.Value[1:]))
	var origin Origin
	for in.Rest() != "" && len(items) < maxItems {
		origin = Origin{Source: origin.Source ^ uint64(in.Long()), Sequence: origin.Sequence + in.Long()}
		data := in.Text()
		if in.Failed() {
			break
		}
		items = append(items, Item{Position: int64(len(items)), Origin: origin, Data: data})
	}
	return items
}

func TestItemsComeBackWithOrWithoutTheirStamps(t *testing.T) {
	testbed.Check(t, func(t *rapid.T) {
		maxBytes := rapid.SampledFrom([]int{200, 1 << 20}).Draw(t, "limit")
		item := rapid.Custom(func(t *rapid.T) Item {
			stamp := Stamp{
				Time:  rapid.Int64Min(0).Draw(t, "time"),
				Epoch: rapid.Int64Range(0, 1<<31).Draw(t, "epoch"),
			}
			origin := Origin{
				Source:   rapid.Uint64().Draw(t, "source"),
				Sequence: rapid.Int64Min(0).Draw(t, "sequence"),
				Stamp:    stamp,
			}
			return Item{Origin: origin, Data: rapid.StringN(0, -1, 200-itemOverhead).Draw(t, "data")}
		})
		want := rapid.SliceOfN(item, 1, 8).Draw(t, "items")
		want = slices.Repeat(want, rapid.SampledFrom([]int{1, 1, 1, maxItems}).Draw(t, "times"))
		batch := NewBatch("t", 1).Within(maxBytes)
		for _, item := range want {
			batch.AddTo(0, item.Origin, []byte(item.Data))
		}
		batch.Records() // A write that is tried again asks twice.

		var got []Item
		for _, r := range batch.Records() {
			items, err := Items(r)
			if err != nil || len(r.Value) > maxBytes {
				t.Fatalf("a record of %d bytes: %v", len(r.Value), err)
			}
			bare := slices.Clone(items)
			for i := range items {
				bare[i].Origin.Stamp = Stamp{}
				items[i].Position = 0
			}
			if old := itemsWithoutStamps(r); !slices.Equal(old, bare) {
				t.Fatalf("a reader that knows no stamps gets %v, want %v", old, bare)
			}
			got = append(got, items...)
		}
		if !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

func TestALaterFormatIsToldFromAStrayRecord(t *testing.T) {
	for value, later := range map[string]bool{
		"\x02anything":       true,
		"":                   false,
		`{"topic":"a"}`:      false,
		"\n{}":               false,
		"\x00\x00\x00\x00":   false,
		"\xc3\x01":           false,
		"\x01\x00\x00\x08ab": false,
	} {
		if _, err := Items(&kgo.Record{Value: []byte(value)}); err == nil || errors.Is(err, ErrLaterFormat) != later {
			t.Errorf("%q: got %v", value, err)
		}
	}
}

// The model is one source partition, which its shuffle reads from anywhere before where it has
// been, and whose tail Kafka loses now and then. Producers' clocks are out of step with each other.
func TestEachRecordIsFreshOnceThoughOffsetsAreReused(t *testing.T) {
	testbed.Check(t, func(t *rapid.T) {
		// Shuffles that write no stamps may share the work, as long as Kafka loses nothing.
		mixed := rapid.Bool().Draw(t, "mixed")
		marks := make(Deduplicator)
		var log []Stamp
		var now Stamp
		var taken, committed int
		t.Repeat(map[string]func(*rapid.T){
			"produce": func(t *rapid.T) {
				now.Time++
				skew := rapid.Int64Range(0, 9).Draw(t, "skew")
				log = append(log, Stamp{Time: 100 + now.Time - skew, Epoch: now.Epoch})
			},
			"lose": func(t *rapid.T) {
				if mixed {
					t.Skip()
				}
				log = log[:rapid.IntRange(0, len(log)).Draw(t, "left")]
				taken = min(taken, len(log))
				if rapid.Bool().Draw(t, "new leader") {
					now.Epoch++
				} else {
					now.Time += 10
				}
			},
			"copy": func(t *rapid.T) {
				from := rapid.IntRange(committed, taken).Draw(t, "from")
				if mixed {
					committed = from // Only a loss makes a group go back beyond its commit.
				}
				to := rapid.IntRange(from, len(log)).Draw(t, "to")
				stamping := !mixed || rapid.Bool().Draw(t, "stamping")
				for offset := from; offset < to; offset++ {
					origin := Origin{Source: 1, Sequence: int64(offset)}
					if stamping {
						origin.Stamp = log[offset]
					}
					if fresh := marks.Accept(origin); fresh != (offset >= taken) {
						t.Fatalf("offset %d: fresh is %v, and %d have been taken", offset, fresh, taken)
					}
				}
				taken = max(taken, to)
			},
			"restore": func(t *rapid.T) {
				in := avrobin.NewReader(string(marks.Append(nil)))
				marks = make(Deduplicator)
				marks.Read(&in)
				if err := in.End(); err != nil {
					t.Fatal(err)
				}
			},
		})
	})
}
