package timeline

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/schemas"
)

type failer interface {
	Helper()
	Fatalf(string, ...any)
}

// A memoryStorage stores one timeline, and reads it back after every commit.
type memoryStorage struct {
	t        failer
	limit    int
	blobs    map[Number]*Link
	metas    map[Number]string
	timeline Timeline
	stamp    int64
	loads    int
	writes   []string
}

func newMemoryStorage(t failer, limit int) *memoryStorage {
	return &memoryStorage{t: t, limit: limit, blobs: map[Number]*Link{}, metas: map[Number]string{}}
}

func (s *memoryStorage) Load(l *Link) (*entry.Blob, error) {
	s.loads++
	if stored := s.blobs[l.Number]; stored != nil && stored.Stamp == l.Stamp {
		return stored.Blob(), nil
	}
	return nil, fmt.Errorf("blob %v with stamp %d is not stored", l.Number, l.Stamp)
}

func (s *memoryStorage) PutBlob(l *Link) {
	s.blobs[l.Number] = l
	s.writes = append(s.writes, l.Number.String())
}

func (s *memoryStorage) PutMeta(n Number, meta []byte) { s.metas[n] = string(meta) }

func (s *memoryStorage) Delete(n Number) {
	delete(s.blobs, n)
	delete(s.metas, n)
}

func (s *memoryStorage) Forget(*Link) {}

func (s *memoryStorage) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatalf("%v", err)
	}
}

func (s *memoryStorage) edit(change func(*Editor)) {
	s.stamp++
	s.loads = 0
	s.writes = nil
	e := s.timeline.Edit(s, s.limit)
	change(e)
	committed, err := e.Commit(s.stamp)
	s.must(err)
	s.timeline = Timeline{}
	if len(s.metas) > 0 {
		s.timeline, err = Assemble("", s.metas)
		s.must(err)
	}
	if chain(committed) != chain(s.timeline) || len(s.blobs) != len(s.metas) {
		s.t.Fatalf("in memory: %s; stored: %s, with %d blobs", chain(committed), chain(s.timeline), len(s.blobs))
	}
}

func (s *memoryStorage) insert(seconds ...int64) {
	for _, second := range seconds {
		s.edit(func(e *Editor) { s.must(e.Put(newEntry(second, "x", 0))) })
	}
}

func chain(t Timeline) string {
	var names []string
	for _, l := range t.Links {
		names = append(names, fmt.Sprintf("%v(%d)", l.Number, l.Count))
	}
	return strings.Join(names, " → ")
}

func newEntry(second int64, id string, padding int) entry.Entry {
	object := strings.Repeat(".", padding)
	return entry.NewEntry(&schemas.Activity{Actor: "m", ID: id, Time: time.Unix(1e9+second, 0), Object: object})
}

// These are the three insertions that LinkedIn's description of FollowFeed works through.
func TestInsertion(t *testing.T) {
	for _, c := range []struct {
		name                   string
		existing               []int64
		inserted               int64
		before, after, written string
	}{
		{
			"a head with room absorbs it", []int64{1, 2, 3, 4, 5, 6, 7, 8, 9}, 10,
			"head(1) → 1(4) → 0(4)", "head(2) → 1(4) → 0(4)", "head",
		},
		{
			"a full blob in the middle splits", []int64{10, 20, 30, 40, 50, 60, 70, 80, 90, 100, 110, 120, 130}, 65,
			"head(1) → 2(4) → 1(4) → 0(4)", "head(1) → 2(4) → 3(3) → 1(2) → 0(4)", "1 3",
		},
		{
			"a full head rolls over", []int64{1, 2, 3, 4}, 5,
			"head(4)", "head(1) → 0(4)", "0 head",
		},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := newMemoryStorage(t, 4*len(newEntry(0, "x", 0)))
			s.insert(c.existing...)
			before := chain(s.timeline)
			s.insert(c.inserted)
			got := []string{before, chain(s.timeline), strings.Join(s.writes, " ")}
			if want := []string{c.before, c.after, c.written}; !slices.Equal(got, want) || s.loads != 1 {
				t.Errorf("got %q after %d loads, want %q after 1", got, s.loads, want)
			}
		})
	}
}

func TestATimelineIsASortedSlice(t *testing.T) {
	testbed.Check(t, func(t *rapid.T) {
		s := newMemoryStorage(t, rapid.IntRange(1, 150).Draw(t, "limit"))
		model := map[entry.Position]entry.Entry{}
		for range rapid.IntRange(1, 30).Draw(t, "commits") {
			s.edit(func(e *Editor) {
				for range rapid.IntRange(1, 12).Draw(t, "changes") {
					second := rapid.Int64Range(0, 8).Draw(t, "time")
					id := rapid.StringMatching("[a-d]").Draw(t, "id")
					next := newEntry(second, id, rapid.IntRange(0, 60).Draw(t, "size"))
					p := next.Position()
					if got, err := e.Get(p); err != nil || got != model[p] {
						t.Fatalf("Get(%v) = %q, %v; want %q", p, got, err, model[p])
					}
					if rapid.Bool().Draw(t, "remove") {
						s.must(e.Remove(p))
						delete(model, p)
					} else {
						s.must(e.Put(next))
						model[p] = next
					}
				}
			})
			s.check(model)
		}
	})
}

func (s *memoryStorage) check(model map[entry.Position]entry.Entry) {
	newestFirst := func(a, b entry.Entry) int { return b.Position().Compare(a.Position()) }
	want := slices.SortedFunc(maps.Values(model), newestFirst)
	var got []entry.Entry
	for i, l := range s.timeline.Links {
		blob, err := s.Load(l)
		s.must(err)
		n := len(blob.Rows())
		described := n == int(l.Count) && l.Newest == blob.Rows()[0].Time && l.Oldest == blob.Entry(n-1).Position()
		fits := n == 1 || len(blob.Data()) <= s.limit
		if !described || !fits {
			s.t.Fatalf("blob %v has %d entries in %d bytes, and the metadata %+v", l.Number, n, len(blob.Data()), l)
		}
		for row := range n {
			got = append(got, blob.Entry(row))
			after := i
			if row == n-1 {
				after++
			}
			if p := blob.Entry(row).Position(); s.timeline.Seek(p) != after || blob.Seek(p) != row+1 {
				s.t.Fatalf("a seek past entry %d of blob %v goes astray", row, l.Number)
			}
		}
	}
	if !slices.Equal(got, want) {
		s.t.Fatalf("got %q, want %q", got, want)
	}
}

func TestABrokenListIsRefused(t *testing.T) {
	s := newMemoryStorage(t, 1)
	s.insert(1, 2, 3)
	for number := range s.metas {
		metas := maps.Clone(s.metas)
		delete(metas, number)
		if _, err := Assemble("", metas); err == nil {
			t.Errorf("a list without blob %v was accepted", number)
		}
	}
}
